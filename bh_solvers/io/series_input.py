"""The scans of a rotation series or a stack: one a file, or many in one file."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.io.assembly import Examined, assemble
from bh_solvers.io.options import Options, parse_options
from bh_solvers.io.ordering import natural_key
from bh_solvers.io.recognition import read_recording
from bh_solvers.io.recording import Recording, select
from bh_solvers.io.tables.columns import checked_angles, read_angles

PathLike = str | os.PathLike[str]

_SAME_DEGREES = 0.01
"""Above an encoder's jitter, below the step of 10 000 angles."""


@dataclass(frozen=True, eq=False)
class Part:
    """Where one scan is: a whole file, or some frames of one of its entries."""

    path: Path
    name: str
    entry: str | None = None
    frames: np.ndarray | None = None
    angle: float = math.nan


class SeriesInput:
    """names and angles (degrees), in order. A scan is read when it is asked for. Can be pickled."""

    def __init__(
        self, parts: list[Part], angles: np.ndarray, geometry: dict[str, Any], tables: list[Path]
    ) -> None:
        self.names, self.angles = tuple(part.name for part in parts), angles
        self.inputs = list(dict.fromkeys(part.path for part in parts))
        self._parts, self._geometry, self._tables = parts, geometry, tables
        self._last: tuple[tuple[Path, str | None, str], Recording] | None = None

    def __len__(self) -> int:
        return len(self._parts)

    def scan(self, index: int) -> Scan:
        return self.examine(index).checked()

    def examine(self, index: int, **changes: Any) -> Examined:
        """As `loading.examine`. `changes` replace options of the series."""
        part, geometry = self._parts[index], self._geometry | changes
        options = parse_options(geometry | {"entry": part.entry or geometry.get("entry")})
        if part.frames is None:
            return examine_one(part.path, options)
        # Checking the sources of a large virtual dataset again for every angle would take hours.
        key = (part.path, part.entry, repr(geometry))
        if self._last is None or self._last[0] != key:
            self._last = key, read_recording(part.path, options)
        return assemble(select(self._last[1], part.frames), options, part.name)

    @classmethod
    def joined(cls, files: Sequence["SeriesInput"], angles: np.ndarray | None) -> "SeriesInput":
        """From one for each input. angles: in place of their own."""
        parts = [part for each in files for part in each._parts]
        if len({part.name for part in parts}) < len(parts):
            parts = [replace(part, name=str(part.path.parent / part.name)) for part in parts]
        own = np.concatenate([each.angles for each in files])
        return cls(parts, own if angles is None else angles, files[0]._geometry, [])

    def with_options(self, **changes: Any) -> "SeriesInput":
        """The same scans, read with other options."""
        return SeriesInput(self._parts, self.angles, self._geometry | changes, self._tables)

    def files(self) -> tuple[Path, ...]:
        """Every file that the scans read. It opens each input; an unreadable one counts as itself."""
        options, files = parse_options(self._geometry), list(self._tables)
        for path, entry in dict.fromkeys((part.path, part.entry) for part in self._parts):
            files.append(path)
            with suppress(InputError):
                files += read_recording(path, replace(options, entry=entry or options.entry)).files
        return tuple(dict.fromkeys(files))


def find_scans(paths: PathLike | Sequence[PathLike], angles: Any = None, **geometry: Any) -> SeriesInput:
    """The scans in `paths`, in natural order. `angles` is a table's path, or degrees, one for each scan.

    Files that store their rotation angles need none. `geometry` is as for `load`.
    """
    options = parse_options(geometry)
    inputs, names = _in_order(paths)
    tables = [Path(angles)] if isinstance(angles, str | os.PathLike) else []
    degrees = None
    if angles is not None:
        degrees = read_angles(tables[0], names) if tables else checked_angles(angles, "--angles")

    if degrees is not None and len(inputs) > 1:
        parts = [Part(path, name) for path, name in zip(inputs, names, strict=True)]
    else:
        parts = []
        for path, name in zip(inputs, names, strict=True):
            found = _parts_of(path, name, options, degrees)
            parts += found
            if degrees is None and any(math.isnan(part.angle) for part in found):
                raise InputError(
                    f"{path} stores no rotation angle: give one for each scan with --angles FILE"
                )
    one_a_frame = sum(len(part.frames) for part in parts if part.frames is not None and part.entry is None)
    if degrees is None or len(degrees) == one_a_frame:
        degrees = np.array([part.angle for part in parts], float)
        if len(degrees) > 1 and np.ptp(degrees) == 0:
            raise InputError(
                f"every scan stores the angle {degrees[0]:g}°: give the true ones with --angles FILE"
            )
    if len(degrees) != len(parts):
        raise InputError(
            f"there are {len(parts)} scans but {len(degrees)} angles{f' in {tables[0]}' if tables else ''}: "
            "--angles needs one for each, in the inputs' natural order"
        )
    return SeriesInput(parts, degrees, geometry, tables)


def find_unturned_scans(paths: Sequence[PathLike], **geometry: Any) -> SeriesInput:
    """The scans of a stack, in natural order: one a file, or the entries of a single file. All are at 0°."""
    inputs, names = _in_order(paths)
    parts = [Part(path, name) for path, name in zip(inputs, names, strict=True)]
    if len(parts) == 1 and (entries := read_recording(inputs[0], parse_options(geometry)).entries):
        parts = [Part(inputs[0], f"{names[0]}:{entry}", entry) for entry in entries]
    return SeriesInput(parts, np.zeros(len(parts)), geometry, [])


def _in_order(paths: PathLike | Sequence[PathLike]) -> tuple[list[Path], list[str]]:
    """The inputs in natural order, and names that tell them apart."""
    inputs = sorted(map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths), key=natural_key)
    if not inputs:
        raise InputError("there must be at least one input")
    seen: set[Path] = set()
    for path in inputs:
        if path.absolute() in seen:
            raise InputError(f"{path} is among the inputs twice")
        seen.add(path.absolute())
    names = [path.name for path in inputs]
    names = names if len(set(names)) == len(names) and all(names) else [str(path) for path in inputs]
    return inputs, names


def unread(path: Path, geometry: dict[str, Any]) -> SeriesInput:
    """One input as one scan, whatever it holds."""
    return SeriesInput([Part(path, path.name)], np.array([math.nan]), geometry, [])


def examine_one(path: Path, options: Options, scans: int = 1) -> Examined:
    """The file's scan; or, with a doubt, the first of several."""
    recording = read_recording(path, options)
    groups, doubt = _by_angle(recording, path), None
    if len(groups) > 1:
        recording = select(recording, groups[0])
        doubt = f"{path} holds a rotation series of {len(groups)} angles: use `bh-ptycho series`"
    elif recording.entries:
        listed = ", ".join(recording.entries[:5]) + ", …" * (len(recording.entries) > 5)
        doubt = f"{path} holds several scans ({listed}): choose one with --entry, or use `bh-ptycho series`"
    examined = assemble(recording, options, str(path), scans)
    return replace(examined, doubt=doubt or examined.doubt)


def _parts_of(path: Path, name: str, options: Options, degrees: np.ndarray | None) -> list[Part]:
    first = read_recording(path, options)
    parts = []
    for entry in first.entries or (None,):
        recording = first if entry is None else read_recording(path, replace(options, entry=entry))
        if degrees is not None and entry is None and len(degrees) == len(recording.frames):
            recording = replace(recording, angles=degrees)
        groups = _by_angle(recording, path)
        label = name if entry is None else f"{name}:{entry}"
        for number, frames in enumerate(groups):
            angle = math.nan if recording.angles is None else float(np.median(recording.angles[frames]))
            parts.append(Part(path, f"{label}[{number}]" if len(groups) > 1 else label, entry, frames, angle))
    return parts


def _by_angle(recording: Recording, path: Path) -> list[np.ndarray]:
    """The frames of each angle, in the order in which they were measured."""
    angles, everything = recording.angles, np.arange(len(recording.frames))
    if angles is None or not np.isfinite(angles).any():
        return [everything]
    if not np.isfinite(angles).all():
        raise InputError(
            f"{path}: the rotation angle of frame {np.argmin(np.isfinite(angles))} is not a number"
        )
    if np.ptp(angles) < 5 * _SAME_DEGREES:
        return [everything]
    groups = np.split(everything, np.flatnonzero(np.abs(np.diff(angles)) > _SAME_DEGREES) + 1)
    if np.median([len(group) for group in groups]) > 1 or len(groups) == 1:
        return groups
    # The rotation was the fast axis: a whole turn at each position.
    order = np.argsort(angles, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(angles[order]) > _SAME_DEGREES) + 1)
    if len(groups) == len(angles):
        raise InputError(
            f"{path} has one frame at each rotation angle: that is tomography, not a ptychographic scan"
        )
    return sorted((np.sort(group) for group in groups), key=lambda group: group[0])
