"""Which angle each scan has, while both the scans and their table may still grow."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.io.tables.columns import checked_angles, read_angles
from bh_solvers.io.tables.rows import NoRow
from bh_solvers.quantities import listed

_CURE = "A column of file names in the table settles it"


@dataclass(frozen=True)
class Schedule:
    """rows: how many angles the table has. gaps: why scans have no angle, or why theirs are in doubt."""

    angles: dict[Path, float] = field(default_factory=dict)
    rows: int = 0
    gaps: tuple[str, ...] = ()


def schedule(table: Any, paths: Sequence[Path], *, final: bool) -> Schedule:
    """table: its file, or degrees. paths: all scans, complete or not, in natural order.

    final: no more will come. Raises InputError if the table cannot be read.
    """
    if not isinstance(table, str | os.PathLike):
        return _in_order(checked_angles(table, "angles"), paths, final)
    everything, names = read_angles(table), [path.name for path in paths]
    named = dict(zip(names if len(set(names)) == len(names) else map(str, paths), paths, strict=True))
    try:
        angles = read_angles(table, list(named))
        if len(angles) != len(paths) or len(paths) < 2:
            return _in_order(everything, paths, final)
        gaps = _passed_over(everything, angles, paths) if final else ()
        return Schedule(dict(zip(paths, angles.tolist(), strict=True)), len(everything), gaps)
    except NoRow as error:
        lacking = error.names
    known = {name: path for name, path in named.items() if name not in set(lacking)}
    degrees = read_angles(table, list(known)).tolist() if len(known) > 1 else []
    gap = f"the table has no row for {listed(lacking)}"
    return Schedule(dict(zip(known.values(), degrees, strict=False)), len(everything), (gap,))


def _passed_over(table: np.ndarray, taken: np.ndarray, paths: Sequence[Path]) -> tuple[str, ...]:
    """The rows without a scan, as far as the scans have come."""
    has_scan, numbers = np.isin(table, taken), _numbers(paths)
    skipped = table[~has_scan & (np.arange(len(table)) < np.flatnonzero(has_scan)[-1])]
    if not skipped.size:
        return ()
    lost = [
        _renumbered(paths[i], numbers[i], numbers[i] + 1)
        for i in np.flatnonzero(np.diff(numbers) > 1).tolist()
    ]
    names = f" ({listed(lost)})" if 0 < len(lost) <= len(skipped) else ""
    return (f"no scan has come for {listed([f'{angle:g}°' for angle in skipped])}{names}",)


def _in_order(degrees: np.ndarray, paths: Sequence[Path], final: bool) -> Schedule:
    """A table that names no files gives its rows to scans in unbroken order, as far as their numbers tell."""
    rows, numbers, first_row, gaps = len(degrees), _numbers(paths), 0, []
    steps = np.diff(numbers)
    step = int(min(steps[steps > 0], default=1))
    unbroken = len(paths) if len(paths) == rows else 1 + int(np.argmax(np.r_[steps > step, True]))
    if unbroken < min(len(paths), rows):
        lost = _renumbered(paths[unbroken - 1], numbers[unbroken - 1], numbers[unbroken - 1] + step)
        gaps.append(f"{lost} is missing, so no row is known for {_listed(paths[unbroken:])}")
    elif len(paths) == rows and (steps > step).any():
        gaps.append(f"the scans' numbers have gaps, yet they took the rows one after another. {_CURE}")
    elif len(paths) > rows:
        gaps.append(f"the table has {rows} rows, and none for {_listed(paths[rows:])}")
    if final and 0 < len(paths) < rows and numbers[0] > 0:
        # A last scan whose number is the last row's, from 0 or from 1, shows that the first ones are lost.
        ends = step == 1 and numbers[-1] in (rows - 1, rows)
        first_row = numbers[0] - (numbers[-1] - rows + 1) if ends else 0
        if first_row or unbroken == len(paths):
            lost = f"{_renumbered(paths[0], numbers[0], numbers[0] - 1)} is missing, and " * bool(first_row)
            gaps.append(
                f"{lost}there are {len(paths)} scans for {rows} rows, so the angles are in doubt: "
                f"{paths[0].name} was given row {first_row + 1}. {_CURE}"
            )
    angles = dict(zip(paths[:unbroken], degrees[first_row:].tolist(), strict=False))
    return Schedule(angles, rows, tuple(gaps))


def _numbers(paths: Sequence[Path]) -> list[int]:
    """The last number in their paths that differs between them; else their places."""
    found = [[int(n) for n in re.findall("[0-9]{1,15}", str(path.with_suffix("")))][::-1] for path in paths]
    fields = (list(each) for each in zip(*found, strict=False))
    return next((each for each in fields if len(set(each)) == len(paths)), list(range(len(paths))))


def _renumbered(path: Path, old: int, new: int) -> str:
    """The name of the scan that is like this one."""
    for part in reversed(path.parts):
        if matches := [m for m in re.finditer("[0-9]+", part.removesuffix(path.suffix)) if int(m[0]) == old]:
            last = matches[-1]
            digits = len(last[0]) if last[0].startswith("0") else 1
            return f"{part[: last.start()]}{new:0{digits}d}{part[last.end() :]}"
    return f"number {new}"


def _listed(paths: Sequence[Path]) -> str:
    return listed([path.name for path in paths])
