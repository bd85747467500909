import re

import bh_ptychi
import numpy as np
import pytest
from ptychi import api
from ptychi.reconstructors import LSQMLReconstructor

from bh_solvers.errors import InputError
from bh_solvers.simulation.scans import simulate
from tests.adapters.ptychi.host import configured, make_task


@pytest.fixture(scope="module")
def made():
    return simulate(16, far_field=True, frames=9)


@pytest.mark.parametrize(
    "name, value",
    [
        ("reconstructor_options.batching_mode", api.BatchingModes.COMPACT),
        ("reconstructor_options.forward_model_options.diffraction_pattern_blur_sigma", 1.0),
        ("object_options.step_size", 0.1),
        ("object_options.optimizer", api.Optimizers.ADAM),
        ("object_options.patch_interpolation_method", api.PatchInterpolationMethods.BILINEAR),
        ("probe_options.optimizer_params", {"momentum": 0.5}),
        ("probe_options.optimization_plan.step_size_scheduler_class", "ConstantLR"),
        ("probe_options.pixel_size_m", 5e-8),
        ("probe_position_options.correction_options.update_magnitude_limit", 2.0),
        ("opr_mode_weight_options.update_relaxation", 0.1),
    ],
)
def test_an_option_that_is_not_honoured_is_refused_by_name(made, name, value):
    with pytest.raises(InputError, match=re.escape(name)):
        make_task(*made, {name: value})


def test_an_option_set_between_runs_is_refused_too(made):
    task = make_task(*made)
    task.run(1)
    task.options.probe_options.step_size = 0.5
    with pytest.raises(InputError, match="probe_options.step_size"):
        task.run(1)


def test_another_reconstructors_options_work_until_one_of_its_own_is_set(made):
    part = api.LSQMLProbeOptions()
    make_task(*made, {"probe_options": part}).run(1)
    part.optimal_step_size_scaler = 0.5
    with pytest.raises(InputError, match="probe_options.optimal_step_size_scaler"):
        make_task(*made, {"probe_options": part})


def test_what_the_model_lacks_is_refused(made):
    flux = {
        f"opr_mode_weight_options.{name}": True for name in ("optimizable", "optimize_intensity_variation")
    }
    with pytest.raises(InputError, match="optimize_intensity_variation"):
        make_task(*made, flux)
    scan, truth = simulate(32)
    with pytest.raises(InputError, match="pad diffraction_data"):
        make_task(scan, truth, diffraction_data=scan.frames, valid_pixel_mask=None)


@pytest.mark.parametrize(
    "name, factor, message",
    [
        ("diffraction_data", 0, "no counts"),
        ("diffraction_data", np.nan, "mask them"),
        ("probe_data", 0, "zero everywhere"),
        ("object_data", np.nan, "NaN"),
    ],
)
def test_unusable_arrays_are_refused(made, name, factor, message):
    scan, truth = made
    array = {
        "diffraction_data": scan.frames,
        "probe_data": truth.probe[None],
        "object_data": truth.object[None],
    }[name]
    with pytest.raises(InputError, match=message):
        make_task(*made, **{name: factor * array}).run(1)


def test_options_go_through_the_hosts_dictionary():
    options = configured(
        bh_ptychi.BhQnOptions(), {"reconstructor_options.noise_model": api.NoiseModels.POISSON}
    )
    assert bh_ptychi.BhQnOptions().load_from_dict(options.get_dict(), strict=True) == options


def test_the_hosts_own_reconstructors_are_still_found(made):
    assert type(make_task(*made, kind=api.LSQMLOptions).reconstructor) is LSQMLReconstructor
