import runpy
from dataclasses import replace
from pathlib import Path

import bh_ptychi
import numpy as np
import pytest
import torch
from ptychi import api

from bh_solvers.simulation.accuracy import position_error
from bh_solvers.simulation.scans import simulate
from tests.adapters.ptychi.host import (
    data_of,
    host_misfit,
    host_residual,
    losses,
    make_task,
    phase_error,
    predicted,
)

POSITIONS = {"probe_position_options.optimizable": True}
OPR = {"opr_mode_weight_options.optimizable": True}
FLUX = {"opr_mode_weight_options.optimize_intensity_variation": True}


def far(**effects):
    return simulate(32, far_field=True, frames=36, **effects)


def ran(task, epochs):
    task.run(epochs)
    return task


def with_eigenprobe(truth):
    """Pty-Chi's usual start for OPR: noise, with next to no weight."""
    noise = np.random.default_rng(0).standard_normal((*truth.probe.shape, 2)) @ [1, 1j]
    return {"probe_data": np.stack([truth.probe / 32, noise]), "opr_mode_weights_data": np.array([1, 1e-6])}


def assert_loss_is_the_hosts(task):
    residual, _ = host_residual(task)
    task.run(1)
    assert losses(task)[-1] == pytest.approx(residual / task.dataset.patterns.numel(), rel=2e-3)


@pytest.mark.parametrize("kind, epochs", [(bh_ptychi.BhCgOptions, 35), (bh_ptychi.BhQnOptions, 12)])
def test_far_field_object_and_positions_are_found(kind, epochs):
    scan, truth = far(position_error=0.7)
    task = ran(make_task(scan, truth, POSITIONS, kind), epochs)
    assert phase_error(task, truth) < 0.005
    assert position_error(data_of(task, "probe_positions"), truth.positions) < 0.05
    assert (np.diff(losses(task)) <= 0).all()
    assert_loss_is_the_hosts(task)


@pytest.mark.parametrize("size, fresnel", [(48, None), ((41, 52), -14.0)])
def test_near_field_object_and_positions_are_found(size, fresnel):
    scan, truth = simulate(size, position_error=0.7, fresnel=fresnel)
    task = ran(make_task(scan, truth, POSITIONS | {"probe_options.optimizable": False}), 40)
    assert phase_error(task, truth) < 0.05
    assert position_error(data_of(task, "probe_positions"), truth.positions) < 0.02
    assert_loss_is_the_hosts(task)


def test_a_second_mode_halves_the_error_and_ends_orthogonal():
    scan, truth = far(modes=2)
    one = ran(make_task(scan, truth, probe_data=truth.probe[None, :1]), 25)
    mixed = np.tensordot([[0.8, 0.6], [-0.6, 0.8]], truth.probe, 1)  # The same beam, but not orthogonal.
    two = ran(make_task(scan, truth, probe_data=mixed[None]), 25)
    assert phase_error(two, truth) < phase_error(one, truth) / 2
    first, second = data_of(two, "probe")[0]
    assert abs(np.vdot(first, second)) < 1e-4 * np.linalg.norm(first) * np.linalg.norm(second)
    assert_loss_is_the_hosts(two)


@pytest.mark.parametrize("modes", [1, 2])
def test_opr_follows_a_beam_that_varies(modes):
    scan, truth = far(modes=modes, probe_variation=0.2, flux_drift=0.1)
    plain = ran(make_task(scan, truth), 15)
    task = ran(make_task(scan, truth, OPR | FLUX, **with_eigenprobe(truth)), 30)
    assert phase_error(task, truth) < phase_error(plain, truth) / 3
    weights = data_of(task, "opr_mode_weights")
    assert abs(np.corrcoef(weights[:, 1], truth.eigenprobe_weights[:, 0])[0, 1]) > 0.95
    assert np.corrcoef(weights[:, 0], truth.flux)[0, 1] > 0.9
    assert_loss_is_the_hosts(task)


@pytest.mark.parametrize("kind", [bh_ptychi.BhCgOptions, bh_ptychi.BhQnOptions])
def test_the_first_opr_weight_stays_unless_intensity_variation_is_on(kind):
    scan, truth = far(probe_variation=0.2, flux_drift=0.1)
    task = ran(make_task(scan, truth, OPR, kind, **with_eigenprobe(truth)), 5)
    weights = data_of(task, "opr_mode_weights")
    assert (weights[:, 0] == 1).all() and np.ptp(weights[:, 1]) > 1e-2
    assert_loss_is_the_hosts(task)


def test_poisson_noise_fits_the_counts_where_photons_are_few():
    """The likelihood keeps the mean of the counts, whereas a fit of their square roots loses some."""
    scan, truth = far(photons=1.0)
    shares = {}
    for noise in api.NoiseModels:
        task = ran(make_task(scan, truth, {"reconstructor_options.noise_model": noise}), 10)
        shares[noise] = float(predicted(task).sum()) / scan.frames.sum()
    assert shares["poisson"] == pytest.approx(1, abs=0.015) and shares["gaussian"] < 0.97


def test_masked_and_excluded_pixels_have_no_weight():
    scan, truth = far()
    good = np.random.default_rng(0).random((32, 32)) > 0.05
    objects = [
        data_of(
            ran(
                make_task(
                    replace(scan, frames=np.where(good, scan.frames, value)), truth, valid_pixel_mask=good
                ),
                3,
            ),
            "object",
        )
        for value in (0, 1e9)
    ]
    below = {"reconstructor_options.exclude_measured_pixels_below": -0.5}
    task = ran(make_task(replace(scan, frames=np.where(good, scan.frames, -1.0)), truth, below), 3)
    for other in (objects[1], data_of(task, "object")):
        # The host rescales the object by an illumination map that reads masked pixels.
        assert np.allclose(other / other[0, 0], objects[0] / objects[0][0, 0], atol=1e-5)


def test_far_field_frames_may_be_smaller_than_the_probe():
    scan, truth = far()
    small = {"diffraction_data": scan.frames[:, 4:-4, 6:-6], "valid_pixel_mask": None}
    task = ran(make_task(scan, truth, **small), 15)
    assert host_misfit(task) < 1e-4
    assert_loss_is_the_hosts(task)


@pytest.mark.parametrize(
    "setting",
    [
        {"reconstructor_options.batch_size": 7},
        {"reconstructor_options.forward_model_options.low_memory_mode": True},
        {"reconstructor_options.default_dtype": api.Dtypes.FLOAT64},
        {"reconstructor_options.use_double_precision_for_fft": True},
    ],
)
def test_resources_change_the_result_by_rounding_only(setting):
    scan, truth = far(position_error=0.5)
    other = data_of(ran(make_task(scan, truth, POSITIONS | setting), 4), "object")
    assert np.allclose(other, data_of(ran(make_task(scan, truth, POSITIONS), 4), "object"), atol=2e-3)


def test_the_probe_may_come_on_any_scale():
    scan, truth = far()
    first, second = (
        losses(ran(make_task(scan, truth, probe_data=s * truth.probe[None]), 3)) for s in (1e-3, 1e3)
    )
    assert first == pytest.approx(second, rel=1e-3)


@pytest.mark.parametrize("function", [api.LossFunctions.MSE, api.LossFunctions.POISSON])
def test_the_displayed_loss_is_the_one_asked_for(function):
    # Few photons: the host's Poisson loss takes the prediction for a logarithm, and overflows on more.
    task = ran(make_task(*far(photons=0.3), {"reconstructor_options.displayed_loss_function": function}), 1)
    metric = {"mse": torch.nn.MSELoss, "poisson": torch.nn.PoissonNLLLoss}[function]()
    wanted = float(metric(predicted(task), task.dataset.patterns))
    assert np.isfinite(wanted) and losses(ran(task, 1))[-1] == pytest.approx(wanted, rel=1e-4)


def test_the_example_finds_the_positions(capsys):
    example = runpy.run_path(Path(__file__).parents[3] / "examples" / "pty_chi.py")
    assert example["after"] < 0.1 < example["before"] and "px rms" in capsys.readouterr().out
