"""The series file: one 2D reconstruction per rotation angle, written and read an angle at a time.

/angles_deg, /names          (N,), in the inputs' order
/status                      (N,) text: "done", "failed" or "missing"
/reasons                     (N,) text: why an angle failed
/probe                       (modes, h, w) complex64, the probe that the angles share
/notes, /warnings            text: what was done, and each reason for doubt
/provenance, /entry          how it was made, as JSON; the first angle's phase, for NeXus viewers
/projections/<index>/        for each angle that is done, numbered from 0:
    object                   (H, W) complex64, on a grid of its own, with any phase offset, ramp and scale
    positions                (K, 2), (row, column) on `object` of the probe grid's first pixel
    nominal_positions        (K, 2), the same before they were refined
    scan_positions           (K, 2), the scan's own positions in pixels: the frame that all angles share
    misfit, notes, warnings  and the attribute converged
    fitted/NAME              what its effects have found, named as in a result
    verdict                  JSON text, as in a result file
attributes                   format, format_version, pixel_size_m, wavelength_m, distance_m,
                             far_field, detector_shape, settings (JSON)
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.result import Result
from bh_solvers.fit.verdict import Verdict
from bh_solvers.io.outputs.hdf5 import (
    as_strings,
    held_open,
    provenance_in,
    strings_in,
    write_provenance,
    writing,
)
from bh_solvers.io.outputs.nexus import show_phase
from bh_solvers.io.outputs.result_file import settings_in, verdict_in, write_verdict
from bh_solvers.provenance import Provenance
from bh_solvers.quantities import summary_of
from bh_solvers.settings import Settings

DONE, FAILED, MISSING = "done", "failed", "missing"
_LENGTHS = ("pixel_size_m", "wavelength_m", "distance_m")
_OWN, _NOT_KEPT = ("object", "positions", "nominal_positions", "misfit"), ("probe", "seconds")


class SeriesWriter:
    """Takes the angles in any order. One that is neither added nor failed stays "missing"."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file

    def add(self, index: int, result: Result, scan_positions: np.ndarray) -> None:
        """Store angle `index`; scan_positions is its `Scan.positions`. The first gives the geometry."""
        attrs, shared = self._file.attrs, self._file["probe"].shape[1:]
        if result.probe.shape[-2:] != shared:
            raise ValueError(f"positions refer to a probe grid of {result.probe.shape[-2:]}, not {shared}")
        if "detector_shape" not in attrs:
            attrs.update({k: getattr(result, k) for k in _LENGTHS if getattr(result, k) is not None})
            attrs["far_field"], attrs["detector_shape"] = result.far_field, result.detector_shape
            attrs["settings"] = json.dumps(asdict(result.settings), default=lambda number: number.item())
        if "entry" not in self._file and np.isfinite(result.object).all():
            title = f"Phase at {self._file['angles_deg'][index]:g}°"
            show_phase(self._file, result.phase, result.pixel_size_m, title)
        group = self._file["projections"].create_group(str(index))
        group["object"] = np.asarray(result.object, np.complex64)
        group["positions"], group["nominal_positions"] = result.positions, result.nominal_positions
        group["scan_positions"] = np.asarray(scan_positions, np.float64)
        group.update({f"fitted/{n}": x for n, x in result.datasets().items() if n not in (*_OWN, *_NOT_KEPT)})
        group["misfit"], group["notes"] = result.misfit, as_strings(result.notes)
        group["warnings"] = as_strings(result.warnings)
        write_verdict(group, result.verdict)
        group.attrs["converged"] = result.converged
        self._file["status"][index] = DONE

    def fail(self, index: int, reason: str) -> None:
        self._file["status"][index], self._file["reasons"][index] = FAILED, as_strings([reason])[0]


@contextmanager
def write_series(
    path: str | Path,
    *,
    names: Sequence[str],
    angles_deg: np.ndarray,
    probe: np.ndarray,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    provenance: Provenance | None = None,
) -> Iterator[SeriesWriter]:
    """Write a series file that replaces `path` if the block ends without error."""
    if len(names) != len(angles_deg):
        raise ValueError(f"{len(names)} names for {len(angles_deg)} angles")
    with writing(path, "series") as file:
        file["angles_deg"], file["names"] = np.asarray(angles_deg, np.float64), as_strings(names)
        file["status"], file["reasons"] = as_strings([MISSING] * len(names)), as_strings([""] * len(names))
        file["probe"] = np.asarray(probe, np.complex64).reshape(-1, *np.shape(probe)[-2:])
        file["notes"], file["warnings"] = as_strings(notes), as_strings(warnings)
        file.create_group("projections")
        write_provenance(file, provenance)
        yield SeriesWriter(file)


class ManyScans(ABC):
    """An open file with the outcome of each of many scans."""

    names: tuple[str, ...]
    status: tuple[str, ...]

    @property
    def done(self) -> list[int]:
        """The indices of the scans that have an object."""
        return [index for index, status in enumerate(self.status) if status == DONE]

    @property
    def failed(self) -> list[int]:
        return [index for index, status in enumerate(self.status) if status == FAILED]

    def __len__(self) -> int:
        return len(self.names)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    @abstractmethod
    def close(self) -> None: ...


@dataclass(frozen=True, eq=False, repr=False)
class Series(ManyScans):
    """An open series file. An angle is read when it is asked for, by its index among the inputs."""

    path: Path
    names: tuple[str, ...]
    angles_deg: np.ndarray
    status: tuple[str, ...]
    reasons: tuple[str, ...]
    probe: np.ndarray
    detector_shape: tuple[int, int]
    pixel_size_m: float | None
    wavelength_m: float | None
    distance_m: float | None
    far_field: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    provenance: Provenance | None
    _projections: h5py.Group

    def __repr__(self) -> str:
        span = f"from {min(self.angles_deg):g}° to {max(self.angles_deg):g}°"
        return summary_of(
            f"Series {self.path.name}", [f"{len(self.done)} of {len(self)} angles, {span}"], self.warnings
        )

    def close(self) -> None:
        if self._projections:
            self._projections.file.close()

    def result(self, index: int) -> Result:
        """One angle, with the shared probe. Its times are not kept."""
        arrays = {name: self._read(index, name) for name in _OWN}
        group = self._projections[str(index)]
        arrays |= {name: self._read(index, f"fitted/{name}") for name in group.get("fitted", ())}
        return Result.of(
            arrays | {"probe": self.probe, "seconds": np.zeros(len(arrays["misfit"]))},
            **{name: getattr(self, name) for name in ("detector_shape", "far_field", *_LENGTHS)},
            converged=bool(group.attrs["converged"]),
            settings=settings_in(group.file),
            notes=strings_in(group, "notes"),
            warnings=strings_in(group, "warnings"),
            verdict=verdict_in(group),
        )

    def object(self, index: int) -> np.ndarray:
        return self._read(index, "object")

    def positions(self, index: int) -> np.ndarray:
        return self._read(index, "positions")

    def scan_positions(self, index: int) -> np.ndarray:
        return self._read(index, "scan_positions")

    def misfit(self, index: int) -> np.ndarray:
        return self._read(index, "misfit")

    def verdict(self, index: int) -> Verdict | None:
        """None for an angle that is not done, and in a file that was saved without them."""
        return verdict_in(self._projections[str(index)]) if str(index) in self._projections else None

    def origin(self, index: int) -> np.ndarray:
        """Where the object's first pixel lies among the scan's own positions, as (row, column).

        An object and its refined positions can drift together, so the refined ones place it.
        """
        return np.nanmean(self.scan_positions(index) - self.positions(index), axis=0)

    def _read(self, index: int, name: str) -> np.ndarray:
        try:
            return self._projections[f"{index}/{name}"][()]
        except (KeyError, OSError) as error:
            raise InputError(f"the series file has no readable {name} for {self.names[index]}") from error


def load_series(path: str | Path) -> Series:
    """Open a file of `bh-ptycho series` or `reconstruct_series`, from this or any earlier release.

    Parameters
    ----------
    path : path

    Returns
    -------
    Series

    Examples
    --------
    >>> with bh_solvers.load_series("series.h5") as series:
    ...     float(series.angles_deg[1])
    15.0
    """
    with held_open(path, "series") as file:
        return _header(file, Path(path).absolute())


def settings_of(series: Series) -> Settings:
    return settings_in(series._projections.file)


def _header(file: h5py.File, path: Path) -> Series:
    attrs = file.attrs

    def text(name: str) -> tuple[str, ...]:
        return tuple(file[name].asstr()[()])

    pixel, wavelength, distance = (float(attrs[k]) if k in attrs else None for k in _LENGTHS)
    rows, columns = attrs.get("detector_shape", file["probe"].shape[1:])
    return Series(
        path=path,
        provenance=provenance_in(file),
        names=text("names"),
        angles_deg=file["angles_deg"][()],
        status=text("status"),
        reasons=text("reasons"),
        probe=file["probe"][()],
        detector_shape=(int(rows), int(columns)),
        pixel_size_m=pixel,
        wavelength_m=wavelength,
        distance_m=distance,
        far_field=bool(attrs.get("far_field", False)),
        notes=text("notes"),
        warnings=strings_in(file, "warnings"),
        _projections=file["projections"],
    )
