"""Our options classes, and which of Pty-Chi's options they honour."""

from collections.abc import Iterator
from dataclasses import field, fields
from enum import StrEnum
from typing import Any

from ptychi.api import enums
from ptychi.api.options import base
from ptychi.api.options.task import PtychographyTaskOptions
from pydantic.dataclasses import dataclass

from bh_solvers import InputError


class Method(StrEnum):
    CG = "bh-cg"
    QN = "bh-qn"


@dataclass
class BhCgReconstructorOptions(base.ReconstructorOptions):
    """Pty-Chi's common options, and two that are spelled as for its LSQML."""

    noise_model: enums.NoiseModels = enums.NoiseModels.GAUSSIAN
    rescale_probe_intensity_in_first_epoch: bool = True

    def get_reconstructor_type(self) -> Method:
        return Method.CG


@dataclass
class BhQnReconstructorOptions(BhCgReconstructorOptions):
    def get_reconstructor_type(self) -> Method:
        return Method.QN


@dataclass
class BhCgOptions(PtychographyTaskOptions):
    """Conjugate gradients with the bilinear Hessian. An epoch is one iteration on all frames."""

    reconstructor_options: BhCgReconstructorOptions = field(default_factory=BhCgReconstructorOptions)


@dataclass
class BhQnOptions(PtychographyTaskOptions):
    """Quasi-Newton with the Hessian operator. An epoch is one outer iteration on all frames."""

    reconstructor_options: BhQnReconstructorOptions = field(default_factory=BhQnReconstructorOptions)


_SCHEDULE = "optimizable optimization_plan.start optimization_plan.stop optimization_plan.stride"

# By the options of each part of a task. A name stands for all beneath it. Whatever is not listed must keep
# its default, so an option that a later Pty-Chi adds is refused too.
_HONOURED = {
    "reconstructor_options": """num_epochs batch_size default_device default_dtype random_seed noise_model
        use_double_precision_for_fft allow_nondeterministic_algorithms displayed_loss_function
        exclude_measured_pixels_below rescale_probe_intensity_in_first_epoch
        forward_model_options.low_memory_mode forward_model_options.pad_for_shift""",
    "object_options": f"""{_SCHEDULE} initial_guess pixel_size_m pixel_size_aspect_ratio l1_norm_constraint
        l2_norm_constraint smoothness_constraint total_variation hard_limits_magnitude_phase
        remove_grid_artifacts remove_object_probe_ambiguity build_preconditioner_with_all_modes
        determine_position_origin_coords_by position_origin_coords slice_spacings_m
        multislice_regularization""",
    "probe_options": f"""{_SCHEDULE} initial_guess pixel_size_m pixel_size_aspect_ratio power_constraint
        orthogonalize_incoherent_modes orthogonalize_opr_modes support_constraint center_constraint""",
    "probe_position_options": f"""{_SCHEDULE} position_x_px position_y_px constrain_position_mean
        affine_transform_constraint""",
    "opr_mode_weight_options": f"""{_SCHEDULE} initial_weights optimize_eigenmode_weights
        optimize_intensity_variation primary_mode_weight_floor smoothing""",
}


def refuse_unhonoured(**parts: base.Options) -> None:
    """Raise for every option of these parts of a task that was set and would have no effect."""
    found = [
        f"{part}.{name} (default: {default})"
        for part, options in parts.items()
        for name, default in _changed(options, type(options)(), _HONOURED[part].split(), "")
    ]
    if found:
        raise InputError(
            f"bh_ptychi does not honour {', '.join(found)}. Leave such options at their defaults: "
            "the solver finds its own steps, on all frames at once"
        )


def _changed(options: Any, defaults: Any, honoured: list[str], prefix: str) -> Iterator[tuple[str, Any]]:
    for name in (entry.name for entry in fields(options)):
        value, default = getattr(options, name), getattr(defaults, name, None)
        if prefix + name in honoured:
            continue
        if isinstance(value, base.Options):
            yield from _changed(value, default, honoured, f"{prefix}{name}.")
        elif value != default:
            yield prefix + name, default
