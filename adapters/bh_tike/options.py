"""Our algorithm options, and which of Tike's other options hold with them."""

import dataclasses
import inspect
import math
from numbers import Real
from typing import Any, ClassVar

from tike.ptycho import solvers
from tike.ptycho.solvers.options import IterativeOptions

from bh_solvers import InputError

RELEASED = ("op", "comm", "data", "batches", "parameters", "epoch")
"""The arguments of a solver in Tike 0.26, which calls it once for all GPUs."""
MAIN = ("parameters", "data", "batches", "streams", "worker_index", "op", "epoch")
"""The same on Tike's main branch, which calls it for each GPU."""

# Either the solver or Tike's driver acts on these. One that is not in _TUNING either must keep its default,
# so that an option which a later Tike adds is not ignored.
_HONOURED = {
    "algorithm_options": "num_iter num_batch batch_method rescale_method rescale_period time_limit "
    "slice_spacing_m pixel_size_m wavelength_m",
    "exitwave_options": "measured_pixels noise_model propagation_normalization unmeasured_pixels_scaling",
    "object_options": "convergence_tolerance positivity_constraint smoothness_constraint clip_magnitude "
    "multislice_propagation_distance",
    "probe_options": "recover_probe update_start update_period init_rescale_from_measurements probe_photons "
    "force_orthogonality force_centered_intensity force_sparsity median_filter_abs_probe "
    "median_filter_abs_probe_px probe_wavelength probe_FOV_lengths probe_support "
    "probe_support_radius probe_support_degree additional_probe_penalty",
    "position_options": "initial_scan transform origin use_position_regularization update_magnitude_limit "
    "update_start",
}
# These steer Tike's own steps and leave its cost as it is. Its solvers do not read the last two at all.
_TUNING = (
    "use_adaptive_moment", "vdecay", "mdecay", "step_length_weight", "step_length_usemodes",
    "step_length_start", "convergence_window", "confidence",
)  # fmt: skip
_LARGEST = {
    ("exitwave_options", "unmeasured_pixels_scaling"): 1,
    ("probe_options", "probe_support"): math.inf,
    ("probe_options", "probe_support_radius"): math.inf,
    ("probe_options", "probe_support_degree"): math.inf,
    ("probe_options", "additional_probe_penalty"): math.inf,
}


def signature() -> tuple[str, ...]:
    return tuple(inspect.signature(solvers.rpie).parameters)


def unknown_signature(found: Any) -> InputError:
    return InputError(
        f"this Tike calls its solvers with ({', '.join(found)}), a signature that bh_tike does not know: "
        "install tike==0.26.0"
    )


@dataclasses.dataclass
class BhOptions(IterativeOptions):
    method: ClassVar[str]

    rescale_method: str = "none"
    """Tike's default would rescale object and probe every ten epochs, and so restart the search."""

    slice_spacing_m: float | None = None
    pixel_size_m: float | None = None
    wavelength_m: float | None = None
    """For a `psi` of several slices. Tike 0.26 has no options for these three."""

    positions_start: int = dataclasses.field(default=0, init=False, repr=False)
    """`PositionOptions.update_start`, which Tike loses on the way to a solver."""

    def __post_init__(self) -> None:
        if (found := signature()) not in (RELEASED, MAIN):
            raise unknown_signature(found)

    def slice_fresnel(self) -> float:
        """λ · spacing / pixel²."""
        lengths = {name: getattr(self, name) for name in ("slice_spacing_m", "pixel_size_m", "wavelength_m")}
        for name, length in lengths.items():
            if not (isinstance(length, Real) and 0 < float(length) < math.inf):
                raise InputError(f"a multislice psi needs algorithm_options.{name} in metres, not {length!r}")
        spacing, pixel, wavelength = lengths.values()
        return float(wavelength * spacing / pixel**2)


@dataclasses.dataclass
class BhCgOptions(BhOptions):
    """Conjugate gradients with the bilinear Hessian. An epoch is one step on all frames."""

    method: ClassVar[str] = "bh-cg"
    name: str = dataclasses.field(default="bh_cg", init=False)


@dataclasses.dataclass
class BhQnOptions(BhOptions):
    """Quasi-Newton with the bilinear Hessian. An epoch is one step, after several inner passes."""

    method: ClassVar[str] = "bh-qn"
    name: str = dataclasses.field(default="bh_qn", init=False)


def unused_tuning(groups: dict[str, Any]) -> list[str]:
    """The options that only tune a step and were set. groups: by their field of `PtychoParameters`."""
    return [name for name in _unhonoured(groups) if name.partition(".")[2] in _TUNING]


def _unhonoured(groups: dict[str, Any]) -> list[str]:
    return [
        f"{group}.{field.name}"
        for group, options in groups.items()
        if options is not None
        for field in dataclasses.fields(options)
        if field.init and field.name not in _HONOURED[group].split() and not _is_default(options, field)
    ]


def refuse_unhonoured(groups: dict[str, Any]) -> None:
    """Raise for the options that would have no effect here, but could change Tike's answer."""
    if refused := [name for name in _unhonoured(groups) if name.partition(".")[2] not in _TUNING]:
        raise InputError(
            f"{type(groups['algorithm_options']).__name__} does not honour {', '.join(refused)}: "
            f"leave {'it at its default' if len(refused) == 1 else 'them at their defaults'}"
        )
    choices = {
        ("exitwave_options", "noise_model"): ("gaussian", "poisson"),
        ("algorithm_options", "rescale_method"): ("none", "mean_of_abs_object", "constant_probe_photons"),
    }
    for (group, name), known in choices.items():
        if (value := getattr(groups[group], name)) not in known:
            raise InputError(f"{group}.{name} must be one of {', '.join(known)}, not {value!r}")
    for (group, name), most in _LARGEST.items():
        value = getattr(groups[group], name, 0)
        if not (0 <= value <= most and math.isfinite(value)):
            wanted = f"between 0 and {most}" if most < math.inf else "finite and not negative"
            raise InputError(f"{group}.{name} must be {wanted}, not {value!r}")


def _is_default(options: Any, field: dataclasses.Field) -> bool:
    value = getattr(options, field.name)
    if field.name == "confidence":  # Tike fills in ones.
        return value is None or bool((value == 1).all())
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    if value is default:
        return True
    return not getattr(value, "ndim", 0) and bool(value == default or (value != value and default != default))
