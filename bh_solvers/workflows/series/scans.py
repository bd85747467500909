"""The scans of a series, each checked against what most of them look like."""

import math
import threading
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, zip_longest
from typing import NamedTuple

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.checkpoint import digest, scan_identity
from bh_solvers.io.series_input import SeriesInput
from bh_solvers.parallel.communicator import Alone
from bh_solvers.scan.scan import Scan
from bh_solvers.series.shared_probe import spread_angles
from bh_solvers.workflows.checked_scan import Geometry, checked_scan

_VOTERS, _TRIES = 3, 30


class Typical(NamedTuple):
    """A scan that passed the checks, with the keywords of `load` that it took, and its notes."""

    angle: int
    geometry: Geometry
    notes: tuple[str, ...]


def typical_scan(series: SeriesInput, geometry: Geometry, *, check: bool, auto: bool) -> Typical:
    """A fault of a few scans does not stop the job; one of all that are tried is the user's to cure."""
    order = [i for i in chain(*zip_longest(*spread_angles(series.angles, _VOTERS))) if i is not None]
    shapes, errors = {}, []
    for index in order[:_TRIES]:
        try:
            shapes[index] = tuple(series.examine(index).scan.frames.shape[1:])
        except InputError as error:
            errors.append(error)
        if len(shapes) == _VOTERS:
            break
    faults = []
    for index, shape in shapes.items():
        if shape == Counter(shapes.values()).most_common(1)[0][0]:
            try:
                examined, fixed = checked_scan(
                    partial(series.examine, index), geometry, check=check, auto=auto
                )
                return Typical(index, fixed, examined.scan.notes)
            except InputError as error:
                faults.append(InputError(named(series.names[index], str(error))))
    raise (faults or errors)[0]


def named(name: str, reason: str) -> str:
    return reason if name in reason else f"{name}: {reason}"


@dataclass(eq=False)
class Scans:
    """Any thread may ask for a scan. `typical` is the one that all must match to share a probe."""

    series: SeriesInput
    typical: Scan
    _opening: threading.Lock = field(default_factory=threading.Lock)

    def __getitem__(self, index: int) -> Scan:
        with self._opening:
            scan = self.series.scan(index)
        found, usual = scan.frames.shape[1:], self.typical.frames.shape[1:]
        if tuple(found) != tuple(usual):
            raise InputError(
                f"its frames have {found[0]} × {found[1]} pixels, the others' {usual[0]} × {usual[1]}"
            )
        if scan.far_field != self.typical.far_field:
            raise InputError("it is not of the same field, near or far, as the others")
        for name in ("pixel_size", "wavelength", "distance"):
            own, others = (getattr(s, f"{name}_m") or 0.0 for s in (scan, self.typical))
            if not math.isclose(own, others, rel_tol=2e-3):
                raise InputError(f"its {name.replace('_', ' ')} is {own:.4g} m, the others' {others:.4g} m")
        return scan

    def is_unchanged(self, index: int, earlier: str) -> bool:
        """Whether it has that `fingerprint`, or is unreadable by now: finished work outlives its input."""
        try:
            return fingerprint(self[index]) == earlier
        except Exception:
            return True


def fingerprint(scan: Scan) -> str:
    """A hash of the frames and all else that a scan holds."""
    return digest(list(scan_identity(scan, Alone()).values()))


def reason_of(error: Exception) -> str:
    """Why an angle failed, in a line."""
    if isinstance(error, MemoryError):
        return "out of memory: give a --memory that is free"
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
