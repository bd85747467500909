"""What a reconstruction returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.verdict import Verdict
from bh_solvers.provenance import Provenance
from bh_solvers.quantities import format_length, summary_of
from bh_solvers.settings import Settings


def _dataset(dtype: Any, axes: int, path: str | None = None) -> dict[str, Any]:
    """A field's place in the result file, if that is not its name, its type there and its number of axes."""
    return {"dtype": dtype, "axes": axes, "path": path}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """Object, probe and positions, with the run's history. All arrays are NumPy's.

    object: (H, W) complex64 transmission.
    probe: (modes, h, w) complex64 at the sample, in √counts; orthogonal modes, the strongest first.
    positions: (K, 2) float64, (row, column) on `object` of the probe grid's first pixel.
    nominal_positions: (K, 2), the scan's own positions in the same terms.
    misfit, seconds: at the start and after each iteration; misfit is Σ w (|model| − √I)² / Σ w I.
    detector_shape: (rows, columns) of a frame, the central crop of the probe's grid.
    flux: (K,), each frame's intensity relative to `probe`.
    background: (rows, columns) float32, in counts.
    eigenprobes, eigenprobe_weights: (N, h, w) and (K, N). Frame k's first mode is
        √flux[k] · probe[0] + Σ eigenprobe_weights[k, n] · eigenprobes[n].
    slices: (N, H, W) complex64, in the order that the light meets them. `object` is their product.
    uncertainty: (H, W), the phase's expected error in radians. It holds where the object is lit.
    error_draws: random errors of the phase on a coarse grid, for `mean_phase`.
    air: (H, W) bool, where the phase is zero and the transmission one, if the run was given `air`.
    fitted: what further stages have fitted, by name. docs/several-scans.md has the names for several scans.
    notes: what was dropped, masked or corrected on the way, for the user to see.
    warnings: each reason to doubt the result.
    provenance: its inputs and options, unless the caller drove the run.
    verdict: how far the fit is from noise, and why. None in a file that was saved without one.
    """

    object: np.ndarray = field(metadata=_dataset(np.complex64, 2))
    probe: np.ndarray = field(metadata=_dataset(np.complex64, 3))
    positions: np.ndarray = field(metadata=_dataset(np.float64, 2))
    nominal_positions: np.ndarray = field(metadata=_dataset(np.float64, 2))
    misfit: np.ndarray = field(metadata=_dataset(np.float64, 1, "history/misfit"))
    seconds: np.ndarray = field(metadata=_dataset(np.float64, 1, "history/seconds"))
    converged: bool
    detector_shape: tuple[int, int]
    pixel_size_m: float | None
    wavelength_m: float | None
    distance_m: float | None
    far_field: bool
    settings: Settings
    flux: np.ndarray | None = field(default=None, metadata=_dataset(None, 1))
    background: np.ndarray | None = field(default=None, metadata=_dataset(np.float32, 2))
    eigenprobes: np.ndarray | None = field(default=None, metadata=_dataset(np.complex64, 3))
    eigenprobe_weights: np.ndarray | None = field(default=None, metadata=_dataset(None, 2))
    slices: np.ndarray | None = field(default=None, metadata=_dataset(np.complex64, 3))
    uncertainty: np.ndarray | None = field(default=None, metadata=_dataset(np.float32, 2))
    error_draws: np.ndarray | None = field(default=None, metadata=_dataset(np.float32, 3))
    air: np.ndarray | None = field(default=None, metadata=_dataset(bool, 2))
    fitted: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    provenance: Provenance | None = None
    verdict: Verdict | None = None

    @classmethod
    def of(cls, datasets: Mapping[str, np.ndarray], **others: Any) -> "Result":
        """From what the stages give. A dataset that has no field goes into `fitted`."""
        known: dict[str, Any] = {name: array for name, array in datasets.items() if name in DATASETS}
        return cls(**known, fitted={n: array for n, array in datasets.items() if n not in known}, **others)

    def datasets(self) -> dict[str, np.ndarray]:
        """The inverse of `of`."""
        return {n: array for n in DATASETS if (array := getattr(self, n)) is not None} | dict(self.fitted)

    @cached_property
    def phase(self) -> np.ndarray:
        """(H, W) float32 in radians: unwrapped, less its plane or the air's, and NaN where it is not lit."""
        from bh_solvers.analysis.phase import full_phase, view_of

        return full_phase(self, view_of(self), unlit=np.nan)

    @property
    def phase_error_rad(self) -> float | None:
        """The phase's expected rms error where it is well lit, less a plane. None without an estimate."""
        return self.verdict.error.phase if self.verdict and self.verdict.error else None

    @property
    def standard_errors(self) -> dict[str, float]:
        """Of each number in `positions`, `flux` and the tables of `fitted`, and of the positions' "scale"."""
        return dict(self.verdict.standard_errors) if self.verdict else {}

    def mean_phase(self, region: Any, reference: Any) -> tuple[float, float]:
        """The mean of `phase` in a region less that in another, and its standard error, in radians.

        Parameters
        ----------
        region, reference : slices of the object, or boolean images of its shape
            No scan fixes the phase's plane, so this is the difference without it, as `phase` is.

        Returns
        -------
        (difference, standard error)
        """
        from bh_solvers.analysis.phase_error import mean_phase

        if self.error_draws is None or not (self.verdict and self.verdict.error):
            raise InputError("this result has no error estimate: reconstruct it without --no-error-estimate")
        return mean_phase(self.phase, self.error_draws, self.verdict.error.detail, region, reference)

    def __repr__(self) -> str:
        pixel = f" of {format_length(self.pixel_size_m)}" if self.pixel_size_m else ""
        lines = [
            "object {} × {} pixels".format(*self.object.shape)
            + f"{pixel}, probe {self.probe.shape}, {len(self.positions)} positions",
            f"misfit {self.misfit[-1]:.3g} after {len(self.misfit) - 1} iterations"
            + ", converged" * self.converged,
        ]
        lines += [f"phase error about {self.phase_error_rad:.2g} rad"] if self.phase_error_rad else []
        return summary_of("Result", lines, self.warnings)


DATASETS = {each.name: each for each in fields(Result) if each.metadata}
"""The fields that are arrays."""
