"""The stack file: images of one sample at several energies or times. Its layout is in docs/stack.md."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bh_solvers.analysis.stacking import Images, Stacked
from bh_solvers.errors import InputError
from bh_solvers.fit.result import Result
from bh_solvers.fit.verdict import Verdict
from bh_solvers.io.outputs.atomic import PathLike
from bh_solvers.io.outputs.hdf5 import (
    as_strings,
    held_open,
    provenance_in,
    strings_in,
    write_provenance,
    writing,
)
from bh_solvers.io.outputs.nexus import default_plot, pixel_axes
from bh_solvers.io.outputs.result_file import fill_result, result_in, verdict_in
from bh_solvers.io.outputs.series_file import DONE, FAILED, MISSING, ManyScans
from bh_solvers.provenance import Provenance
from bh_solvers.quantities import HC_KEV_M, format_length, summary_of

QUANTITIES = {"optical_density": "1", "phase": "rad"}
"""The stack's images, and their units."""


class StackWriter:
    """A scan that is neither added nor failed stays "missing". Its images are NaN, as a failed one's are."""

    def __init__(self, file: h5py.File, shape: tuple[int, int, int]) -> None:
        self._file, self._status = file, [MISSING] * shape[0]
        self.energies_kev = np.full(shape[0], np.nan)
        density, phase = (file.create_dataset(name, shape, "f4", fillvalue=np.nan) for name in QUANTITIES)
        density.attrs["units"], phase.attrs["units"] = QUANTITIES.values()
        self.images = Images(density, phase, file.create_dataset("air", shape, bool))

    def add(self, index: int, result: Result, scan_positions: np.ndarray) -> None:
        """Keep a scan's own solution."""
        group = self._file.create_group(f"scans/{index}")
        fill_result(group, result)
        group["scan_positions"] = scan_positions
        self._status[index], self.energies_kev[index] = DONE, HC_KEV_M / (result.wavelength_m or math.nan)

    def finish(
        self, stacked: Stacked, failed: Mapping[int, str], notes: Sequence[str], warnings: Sequence[str]
    ) -> None:
        """failed: the reason of each scan that has."""
        file, count = self._file, len(self._status)
        pixel = _pixel_of(file)
        file["status"] = as_strings([FAILED if i in failed else self._status[i] for i in range(count)])
        file["reasons"] = as_strings([failed.get(i, "") for i in range(count)])
        file["notes"], file["warnings"] = as_strings(notes), as_strings(warnings)
        file["energies_kev"], file["drift_pixels"] = self.energies_kev, stacked.drift / (pixel or 1.0)
        file["mean_optical_density"], file["mean_phase"] = stacked.means.T
        file["optical_density_noise"] = stacked.noise
        axes = {"scan": (np.arange(count), "1")}
        if is_over_energies(self.energies_kev) and np.isfinite(self.energies_kev).all():
            axes = {"energy": (self.energies_kev, "keV")}
        axes |= pixel_axes("yx", self.images.phase.shape[1:], pixel)
        default_plot(file, "optical_density", self.images.optical_density, axes, "Optical density")


@contextmanager
def write_stack(
    path: PathLike, names: Sequence[str], shape: tuple[int, ...], pixel_size_m: float | None,
    provenance: Provenance | None,
) -> Iterator[StackWriter]:  # fmt: skip
    """Write a stack file that replaces `path` if the block ends without error. shape: of one image."""
    with writing(path, "stack") as file:
        file["names"], file.attrs["pixel_size_m"] = as_strings(names), pixel_size_m or math.nan
        write_provenance(file, provenance)
        yield StackWriter(file, (len(names), shape[0], shape[1]))


def is_over_energies(energies_kev: np.ndarray) -> bool:
    """Whether the scans differ in energy by more than the rounding of a stored number."""
    known = energies_kev[np.isfinite(energies_kev)]
    return bool(known.size and np.ptp(known) > 1e-6 * known.max())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stack(ManyScans):
    """An open stack file. Every array has a row for each input, which is NaN for one that is not `done`.

    optical_density: (scans, rows, columns), −ln |transmission|², read as it is indexed. It is zero in the
        air, and NaN where the scan did not light the sample.
    phase: the same of the unwrapped phase in radians.
    air: (scans, rows, columns), true at the pixels to which each scan was referred.
    energies_kev: (scans,), NaN where the input does not say.
    drift_pixels: (scans, 2), the (rows, columns) by which the sample had moved since the first scan.
    mean_optical_density, mean_phase: (scans,), over all that is not air.
    optical_density_noise: (scans,), its rms in the air.
    """

    path: Path
    names: tuple[str, ...]
    status: tuple[str, ...]
    reasons: tuple[str, ...]
    optical_density: Any
    phase: Any
    air: Any
    pixel_size_m: float | None
    energies_kev: np.ndarray
    drift_pixels: np.ndarray
    mean_optical_density: np.ndarray
    mean_phase: np.ndarray
    optical_density_noise: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    provenance: Provenance | None
    file: h5py.File

    @property
    def description(self) -> str:
        """In a line."""
        energies, (rows, columns) = self.energies_kev, self.phase.shape[1:]
        span = ""
        if is_over_energies(energies):
            span = f" from {np.nanmin(energies):.6g} to {np.nanmax(energies):.6g} keV"
        pixel = f" of {format_length(self.pixel_size_m)}" if self.pixel_size_m else ""
        return f"{len(self.done)} of {len(self)} scans{span}, on {rows} × {columns} pixels{pixel}"

    def __repr__(self) -> str:
        return summary_of(f"Stack {self.path.name}", [self.description], self.warnings)

    def close(self) -> None:
        self.file.close()

    def result(self, index: int) -> Result:
        """A scan's own solution with its probe, before it was registered and referred to the air."""
        return result_in(self._group(index))

    def scan_positions(self, index: int) -> np.ndarray:
        return self._group(index)["scan_positions"][()]

    def misfit(self, index: int) -> np.ndarray:
        return self._group(index)["history/misfit"][()]

    def verdict(self, index: int) -> Verdict | None:
        return verdict_in(self._group(index))

    def _group(self, index: int) -> h5py.Group:
        if f"scans/{index}" not in self.file:
            raise InputError(
                f"{self.path} holds no solution of scan {index}: `done` lists those that it holds"
            )
        return self.file[f"scans/{index}"]


def load_stack(path: PathLike) -> Stack:
    """Open a file of `bh-ptycho stack` or `reconstruct_stack`.

    Parameters
    ----------
    path : path

    Returns
    -------
    Stack

    Examples
    --------
    >>> with bh_solvers.load_stack("stack.h5") as stack:
    ...     spectrum = np.nanmean(stack.optical_density[:, 10:20, 10:20], axis=(1, 2))
    >>> spectrum.shape
    (2,)
    """
    with held_open(path, "stack") as file:
        texts = ("names", "status", "reasons", "notes", "warnings")
        numbers = (
            "energies_kev",
            "drift_pixels",
            "mean_optical_density",
            "mean_phase",
            "optical_density_noise",
        )
        found: dict[str, Any] = {name: strings_in(file, name) for name in texts}
        found |= {name: file[name][()] for name in numbers} | {
            name: file[name] for name in (*QUANTITIES, "air")
        }
        return Stack(
            path=Path(path).absolute(),
            pixel_size_m=_pixel_of(file),
            provenance=provenance_in(file),
            file=file,
            **found,
        )


def _pixel_of(file: h5py.File) -> float | None:
    size = float(file.attrs["pixel_size_m"])
    return None if math.isnan(size) else size
