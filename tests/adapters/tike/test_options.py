"""Tike's options that add to the cost, hold a part, or only tune a step."""

import copy
import dataclasses
import warnings

import numpy as np
import pytest

from bh_solvers import InputError, check_stage
from bh_solvers.simulation.scans import simulate
from tests.adapters.tike.host import assert_same, costs, far_field_data, make_parameters, misfit, modelled


@pytest.fixture
def data(far):
    return far_field_data(far[0])


@pytest.fixture
def parameters(ptycho, bh_tike, far):
    return make_parameters(ptycho, *far, bh_tike.BhCgOptions(num_iter=3))


def test_options_that_tune_a_step_get_one_warning_and_change_nothing(ptycho, data, parameters):
    parameters.position_options = ptycho.PositionOptions(parameters.scan)
    wanted = ptycho.reconstruct(data, parameters)
    tuning = {
        "algorithm_options.convergence_window": 5,
        "exitwave_options.step_length_usemodes": "dominant_mode",
        "object_options.use_adaptive_moment": True,
        "probe_options.mdecay": 0.5,
        "position_options.confidence": np.full((25, 2), 0.5, np.float32),
    }
    for name, value in tuning.items():
        group, field = name.split(".")
        setattr(getattr(parameters, group), field, value)
    with pytest.warns(UserWarning, match="finds its own steps") as caught:
        np.testing.assert_array_equal(ptycho.reconstruct(data, parameters).psi, wanted.psi)
    assert len(caught) == 1 and all(name in str(caught[0].message) for name in tuning)


def test_an_option_of_a_later_tike_is_refused(ptycho, bh_tike, data, parameters):
    later = dataclasses.make_dataclass("Later", [("sharpen", bool, False)], bases=(bh_tike.BhCgOptions,))
    parameters.algorithm_options = later(sharpen=True)
    with pytest.raises(InputError, match=r"algorithm_options\.sharpen"):
        ptycho.reconstruct(data, parameters)


def test_without_object_options_the_object_is_held_also_in_the_next_run(
    ptycho, bh_tike, far, data, parameters
):
    parameters.psi, parameters.object_options = far[1].object[None].astype(np.complex64), None
    parameters.probe[..., :16, :] *= 0.5
    parameters.algorithm_options = bh_tike.BhCgOptions(
        num_iter=3, rescale_method="mean_of_abs_object", rescale_period=1
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        result = ptycho.reconstruct(data, ptycho.reconstruct(data, parameters))
    np.testing.assert_array_equal(result.psi, parameters.psi)
    assert result.object_options is None and costs(result)[-1] < costs(result)[0] / 2


def test_holding_everything_or_a_blank_object_gets_a_warning(ptycho, data, parameters):
    parameters.object_options = None
    with pytest.warns(UserWarning, match="psi is blank"):
        ptycho.reconstruct(data, parameters)
    parameters.probe_options = None
    with pytest.warns(UserWarning, match="nothing is refined"):
        result = ptycho.reconstruct(data, parameters)
    assert (result.psi == 1).all() and len(costs(result)) == 3 and np.ptp(costs(result)) == 0


def test_the_penalties_end_where_tikes_rpie_ends(ptycho, bh_tike):
    """With the object held, the probe's minimum is unique near the truth."""
    scan, truth = simulate(32, far_field=True, frames=25, modes=2)
    data = far_field_data(scan)
    parameters = make_parameters(
        ptycho, scan, truth, bh_tike.BhCgOptions(num_iter=30), psi=truth.object[None].astype(np.complex64)
    )
    parameters.probe_options = ptycho.ProbeOptions(
        probe_support=20.0, probe_support_radius=0.2, additional_probe_penalty=3.0
    )
    parameters.exitwave_options.measured_pixels[2:4] = False
    parameters.exitwave_options.unmeasured_pixels_scaling = 0.7
    parameters.object_options = None
    found = ptycho.reconstruct(data, parameters)

    def rpie_step(start):
        start = copy.deepcopy(start)
        start.algorithm_options, start.object_options = (
            ptycho.RpieOptions(num_batch=1),
            ptycho.ObjectOptions(),
        )
        start.probe_options.init_rescale_from_measurements = False
        return np.linalg.norm(ptycho.reconstruct(data, start).probe - start.probe)

    assert rpie_step(found) < 0.02 * rpie_step(parameters)
    good = parameters.exitwave_options.measured_pixels
    wanted = ((np.sqrt(modelled(ptycho, found, 32)) - np.sqrt(data))[:, good] ** 2).mean()
    assert costs(found)[-1] == pytest.approx(wanted, rel=0.02)


def varied(ptycho, parameters, rng, size):
    """With two eigenprobes on each of the first two of three modes."""
    found = copy.deepcopy(parameters)
    found.eigen_probe = np.stack([np.roll(found.probe[:, 0, :2], 2, axis) for axis in (-1, -2)], 1)
    found.eigen_weights = size * rng.standard_normal((len(found.scan), 3, 3)).astype(np.float32)
    found.eigen_weights[:, 0], found.eigen_weights[:, 1:, 2] = (1, 0.9, 1.1), 0
    return found


def test_eigenprobes_on_several_modes(ptycho, bh_tike, two_cards):
    scan, truth = simulate(32, far_field=True, frames=25, modes=3)
    psi, rng = truth.object[None].astype(np.complex64), np.random.default_rng(0)
    steady = make_parameters(ptycho, scan, truth, bh_tike.BhCgOptions(num_iter=6), psi=psi)
    steady.probe_options = ptycho.ProbeOptions(init_rescale_from_measurements=False, probe_support=0.1)

    def counts(parameters):
        padded = copy.copy(parameters)  # Tike's `simulate` wants eigenprobes for every mode.
        padded.eigen_probe = np.pad(padded.eigen_probe, [(0, 0), (0, 0), (0, 1), (0, 0), (0, 0)])
        return modelled(ptycho, padded, 32)

    data, start = counts(varied(ptycho, steady, rng, 0.2)), varied(ptycho, steady, rng, 0.01)
    one, two = (ptycho.reconstruct(data, start, num_gpu=n) for n in (1, 2))
    before, after = (((np.sqrt(counts(each)) - np.sqrt(data)) ** 2).mean() for each in (start, one))
    assert costs(one)[0] == pytest.approx(before, rel=1e-3)
    assert after < before / 5 and misfit(ptycho, steady, data) > after / data.mean()
    assert not one.eigen_weights[:, 1:, 2].any() and one.eigen_weights[:, 1:, 1].std() > 0
    assert costs(two)[1] == pytest.approx(costs(one)[1], rel=0.05)


def test_two_gpus_count_the_penalty_once(ptycho, bh_tike, data, parameters, two_cards):
    parameters.probe_options.probe_support = 30.0
    parameters.algorithm_options = bh_tike.BhQnOptions(num_iter=3)
    assert_same(*(ptycho.reconstruct(data, parameters, num_gpu=n) for n in (1, 2)))


def test_the_stages_have_their_derivatives(bh_tike):
    rng = np.random.default_rng(0)
    wave, eigenprobes = (rng.random((*shape, 5, 12)).view(complex) for shape in ((1, 3), (4,)))
    point = {"probe": wave[0], "eigenprobes": eigenprobes, "weights": rng.random((4, 7))}
    check_stage(bh_tike.stages.VaryingModes(3, 2, 2), wave, point)
    check_stage(bh_tike.stages.Dimming(rng.random((5, 6))), wave, {})
