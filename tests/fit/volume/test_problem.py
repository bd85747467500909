from dataclasses import replace

import numpy as np
import pytest

from bh_solvers.fit.volume.level import level_doubt
from bh_solvers.fit.volume.placement import Placement
from bh_solvers.fit.volume.scans import ScansSetup
from bh_solvers.fit.volume.start import Start, first_point
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.model.objects.volume.projection import adjoint_of, projections_of
from bh_solvers.model.problem import model_part
from bh_solvers.model.terms.total_variation import Penalty, repetition
from bh_solvers.parallel.communicator import Alone
from bh_solvers.settings import Settings
from bh_solvers.simulation.rotation import simulate_series
from bh_solvers.simulation.scans import PIXEL_SIZE_M, WAVELENGTH_M
from bh_solvers.tomo.geometry import Tilt
from bh_solvers.tomo.volume import per_voxel_to_index
from tests.reference import volumes

N = 32
SERIES = simulate_series(N, angles=5, frames=3, photons=1e4)
SCANS = list(SERIES)


def true_start():
    """The simulation's own volume, probe and places. Its object is centred on the offsets from its middle."""
    truth, scale = SERIES.truth(0), per_voxel_to_index(WAVELENGTH_M, PIXEL_SIZE_M)
    slices = np.stack([SERIES.delta(), SERIES.beta()], 1) / scale
    positions = truth.positions + (SERIES.probe.shape[-1] - N) // 2
    centres = (len(truth.object) - 1) / 2 + SERIES.offsets
    placement = Placement(
        np.arange(5), SERIES.angles, np.full(5, 3), centres, np.tile(positions, (5, 1)), (N, N), N
    )
    return Start(placement, SERIES.probe, lambda rows: slices[rows], N)


def problem(delta_beta=None, *, exact=False, threads=1, scans=SCANS, start=None, **options):
    start, settings = start or true_start(), Settings(threads=threads, memory=10**9, **options)
    setup = ScansSetup(
        scans.__getitem__, start.placement, start.probe, 1 if delta_beta else 2, settings, Alone()
    )
    joint, point = first_point(setup, start, delta_beta)
    joint.model.exact = exact
    return setup.weighted(joint, 0.5, 1.0).main.map.problem(Penalty(20.0, 0.1)), point


def misfit_of(joint, point):
    return model_part(joint.expand(point)).squared_residual / joint.main.map.counts.sum()


def direction(point, seed, only=None):
    """Noise that changes the waves by some tenths through each block."""
    rng = np.random.default_rng(seed)
    sizes = {
        "volume": 0.03,
        "probe": 10,
        "positions": 0.1,
        "exposures": 0.1,
        "weights": 0.1,
        "background_amplitude": 1,
    }
    found = {}
    for name in (
        n
        for n in ("exposures", "positions", "probe", "background_amplitude", "volume", "weights")
        if n in point
    ):
        real, imaginary = rng.normal(0.2, 1, (2, *point[name].shape)) * sizes[name] * (only in (None, name))
        found[name] = (real + 1j * imaginary if name == "probe" else real).astype(point[name].dtype)
    return found


@pytest.mark.parametrize("delta_beta", [None, 25.0])
def test_the_truth_explains_the_frames_and_a_mirrored_volume_does_not(delta_beta):
    joint, point = problem(delta_beta)
    mirrored = {name: x for name, x in point.items() if name != "projections"}
    mirrored["volume"] = point["volume"][::-1].copy()
    true, false = (misfit_of(joint, p) for p in (point, mirrored))
    assert true < 3e-3 and false > 3 * true


def test_the_truth_explains_far_field_frames():
    corners, start = np.array([[18, 20], [24, 14], [14, 25]]), true_start()
    grid = np.arange(N) - N // 2
    probe = 30 * np.exp((-0.02 + 0.06j) * (grid[:, None] ** 2 + grid**2))

    def scan(index):
        obj = SERIES.truth(index).object
        waves = np.fft.fft2([probe * obj[y : y + N, x : x + N] for y, x in corners], norm="ortho")
        return replace(SCANS[0], frames=abs(np.fft.fftshift(waves, (1, 2))) ** 2, far_field=True, flat=None)

    def misfit(offset):
        placement = replace(start.placement, positions=np.tile(corners + offset, (5, 1)))
        far = replace(start, placement=placement, probe=probe[None])
        joint, point = problem(scans=list(map(scan, range(5))), start=far)
        return misfit_of(joint, point)

    assert misfit(0.0) < min(3e-3, misfit(0.5) / 2)


def test_the_first_exposures_follow_each_angles_flux():
    flux = np.array([1, 4, 1, 0.25, 2])
    scans = [replace(scan, frames=scan.frames * factor) for scan, factor in zip(SCANS, flux, strict=True)]
    found = np.exp(2 * problem(scans=scans)[1]["exposures"])
    np.testing.assert_allclose(found / found[0], flux, rtol=0.01)


@pytest.mark.parametrize(
    ("delta_beta", "only"), [(None, None), (None, "volume"), (15.0, "volume"), (None, "exposures")]
)
def test_the_taylor_remainder_is_cubic(delta_beta, only):
    joint, point = problem(delta_beta, exact=True, fit_flux=only is None, fit_background=True)
    point["background_amplitude"] = (
        point["background_amplitude"] + 30
    )  # Without it the loss has a cusp wherever a wave vanishes.
    # Away from the fit, where the stages' second derivatives count.
    here = joint.expand(
        joint.combine(1.0, point | {"exposures": point["exposures"] + 0.4}, 1.0, direction(point, 1))
    )
    u = direction(point, 2, only)
    slope, curvature = joint.dot(here.gradient(), u), here.hessian(u, u)

    def remainder(h):
        rises = {step: joint.advance(here, u, step).value - here.value for step in (h, -h)}
        return max(abs(rise - step * slope - step**2 * curvature / 2) for step, rise in rises.items())

    # A wrong gradient would leave a half of it at half the step, and a wrong Hessian a quarter.
    far, near = remainder(0.2), remainder(0.1)
    assert near < far / 6.5 and near < 0.05 * 0.1**2 * abs(curvature) / 2


@pytest.mark.parametrize("exact", [False, True])
def test_the_operator_gives_the_bilinear_hessian(exact):
    joint, point = problem(exact=exact)
    here = joint.expand(joint.combine(1.0, point, 1.0, direction(point, 1)))
    u, v = direction(point, 2), direction(point, 3)
    uu, uv, vv = here.hessian_pair(u, v)
    found = [joint.dot(here.hessian_operator(a), b) for a, b in ((u, u), (u, v), (v, u), (v, v))]
    np.testing.assert_allclose(found, [uu, uv, uv, vv], atol=1e-4 * abs(uu))


@pytest.mark.parametrize("delta_beta", [None, 3.0])
def test_the_map_to_each_angles_logarithm_has_an_exact_adjoint(delta_beta):
    joint, point = problem(delta_beta)
    around, u, rng = joint.main.map.at(point), direction(point, 1), np.random.default_rng(2)
    image = {name: around.tangent(u)[name] for name in ("logarithms", "exposures")}
    g = {name: rng.standard_normal(x.shape).astype(x.dtype) for name, x in image.items()}
    wanted = sum(np.vdot(image[name], g[name].astype(float)) for name in g)
    size = float(np.linalg.norm(image["logarithms"]))
    assert joint.dot(around.adjoint(g), u) == pytest.approx(wanted, abs=1e-4 * size)


def test_a_crooked_projection_has_the_simulators_geometry_and_an_exact_adjoint():
    sample, tilt, algebra = (
        volumes.Pillar(np.random.default_rng(0), N, 0.35),
        Tilt(4, -5),
        problem()[0].main.inner.algebra,
    )
    grid = Grid(np.array([0.2, 1.4, 2.9, 4.0]), N, N, (0, 0), (0, 0), tilt)
    volume = np.ascontiguousarray(np.moveaxis(sample.density(N), 0, -1)[:, :, None], np.float32)
    rows, columns = ((np.arange(2 * n) + 0.5) / 2 - n / 2 for n in (N, grid.columns))
    fine = [sample.thickness(rows, columns, angle, *np.radians(tilt)) for angle in grid.angles]
    exact = np.reshape(fine, (4, N, 2, -1, 2)).mean((2, 4)).transpose(0, 2, 1)[..., 3:-3]

    def miss(tilt):
        found = projections_of(volume, replace(grid, tilt=tilt), algebra)[:, :, 0, 3:-3]
        return np.linalg.norm(found - exact) / np.linalg.norm(exact)

    assert miss(tilt) < min(0.025, 0.7 * miss(Tilt(4, 5)), 0.3 * miss(Tilt(-4, -5)))
    rng = np.random.default_rng(0)
    u, g = (rng.standard_normal((*shape, 2, N), np.float32) for shape in ((N, N), (4, grid.columns)))
    there = projections_of(u, grid, algebra) * g
    assert abs(there.sum() - np.vdot(u, adjoint_of(g, grid, algebra))) < 1e-6 * abs(there).sum()


def test_the_level_is_in_doubt_where_the_probe_can_take_up_the_samples_phase():
    def doubt(spread, **options):
        start = true_start()
        middle = start.placement.positions.mean(axis=0)
        positions = middle + spread * (start.placement.positions - middle)
        start = replace(start, placement=replace(start.placement, positions=positions))
        settings = Settings(threads=1, memory=10**9, **options)
        setup = ScansSetup(SCANS.__getitem__, start.placement, start.probe, 2, settings, Alone())
        joint, point = first_point(setup, start, None)
        whole = setup.weighted(joint, 0.5, 1.0)
        return level_doubt(setup, whole, whole.expand(point), 0.5)

    assert doubt(1) > 5 * max(doubt(3), doubt(1, refine_probe=False)) > 0


def test_only_a_bright_scans_residual_beyond_the_photons_counts_as_repeated():
    assert repetition(0.5, 1e4, 16) == repetition(0.0, 1e4, 16) == repetition(0.8, 1e4, 1) == 1
    assert repetition(0.5**0.5, 1e4, 16) == pytest.approx(((0.25 + 16 * 0.25) / 0.5) ** 0.5)
    assert repetition(0.5 * 10**0.5, 10 * 100, 16) < 1.2  # 100 photons, on a camera with a gain of 10


def test_the_preconditioner_is_symmetric_and_positive():
    joint, point = problem()
    here, u, v = joint.expand(point), direction(point, 1, "volume"), direction(point, 2, "volume")
    (uu, uv), (vu, vv) = ([joint.dot(here.precondition(a), b) for b in (u, v)] for a in (u, v))
    assert uu > 0 and vv > 0 and uv == pytest.approx(vu, abs=1e-5 * uu)


def test_a_step_carries_its_projections_and_its_tangent_over():
    joint, point = problem()
    u, v = joint.main.map.projected(direction(point, 1)), joint.main.map.projected(direction(point, 2))
    there = joint.advance(joint.expand(point), v, 0.02)
    afresh = joint.expand({name: x for name, x in there.point.items() if name != "projections"})
    assert there.value == pytest.approx(afresh.value, rel=1e-5)
    expected = afresh.hessian_pair(u, v)
    np.testing.assert_allclose(there.hessian_pair_with_last_step(u), expected, atol=0.01 * expected[2])


def test_threads_change_only_the_rounding(monkeypatch):
    monkeypatch.setattr("bh_solvers.model.blocks._WORTH_THREADS", 0)

    def numbers(threads):
        joint, point = problem(threads=threads)
        assert joint.main.inner.algebra.team.size == threads
        here, u = joint.expand(point), direction(point, 1)
        images = here.gradient(), here.precondition(here.gradient()), here.hessian_operator(u)
        return [here.value, here.hessian(u, u), *(joint.dot(image, image) for image in images)]

    np.testing.assert_allclose(numbers(3), numbers(1), rtol=1e-4)
