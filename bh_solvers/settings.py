"""What a reconstruction is asked to do. Free of heavy imports: the command line reads it at start-up."""

from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, get_args, get_origin

from bh_solvers.errors import InputError
from bh_solvers.quantities import parse_bytes, parse_length, typed_length

RESOURCES = ("threads", "memory", "device")
"""The settings that change the result by rounding at most."""

AFTERWARDS = ("error_estimate", "uncertainty")
"""The settings that change nothing of the fit."""

_LARGEST = {
    "probe_modes": 1000,
    "varying_probe": 1000,
    "fly_points": 100,
    "slices": 1000,
    "oversample": 16,
    "threads": 10**4,
    "delta_beta": 10**12,
}
_LARGEST |= dict.fromkeys(("iterations", "memory"), 2**63 - 1)
"""Far beyond any use. Larger values would overflow, or exhaust the system before any other check."""
SMALLEST = {"iterations": 0, "probe_modes": 1, "varying_probe": 0, "fly_points": 2, "threads": 1, "memory": 1}
SMALLEST |= {"slices": 1, "oversample": 1}


def _setting(default: Any, help: str, *, effect: bool = False, metavar: str | None = None) -> Any:
    """effect: it adds to the model, so a start that was fitted with it hands it on."""
    return field(default=default, metadata={"help": help, "effect": effect, "metavar": metavar})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def flags_of(options: dict[str, Any]) -> str:
    """Settings that are on, as they would be typed."""
    values = {flag(name): f"{x:g}" if isinstance(x, float) else x for name, x in options.items()}
    if options.get("slice_spacing"):
        values[flag("slice_spacing")] = typed_length(options["slice_spacing"])
    return " ".join(name if x is True else f"{name} {x}" for name, x in values.items())


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each field is a keyword of `reconstruct` and a flag of `bh-ptycho reconstruct`. memory is in bytes."""

    method: str = _setting("bh-cg", "The solver. lsqml and adam are baselines for comparison.")
    iterations: int | None = _setting(None, "Run exactly N iterations.  [default: until converged]")
    paper: bool = _setting(False, "The method as published: the exact Hessian, no preconditioner.")
    refine_positions: bool = _setting(True, "Fit each frame's position.")
    refine_probe: bool = _setting(True, "Fit the probe.")
    coarse_positions: bool = _setting(True, "First correct positions that are far off, by cross-correlation.")
    coarse_to_fine: bool = _setting(True, "Start large near-field frames from the solution of binned ones.")
    batches: bool = _setting(True, "Start with steps on a part of the frames at a time.")
    remove_zingers: bool = _setting(True, "Leave out single bright pixels from stray hits.")
    repair: bool = _setting(True, "Drop odd frames, mask dead pixels, and find where the detector saturates.")
    saturation: float | None = _setting(
        None,
        "So many counts mean 'at least so many'.  [default: a plateau, if any]",
        metavar="COUNTS",
    )
    noise: str = _setting("gaussian", "The noise model. Use poisson at a few photons per pixel or fewer.")
    probe_modes: int = _setting(1, "Incoherent probe modes, for a partly coherent beam.", effect=True)
    varying_probe: int = _setting(0, "Eigenprobes, for a beam that changes from frame to frame.", effect=True)
    probe_per_scan: bool = _setting(False, "Fit a probe for each of several scans.", effect=True)
    fit_flux: bool = _setting(False, "Fit an intensity factor for each frame.", effect=True)
    fit_drift: bool = _setting(False, "Fit a shift of the beam for each near-field frame.", effect=True)
    fit_dust: bool = _setting(False, "Fit the drift, and the part of the beam that stays.", effect=True)
    fit_background: bool = _setting(False, "Fit an incoherent background on the detector.", effect=True)
    refine_distance: bool = _setting(False, "Fit the distance of a near-field scan.", effect=True)
    fit_blur: bool = _setting(False, "Fit the width of the detector's point spread.", effect=True)
    fit_glare: bool = _setting(False, "Fit the tail of a near-field detector's point spread.", effect=True)
    fit_gains: bool = _setting(False, "Fit a gain for each pixel of a near-field detector.", effect=True)
    fly_scan: bool = _setting(False, "Fit how the sample moves during each exposure.", effect=True)
    fly_points: int = _setting(4, "The positions that stand for one exposure of --fly-scan.", effect=True)
    slices: int = _setting(
        1, "Slices along the beam, for a sample thicker than the depth of field.", effect=True
    )
    slice_spacing: float | None = _setting(
        None, "From one slice to the next, such as 100um.  [default: fitted]", effect=True, metavar="LENGTH"
    )
    oversample: int = _setting(
        1, "Model N × N points in each detector pixel, for detail that is finer than one.", effect=True
    )
    smoothing: float = _setting(
        0.0, "A penalty on the object's grain. 1 suits the noise.", effect=True, metavar="FACTOR"
    )
    error_estimate: bool = _setting(
        True, "State the error of the image. It adds up to a quarter to the time."
    )
    uncertainty: bool = _setting(False, "Spend longer on the error, and add a map of it.")
    shift: str = _setting("sinc", "How the object is shifted by fractions of a pixel.")
    delta_beta: float | None = _setting(
        None, "The sample's δ/β, for the start only.  [default: the best fit]", metavar="RATIO"
    )
    threads: int | None = _setting(None, "Threads of each process.  [default: the cores available]")
    memory: int | None = _setting(
        None, "The memory budget, such as 2GB.  [default: a share of what is free]", metavar="SIZE"
    )
    device: str = _setting("cpu", "Where to compute. cuda needs CuPy.")

    @property
    def tuned(self) -> bool:
        """Whether the solver is one of ours with its defaults: neither a baseline nor as published."""
        return self.method.startswith("bh-") and not self.paper

    @property
    def keeps_odd_exposures(self) -> bool:
        """Whether each frame has a flux of its own. KEEPS_ODD_EXPOSURES is the flag to recommend for that."""
        return self.fit_flux or self.varying_probe > 0

    def without_effects(self) -> "Settings":
        return replace(self, **{name: getattr(Settings, name) for name in EFFECTS})

    def __post_init__(self) -> None:
        if isinstance(self.memory, str):
            object.__setattr__(self, "memory", parse_bytes(self.memory, "--memory"))
        if isinstance(self.slice_spacing, str | Real):
            object.__setattr__(self, "slice_spacing", parse_length(self.slice_spacing, "--slice-spacing"))
        for name, value in vars(self).items():
            default = getattr(Settings, name)
            if value is None and default is None:
                continue
            if getattr(value, "ndim", 0):
                good, wanted = False, "one value"
            elif name in CHOICES:
                good, wanted = value in CHOICES[name], "one of " + ", ".join(CHOICES[name])
            elif name in SMALLEST:
                good = (
                    isinstance(value, Integral)
                    and not isinstance(value, bool)
                    and int(value) >= SMALLEST[name]
                )
                wanted = f"a whole number of at least {SMALLEST[name]}"
            elif name == "smoothing":
                good, wanted = (
                    isinstance(value, Real) and 0 <= float(value) <= 1e6,
                    "a number from 0 to a million",
                )
            elif isinstance(default, bool):
                good, wanted = value in (True, False), "true or false"
            else:
                good, wanted = (
                    isinstance(value, Real) and not value <= 0 and value < float("inf"),
                    "a positive number",
                )
            if not good:
                raise InputError(f"{name} must be {wanted}, not {value!r}")
            if name in _LARGEST and value > _LARGEST[name]:
                raise InputError(f"{name} must be at most {_LARGEST[name]:.4g}, not {value!r:.40}")
        if self.uncertainty and not self.error_estimate:
            raise InputError("--uncertainty refines the estimate that --no-error-estimate turns off")
        if self.slice_spacing and self.slices == 1:
            raise InputError("--slice-spacing needs --slices 2 or more")
        if self.smoothing and not self.tuned:
            raise InputError("--paper, lsqml and adam know the loss alone: leave out --smoothing")


EFFECTS = tuple(each.name for each in fields(Settings) if each.metadata["effect"])
LENGTHS = tuple(each.name for each in fields(Settings) if each.metadata["metavar"] == "LENGTH")
VALID_FOR = {"slice_spacing": "slices"}
"""A setting that a start hands on only while another stays as it was."""
KEEPS_ODD_EXPOSURES = flag("fit_flux")


class SolverKeywords(TypedDict, total=False):
    """The fields of `Settings`, as an editor shows them for a function's keywords."""

    method: Literal["bh-cg", "bh-qn", "bh-gd", "lsqml", "adam"]
    iterations: int | None
    paper: bool
    refine_positions: bool
    refine_probe: bool
    coarse_positions: bool
    coarse_to_fine: bool
    batches: bool
    remove_zingers: bool
    repair: bool
    saturation: float | None
    noise: Literal["gaussian", "poisson"]
    probe_modes: int
    varying_probe: int
    probe_per_scan: bool
    fit_flux: bool
    fit_drift: bool
    fit_dust: bool
    fit_background: bool
    refine_distance: bool
    fit_blur: bool
    fit_glare: bool
    fit_gains: bool
    fly_scan: bool
    fly_points: int
    slices: int
    slice_spacing: float | str | None
    oversample: int
    smoothing: float
    error_estimate: bool
    uncertainty: bool
    shift: Literal["sinc", "fourier"]
    delta_beta: float | None
    threads: int | None
    memory: int | str | None
    device: Literal["cpu", "cuda"]


CHOICES = {
    name: get_args(x) for name, x in SolverKeywords.__annotations__.items() if get_origin(x) is Literal
}
