"""What a reconstruction is asked to do. Free of heavy imports: the command line reads it at start-up."""

from dataclasses import dataclass
from numbers import Integral, Real

from bh_solvers.errors import InputError

CHOICES = {
    "method": ("bh-cg", "bh-qn", "bh-gd", "lsqml", "adam"),
    "noise": ("gaussian", "poisson"),
    "shift": ("sinc", "fourier"),
    "device": ("cpu", "cuda"),
}
RESOURCES = ("threads", "memory", "device")
"""The settings that change the result by rounding at most."""

_SMALLEST = {"iterations": 0, "probe_modes": 1, "varying_probe": 0, "threads": 1, "memory": 1}
_LARGEST = {"probe_modes": 1000, "varying_probe": 1000, "threads": 10**4, "delta_beta": 10**12}
_LARGEST |= dict.fromkeys(("iterations", "memory"), 2**63 - 1)
"""Far beyond any use. Larger values would overflow, or exhaust the system before any other check."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each field is a keyword of `reconstruct` and a flag of `bh-ptycho reconstruct`.

    iterations: exactly so many; None stops at convergence.
    paper: the method as published, with the exact Hessian and no preconditioner beyond its scaling.
    coarse_positions: correct stages that are far off by cross-correlation first, if positions are refined.
    coarse_to_fine: start large near-field frames from the solution of binned ones.
    batches: start a dense scan of hundreds of frames from the solution of a part of them.
    varying_probe: the number of eigenprobes that describe how the beam changes from frame to frame.
    delta_beta: δ/β for Paganin's start; None takes the candidate that fits best.
    memory: the budget in bytes; None takes a share of what is free.
    """

    method: str = "bh-cg"
    iterations: int | None = None
    paper: bool = False
    refine_positions: bool = True
    refine_probe: bool = True
    coarse_positions: bool = True
    coarse_to_fine: bool = True
    batches: bool = True
    remove_zingers: bool = True
    noise: str = "gaussian"
    probe_modes: int = 1
    varying_probe: int = 0
    fit_flux: bool = False
    fit_background: bool = False
    shift: str = "sinc"
    delta_beta: float | None = None
    threads: int | None = None
    memory: int | None = None
    device: str = "cpu"

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            default = getattr(Settings, name)
            if value is None and default is None:
                continue
            if getattr(value, "ndim", 0):
                good, wanted = False, "one value"
            elif name in CHOICES:
                good, wanted = value in CHOICES[name], "one of " + ", ".join(CHOICES[name])
            elif name in _SMALLEST:
                good = (
                    isinstance(value, Integral)
                    and not isinstance(value, bool)
                    and int(value) >= _SMALLEST[name]
                )
                wanted = f"a whole number of at least {_SMALLEST[name]}"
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
