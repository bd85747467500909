"""The derivatives by the pose, and whole fits of a sample that deforms and of a flat one."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import ndimage

import bh_solvers
from bh_solvers.fit.volume.judging import errors_of, verdict_on
from bh_solvers.fit.volume.placement import Placement
from bh_solvers.fit.volume.pose.coarse import Coarse
from bh_solvers.fit.volume.pose.deformation import WarpDerivative
from bh_solvers.fit.volume.pose.findings import pose_lines
from bh_solvers.fit.volume.pose.tilt import tilt_slopes
from bh_solvers.fit.volume.run import JointRun, Prior, Saved
from bh_solvers.fit.volume.solution import Solution
from bh_solvers.fit.volume.start import Start
from bh_solvers.model.objects.volume.projection import Projection
from bh_solvers.parallel.communicator import Alone
from bh_solvers.report.deformation_picture import draw_deformation
from bh_solvers.settings import Settings
from bh_solvers.simulation.scans import FRESNEL_PER_PIXEL, measure
from bh_solvers.tomo.geometry import UPRIGHT, Tilt
from tests import cupy_standin
from tests.fit.volume.test_problem import SERIES, true_start
from tests.model.test_warp import warped_grid
from tests.parallel.test_mpi import on_ranks
from tests.ranks import BH_PTYCHO, run_ranks
from tests.reference import specimens

pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")
N, ANGLES = 32, 24
PLAINLY = {"threads": 1, "picture": False, "check_geometry": False, "error_estimate": False}


def coarse_on(grid):
    volume = np.zeros((grid.size, grid.size, 1, grid.rows), np.float32)
    volume[6:-6, 6:-6] = np.random.default_rng(0).standard_normal(volume[6:-6, 6:-6].shape)
    images = np.zeros((len(grid.angles), grid.columns, 1, grid.height), np.float32)
    return Coarse(grid, 1.0, ndimage.gaussian_filter(volume, 1.5), images, images + 1, None)


@pytest.mark.parametrize("tilt", [UPRIGHT, Tilt(2, 30)])
def test_the_warps_derivative_leaves_a_second_order_remainder_and_has_an_exact_adjoint(tilt):
    coarse, rng = coarse_on(warped_grid(20, 14, tilt, amount=0.2)), np.random.default_rng(1)
    warp, volume = coarse.grid.warp, np.roll(coarse.volume, 2, 0)
    numbers, derivative = rng.normal(0, 0.3, warp.coefficients.shape), WarpDerivative(coarse, warp)
    tangent = derivative.forward(volume, numbers)

    def remainder(t):
        grid = replace(coarse.grid, warp=replace(warp, coefficients=warp.coefficients + t * numbers))
        change = Projection(grid).forward(coarse.volume + t * volume) - coarse.projection.forward(
            coarse.volume
        )
        return np.linalg.norm(change - t * tangent)

    assert remainder(0.04) / remainder(0.02) == pytest.approx(4, rel=0.05)
    images = rng.standard_normal(tangent.shape, np.float32)
    back = sum(map(np.vdot, derivative.adjoint(images), (volume, numbers)))
    assert abs(np.vdot(tangent, images) - back) < 1e-5 * abs(tangent * images).sum()


def test_the_tilts_derivative_leaves_a_second_order_remainder():
    grid = replace(warped_grid(20, 8, Tilt(3, 35)), warp=None, image=(24, 22), is_flat=True)
    coarse, way = coarse_on(grid), np.array([0.6, -1.0])
    tangent, here = np.tensordot(way, tilt_slopes(coarse), 1), coarse.projection.forward(coarse.volume)

    def remainder(t):
        there = Projection(replace(grid, tilt=Tilt(*(grid.tilt + t * way)))).forward(coarse.volume)
        return np.linalg.norm(there - here - t * tangent)

    assert remainder(4) / remainder(2) == pytest.approx(4, rel=0.1)


class Case:
    """Simulated scans, with their series for a start."""

    def __init__(self, folder, **scene):
        specimens.write(folder, N, ANGLES, faults=specimens.IDEAL, **scene)
        self.folder, self.truth = folder, np.load(folder / "truth.npz")
        self.inputs = [folder / f"scan_{i}.cxi" for i in range(ANGLES)], folder / "angles.txt"
        bh_solvers.reconstruct_series(*self.inputs, folder / "series.h5", iterations=12, **PLAINLY).close()

    def joint(self, name, start="series.h5", **options):
        options = PLAINLY | {"start": self.folder / start} | options
        return bh_solvers.reconstruct_joint(*self.inputs, self.folder / name, **options)

    def on_two_ranks(self, name, *options):
        words = "joint", *self.inputs[0], "--angles", self.inputs[1], "-o", self.folder / name, *options
        plainly = "--threads", 1, "--no-picture", "--no-check-geometry", "--no-error-estimate"
        done = run_ranks(2, *BH_PTYCHO, *words, *plainly)
        assert done.returncode == 0, done.stderr
        return bh_solvers.load_volume(self.folder / name)

    def error(self, volume):
        return specimens.error(volume.delta[()], self.truth)


def run_on(body, true, stated, iterations, prior=None, saved=None, comm=None):
    """A fit of exact projections that starts from the truth, but for the tilt."""
    rng, like, per_pixel = np.random.default_rng(0), SERIES.truth(0), 0.15
    sample, degrees, side = body(rng, N, 0.3), np.arange(ANGLES) * 7 % ANGLES * 360 / ANGLES, len(like.object)

    def scan(angle):
        rays = (np.arange(2 * side) + 0.5) / 2 - side / 2
        length = (
            sample.thickness(rays, rays, *np.radians([angle, *true])).reshape(side, 2, side, 2).mean((1, 3))
        )
        truth = replace(like, object=np.exp(-1j * per_pixel * length).astype(np.complex64))
        return measure(truth, rng, FRESNEL_PER_PIXEL * N, 0 * like.positions, noisy=True, flat=True)

    rows, size = (12, 3 * N) if body is specimens.Foil else (N, N)
    lag = per_pixel * sample.density(size)[(size - rows) // 2 :][:rows]
    placement = Placement(
        np.arange(ANGLES), degrees, np.full(ANGLES, 3), np.full((ANGLES, 2), (side - 1) / 2),
        np.tile(true_start().placement.positions[:3], (ANGLES, 1)), (rows, N), size, stated,
        thickness=rows * (body is specimens.Foil),
    )  # fmt: skip
    start = Start(placement, SERIES.probe, lambda wanted: np.stack([lag, 0 * lag], 1)[wanted], rows)
    settings = Settings(threads=1, memory=10**9, iterations=iterations)
    return JointRun(
        [*map(scan, degrees)].__getitem__, settings, prior or Prior(), saved or start, comm or Alone()
    )


def difference(volume, other):
    return np.linalg.norm(volume.delta[()] - other.delta[()]) / np.linalg.norm(other.delta[()])


@pytest.fixture(scope="module")
def shrinking(tmp_path_factory):
    return Case(tmp_path_factory.mktemp("shrinking"), damage=1.5, sweeps=4)


def test_a_sample_that_shrinks_is_named_and_then_fitted(shrinking):
    with (
        shrinking.joint("rigid.h5", iterations=3) as rigid,
        shrinking.joint("warped.h5", iterations=8, deformation=True, error_estimate=True) as warped,
    ):
        assert "Try --deformation" in rigid.warnings[0] and "order of the angles" not in str(rigid.warnings)
        assert "fitted/deformation_scale" not in rigid.file and "--deformation" not in str(warped.warnings)
        assert shrinking.error(warped) < 0.7 * shrinking.error(rigid) and 0 < warped.error.delta < 1
        scale, field = (warped.file[f"fitted/deformation_{name}"][()] for name in ("scale", "voxels"))
        np.testing.assert_allclose(scale[[0, -1]], [[1, 1], [0.82, 0.82]], atol=0.05)
        # The axis at a quarter and at three quarters of the height, which start 15.5 voxels apart.
        assert field[-1, 0, 12, 8, 8] - field[-1, 0, 4, 8, 8] == pytest.approx(-0.18 * 15.5, rel=0.35)
        assert abs(field[0]).max() < 0.01
        draw_deformation(panels := Figure().subplots(1, 3), warped)
        arrows = panels[2].collections[0]
        assert np.corrcoef(arrows.Y, arrows.V)[0, 1] < -0.9  # They point to the middle row.


def test_a_warped_fit_resumes_on_other_ranks_and_runs_on_a_gpu(shrinking):
    options, start = {"deformation": True}, shrinking.folder / "series.h5"
    with shrinking.joint("whole.h5", iterations=3, **options) as whole:
        shrinking.joint("parts.h5", iterations=2, **options).close()
        words = "--start", start, "--deformation", "--iterations", 3, "--resume"
        with shrinking.on_two_ranks("parts.h5", *words) as parts:
            assert "fitted/deformation_scale" in parts.file and difference(parts, whole) < 5e-3
        with (
            cupy_standin.installed(),
            shrinking.joint("gpu.h5", iterations=3, device="cuda", **options) as gpu,
        ):
            assert difference(gpu, whole) < 5e-3


def test_a_rigid_sample_gets_no_warp():
    run = run_on(specimens.Pillar, UPRIGHT, UPRIGHT, 2, Prior(deformation=True))
    list(run)
    assert run.setup.grid.warp is None and "taken as rigid" in pose_lines(run, True)[0]


def test_a_flat_samples_pitch_and_roll_are_refined_also_across_a_resume():
    true, stated = Tilt(1, 35), Tilt(0, 37)
    first = run_on(specimens.Foil, true, stated, 2)
    list(first)
    snapshot = first.snapshot()
    run = run_on(specimens.Foil, true, stated, 4, saved=Saved(snapshot.arrays, lambda rows: snapshot.slabs))
    assert run.setup.grid.tilt == first.setup.grid.tilt != stated
    assert run.frames.value == pytest.approx(first.frames.value, rel=1e-4)
    list(run)
    np.testing.assert_allclose(Solution(run).placement.tilt, true, atol=0.2)
    assert 0 < errors_of(run, verdict_on(run), 0)[1][0] < np.inf

    body = f"""
        from tests.fit.volume.test_pose import Tilt, run_on, specimens
        run = run_on(specimens.Foil, {true}, {stated}, 2, comm=comm)
        list(run)
        np.testing.assert_allclose(run.setup.grid.tilt, {list(first.setup.grid.tilt)}, atol=0.01)
        np.testing.assert_allclose(run.misfits, {[*map(float, first.misfits)]}, rtol=0.01)
    """
    done = on_ranks(2, body)
    assert done.returncode == 0, done.stderr
