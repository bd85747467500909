"""Reconstructions through tike.ptycho, judged by Tike's own forward model or against a truth."""

import bz2
import copy
import dataclasses
import io
import runpy
from pathlib import Path

import numpy as np
import pytest

import bh_solvers
from bh_solvers.errors import InputError
from bh_solvers.model.preconditioner import Scaling
from bh_solvers.simulation.accuracy import accuracy, aligned_object, position_error
from bh_solvers.simulation.scans import simulate
from tests.adapters.tike.host import assert_same, costs, far_field_data, make_parameters, misfit, modelled


def test_beats_lstsq_on_the_siemens_star(shared, ptycho, bh_tike):
    saved = np.load(io.BytesIO(bz2.decompress((shared / "data/siemens-star-small.npz.bz2").read_bytes())))
    data, probe = saved["data"][0], saved["probe"].reshape(-1, 128, 128)[0]
    scan = saved["scan"][0] - saved["scan"][0].min(0) + 20
    parameters = ptycho.PtychoParameters(
        psi=np.ones((1, *np.ceil(scan.max(0)).astype(int) + 148), np.complex64),
        probe=(probe * np.sqrt(data.sum() / len(data)) / np.linalg.norm(probe))[None, None, None],
        scan=scan,
        object_options=ptycho.ObjectOptions(),
        probe_options=ptycho.ProbeOptions(),
        algorithm_options=bh_tike.BhCgOptions(num_batch=32),  # Small chunks suit a CPU.
    )
    lstsq = 0.0145  # Tike's lstsq_grad after 30 epochs
    with ptycho.Reconstruction(data, parameters) as context:
        for _ in range(30):  # The cost never rises, so the slow stand-in may stop once it is lower.
            context.iterate(1)
            if costs(context.parameters)[-1] < lstsq * data.mean():
                break
    result = context.parameters
    assert costs(result)[0] / data.mean() == pytest.approx(0.199, abs=1e-3)
    assert misfit(ptycho, result, data) < lstsq


@pytest.mark.parametrize("kind", ["BhCgOptions", "BhQnOptions"])
def test_keeps_the_probe_without_its_options(ptycho, bh_tike, far, kind):
    data, algorithm = far_field_data(far[0]), getattr(bh_tike, kind)(num_iter=8)
    parameters = make_parameters(ptycho, *far, algorithm, probe_options=None)
    result = ptycho.reconstruct(data, parameters)
    assert misfit(ptycho, result, data) < misfit(ptycho, parameters, data) / 10
    assert len(costs(result)) == 8 and (np.diff(costs(result)) < 0).all()
    for name in ("probe", "scan"):
        np.testing.assert_array_equal(getattr(result, name), getattr(parameters, name))
    assert result.psi.dtype == np.complex64 and (parameters.psi == 1).all()


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
@pytest.mark.parametrize("norm", ["ortho", "backward"])
def test_costs_are_those_of_tikes_own_solver(ptycho, bh_tike, noise, norm):
    scan, truth = simulate(32, far_field=True, frames=25, photons=20)
    data, mask = far_field_data(scan).astype(np.uint16), np.random.default_rng(0).random((32, 32)) > 0.1
    options = ptycho.ExitWaveOptions(mask, noise_model=noise, propagation_normalization=norm)
    parameters = make_parameters(
        ptycho, scan, truth, bh_tike.BhCgOptions(num_iter=4), exitwave_options=options
    )
    ours = costs(ptycho.reconstruct(data, parameters))
    parameters.algorithm_options = ptycho.LstsqOptions()
    assert ours[0] == pytest.approx(costs(ptycho.reconstruct(data, parameters))[0], rel=1e-4)
    assert (np.diff(ours) < 0).all()


def test_poisson_lowers_tikes_poisson_cost_further_than_gaussian(ptycho, bh_tike):
    scan, truth = simulate(32, far_field=True, frames=25, photons=2)
    data, found = far_field_data(scan), {}
    for noise in ("gaussian", "poisson"):
        parameters = make_parameters(ptycho, scan, truth, bh_tike.BhCgOptions(num_iter=10))
        parameters.exitwave_options.noise_model = noise
        counts = modelled(ptycho, ptycho.reconstruct(data, parameters), 32)
        found[noise] = (counts - data * np.log(counts + 1e-9)).mean()
    assert found["poisson"] < found["gaussian"]


def test_masked_and_invalid_pixels_have_no_weight(ptycho, bh_tike, far):
    data = far_field_data(far[0])
    parameters = make_parameters(ptycho, *far, bh_tike.BhCgOptions(num_iter=3), probe_options=None)
    parameters.exitwave_options.measured_pixels[:3, 1] = False
    wanted = ptycho.reconstruct(data, parameters)
    data[:, :3, 1] = 1e9
    np.testing.assert_array_equal(ptycho.reconstruct(data, parameters).psi, wanted.psi)
    data[:, :3, 1], parameters.exitwave_options.measured_pixels[:] = np.nan, True
    with pytest.warns(UserWarning, match="invalid data"):
        np.testing.assert_array_equal(ptycho.reconstruct(data, parameters).psi, wanted.psi)


def test_frames_may_be_larger_than_the_probe(ptycho, bh_tike, far):
    true = make_parameters(ptycho, *far, None, psi=far[1].object[None].astype(np.complex64))
    data = modelled(ptycho, true, 41)
    parameters = make_parameters(ptycho, *far, bh_tike.BhCgOptions(num_iter=10), probe_options=None)
    with pytest.raises(InputError, match=r"measured_pixels has the shape \(32, 32\)"):
        ptycho.reconstruct(data, parameters)
    parameters.exitwave_options.measured_pixels = np.ones((41, 41), bool)
    assert misfit(ptycho, ptycho.reconstruct(data, parameters), data) < misfit(ptycho, parameters, data) / 30


def test_a_second_mode_explains_a_partly_coherent_beam(ptycho, bh_tike):
    scan, truth = simulate(32, far_field=True, frames=49, modes=2)
    data, found = far_field_data(scan), []
    for modes in (1, 2):
        probe = truth.probe[None, None, :modes].astype(np.complex64)
        parameters = make_parameters(ptycho, scan, truth, bh_tike.BhCgOptions(num_iter=15), probe=probe)
        found.append(misfit(ptycho, ptycho.reconstruct(data, parameters), data))
    assert found[1] < found[0] / 2


@pytest.mark.parametrize(
    ("effect", "columns"), [("flux_drift", 1), ("probe_variation", 2), ("probe_variation", 3)]
)
def test_eigen_weights_explain_a_changing_beam(ptycho, bh_tike, monkeypatch, effect, columns):
    scan, truth = simulate(32, far_field=True, frames=49, **{effect: 0.3})
    data = far_field_data(scan)
    parameters = make_parameters(ptycho, scan, truth, bh_tike.BhCgOptions(num_iter=30))
    steady = misfit(ptycho, ptycho.reconstruct(data, parameters), data)
    rng = np.random.default_rng(0)
    monkeypatch.setattr("tike.random.randomizer_np", rng)
    monkeypatch.setattr(np.random, "rand", lambda *shape: rng.random(shape))
    varying = ptycho.probe.init_varying_probe(parameters.scan, parameters.probe, columns)
    parameters.eigen_probe, parameters.eigen_weights = varying
    assert misfit(ptycho, ptycho.reconstruct(data, parameters), data) < steady / 2


@pytest.mark.parametrize("rounded", [False, True])
def test_refines_positions(ptycho, bh_tike, rounded):
    scan, truth = simulate(32, far_field=True, frames=49, position_error=1.0)
    parameters = make_parameters(ptycho, scan, truth, bh_tike.BhCgOptions(num_iter=25))
    parameters.scan = np.rint(parameters.scan) if rounded else parameters.scan
    parameters.position_options = ptycho.PositionOptions(parameters.scan)
    result = ptycho.reconstruct(far_field_data(scan), parameters)
    assert position_error(result.scan, truth.positions) < position_error(parameters.scan, truth.positions) / 3


def test_positions_stop_at_tikes_bounds(ptycho, bh_tike, far):
    scan, truth = far
    # The true positions of the outermost frames lie half a pixel beyond the bounds.
    first = np.ceil(truth.positions.min(0) - 0.5).astype(int)
    last = np.floor(truth.positions.max(0) - 0.5).astype(int) + 32
    psi = truth.object[None, first[0] : last[0], first[1] : last[1]].astype(np.complex64)
    highest = np.subtract(psi.shape[1:], 32)
    start = np.clip(truth.positions - first, 1.2, highest - 0.2).astype(np.float32)
    options = {"psi": psi, "scan": start, "position_options": ptycho.PositionOptions(start)}
    parameters = make_parameters(ptycho, *far, bh_tike.BhCgOptions(num_iter=6), **options)
    found = ptycho.reconstruct(far_field_data(scan), parameters).scan
    assert (
        (found.min(0) == 1).all() and (found.max(0) < highest).all() and (found.max(0) > highest - 0.01).all()
    )


def test_two_gpus_give_what_one_gives(ptycho, bh_tike, two_cards):
    scan, truth = simulate(32, far_field=True, frames=25, position_error=0.5, modes=2, flux_drift=0.1)
    for algorithm in (bh_tike.BhCgOptions(num_iter=6), bh_tike.BhQnOptions(num_iter=4)):
        parameters = make_parameters(
            ptycho, scan, truth, algorithm, eigen_weights=np.ones((25, 1, 2), np.float32)
        )
        parameters.position_options = ptycho.PositionOptions(parameters.scan)
        one, two = (ptycho.reconstruct(far_field_data(scan), parameters, num_gpu=n) for n in (1, 2))
        assert_same(two, one, 1e-4)
        np.testing.assert_allclose(two.eigen_weights, one.eigen_weights, rtol=1e-3)


def test_an_error_on_one_gpu_ends_the_other_too(cupy, ptycho, bh_tike, far, two_cards, monkeypatch):
    forward = bh_tike.operators.TikePropagator.forward

    def failing(*arguments):
        if cupy.cuda.runtime.getDevice() == 1:
            raise MemoryError("the second card is full")
        forward(*arguments)

    monkeypatch.setattr(bh_tike.operators.TikePropagator, "forward", failing)
    with pytest.raises(MemoryError, match="second card"):
        ptycho.reconstruct(
            far_field_data(far[0]), make_parameters(ptycho, *far, bh_tike.BhCgOptions()), num_gpu=2
        )


def test_batches_and_a_small_card_change_nothing(ptycho, bh_tike, far, monkeypatch):
    data, parameters = far_field_data(far[0]), make_parameters(ptycho, *far, bh_tike.BhCgOptions(num_iter=4))
    wanted = ptycho.reconstruct(data, parameters)
    parameters.algorithm_options.num_batch = 3
    assert_same(ptycho.reconstruct(data, parameters), wanted)
    streaming = bh_solvers.fit.gpu.GpuPlan(chunk=4, kept_frames=8, resident=False, peak=0)
    monkeypatch.setattr("bh_solvers.hosting.plan_gpu", lambda *args, **kwargs: streaming)
    assert_same(ptycho.reconstruct(data, parameters), wanted)


def through_tike(ptycho, bh_tike, scan, start, iterations, **options):
    parameters = ptycho.PtychoParameters(
        psi=start.object[None],
        probe=start.probe[None, None],
        scan=start.positions.astype(np.float32),
        object_options=ptycho.ObjectOptions(),
        probe_options=ptycho.ProbeOptions(init_rescale_from_measurements=False),
        algorithm_options=bh_tike.BhCgOptions(),
        **options,
    )
    lengths = {name: getattr(scan, name) for name in ("pixel_size_m", "wavelength_m", "distance_m")}
    with bh_tike.near_field(scan.frames, parameters, **lengths) as reconstruction:
        reconstruction.iterate(iterations)
        return reconstruction.get_result()


@pytest.fixture
def same_steps(monkeypatch):
    """Inside a host the steps are in the sample's plane, and there is no flat. So it must be in our run."""
    monkeypatch.setattr("bh_solvers.fit.run.with_flats", lambda setup, model, objective, light: objective)
    monkeypatch.setattr("bh_solvers.model.experiment.Experiment.steps_in_detector_plane", lambda *_: False)


@pytest.mark.usefixtures("same_steps")
@pytest.mark.parametrize("size", [48, 45])
def test_near_field_on_whole_pixels_is_our_own_run(ptycho, bh_tike, monkeypatch, size):
    # The boost of slow phase grows with the frame's side, which is padded under Tike. Leave it out of both.
    for module in ("bh_solvers.hosting", "bh_solvers.fit.setup"):
        monkeypatch.setattr(f"{module}.Scaling", lambda *args, **kwargs: Scaling())
    scan, _ = simulate(size)
    scan = dataclasses.replace(scan, positions=np.rint(scan.positions))  # There both shifts are exact.
    fixed = {"refine_positions": False, "remove_zingers": False}
    start = bh_solvers.reconstruct(scan, iterations=0, **fixed)
    ours = bh_solvers.reconstruct(scan, start=start, iterations=8, **fixed)
    found = through_tike(ptycho, bh_tike, scan, start, 8)
    np.testing.assert_allclose(costs(found) / scan.frames.mean(), ours.misfit[:-1], rtol=5e-3)
    assert np.linalg.norm(found.psi[0] - ours.object) < 0.01 * np.linalg.norm(ours.object - start.object)


@pytest.mark.usefixtures("same_steps")
def test_near_field_gives_our_object_to_within_the_shifts(ptycho, bh_tike):
    scan, truth = simulate(64)
    start, ours = (bh_solvers.reconstruct(scan, iterations=n, refine_positions=False) for n in (0, 40))
    found = through_tike(ptycho, bh_tike, scan, start, 40)
    found = dataclasses.replace(ours, object=found.psi[0], probe=found.probe[0, 0])
    true = truth.object[truth.region]
    # What bilinear patches lose at half a pixel, where they lose the most.
    blurred = (np.roll(true, 1, 0) + np.roll(true, -1, 0) + np.roll(true, 1, 1) + np.roll(true, -1, 1)) / 8
    shifts_differ = np.std((blurred - true / 2)[1:-1, 1:-1])
    difference = np.std(aligned_object(found, truth) - aligned_object(ours, truth))
    assert difference < shifts_differ
    assert accuracy(found, truth).phase < accuracy(start, truth).phase / 2


def test_near_field_takes_oblong_frames_masks_and_its_own_results(ptycho, bh_tike):
    scan, _ = simulate(32)
    start = bh_solvers.reconstruct(scan, iterations=0)
    mask = np.zeros((32, 32), bool)
    mask[3:-3] = True
    mask[5, 5], scan.frames[:, 5, 5] = False, 1e12
    square = through_tike(ptycho, bh_tike, scan, start, 2, exitwave_options=ptycho.ExitWaveOptions(mask))
    scan, mask = dataclasses.replace(scan, frames=scan.frames[:, 3:-3], flat=None), mask[3:-3]
    first = through_tike(ptycho, bh_tike, scan, start, 2, exitwave_options=ptycho.ExitWaveOptions(mask))
    again = through_tike(ptycho, bh_tike, scan, start, 2, exitwave_options=copy.copy(first.exitwave_options))
    assert costs(first)[0] < 0.01 * scan.frames[:, mask].mean()
    assert_same(first, square)
    assert_same(again, first)
    with pytest.raises(InputError, match="even number"):
        through_tike(ptycho, bh_tike, dataclasses.replace(scan, frames=scan.frames[:, 1:]), start, 1)
    with pytest.raises(InputError, match="in metres"):
        through_tike(ptycho, bh_tike, dataclasses.replace(scan, distance_m=scan.distance_m * 1e3), start, 1)


@pytest.mark.parametrize("name", ["tike_far_field", "tike_near_field"])
def test_the_example_runs(name):
    found = costs(runpy.run_path(str(Path(__file__).parents[3] / "examples" / f"{name}.py"))["result"])
    assert found[-1] < found[0] / 5
