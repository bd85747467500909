"""Positions and angles from tables: which column is which, and in what unit."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.file_kinds import kind_of, reading
from bh_solvers.io.numpy_files import read_npy
from bh_solvers.io.options import Unit, position_unit
from bh_solvers.io.recording import Positions
from bh_solvers.io.tables.headers import Header, headers_of, matching, unit_of, words
from bh_solvers.io.tables.rows import COUNTERS, row_order
from bh_solvers.io.tables.text import Table, read_table
from bh_solvers.quantities import unit_scale

_AROUND = "(pos|position|sam|samp|sample|stage|motor|enc|encoder|scan|piezo|trans|translation|[dpst])?"
_ROWS = re.compile(f"{_AROUND}y{_AROUND}|spz|rows?|vert|vertical")
_COLUMNS = re.compile(f"{_AROUND}x{_AROUND}|spy|cols?|columns?|hor|horiz|horizontal")
_ANGLE = re.compile("angles?|theta|θ|omega|ω|phi|φ|rot|rotation|somega|srot|m?deg|degrees?|°|m?rad|radians?")
_COUNTER = re.compile("|".join(sorted(COUNTERS)))


def read_positions(path: str | os.PathLike[str], unit: Unit | None = None) -> Positions:
    """(row, column) from a text table of x and y, or from a .npy of (row, column). `unit` overrides."""
    path = Path(path)
    with reading(path):
        if kind_of(path) == "npy":
            return Positions(pairs_of(read_npy(path), str(path)), unit)
        table = read_table(path)
    headers = headers_of(table)
    names = next((h for h in headers if len(h) > 1 and matching(h, _ROWS) and matching(h, _COLUMNS)), None)
    sign, notes = 1, []
    if names:
        # "row" and "column" may number the points of a raster, beside its x and y.
        y, x = (_only(path, table, names, matching(names, role)) for role in (_ROWS, _COLUMNS))
        sign = -1 if "spy" in words(names[x]) else 1
    else:
        x, y = _unnamed_pair(path, table, headers)
        notes.append(f"The columns of {path.name} were read as x, then y (--position-axes).")
    if x == y:
        raise InputError(f"{path}: the header names one column both x and y")
    rows = row_order(path, table, (y, x))
    if (np.diff(rows) < 0).any():
        notes.append(f"The rows of {path.name} were sorted by the column that numbers them.")
    values = table.numbers[rows][:, [y, x]] * [1, sign]
    if unit:
        return Positions(values, unit, tuple(notes))
    first, second = (unit_of(path, table, column, _length_unit) for column in (y, x))
    if isinstance(first, float) and isinstance(second, float):
        values[:, 1] *= second / first
    elif first and second and first != second:
        raise InputError(f"{path} has one column in pixels and one not: give both in one unit")
    return Positions(values, first or second, tuple(notes))


def read_angles(path: str | os.PathLike[str], names: Sequence[str] = ()) -> np.ndarray:
    """Degrees, in the table's order; or in the order of `names`, if a column lists those files."""
    path = Path(path)
    with reading(path):
        if kind_of(path) == "npy":
            return checked_angles(np.squeeze(read_npy(path)), str(path))
        table = read_table(path, one_column=True)
    headers = headers_of(table)
    columns = _data_columns(table, headers, 1)
    named = next(
        (found for h in headers if (found := [c for c in matching(h, _ANGLE) if c in _numeric(table)])), []
    )
    if len(table.numbers) == 1 and not named:
        for column, cell in enumerate(table.cells[0]):
            if column not in _numeric(table) and len(_numeric(table)) > 1 and re.search("[0-9]", cell):
                raise InputError(f"{path}: {cell[:40]!r} is not a number. Write one angle a line")
        angles, column = table.numbers[0, _numeric(table)], _numeric(table)[0]
        rows = np.arange(len(angles))
    elif len(named or columns) == 1:
        column = (named or columns)[0]
        angles, rows = table.numbers[:, column], row_order(path, table, [column], names)
    else:
        raise InputError(
            f"{path} has {len(named or columns)} columns that could be the angles: keep one, "
            "or name just one 'angle' in a header"
        )
    scale = unit_of(path, table, column, _angle_unit)
    return (angles * scale if scale else checked_angles(angles, str(path)))[rows]


def checked_angles(angles: object, name: str) -> np.ndarray:
    """Angles that name no unit, as degrees. A small range of numbers that are not round is radians."""
    try:
        degrees = np.atleast_1d(np.asarray(angles)).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers") from error
    if degrees.ndim != 1 or degrees.size == 0 or not np.isfinite(degrees).all():
        raise InputError(f"{name} must be one finite angle for each scan")
    is_small = np.abs(degrees).max() <= 2 * np.pi + 0.1 and np.ptp(degrees) > 1
    if is_small and not np.allclose(degrees * 20, np.rint(degrees * 20), rtol=0, atol=1e-4):
        raise InputError(
            f"{name}: the angles span only {np.ptp(degrees):.3g}, so they look like radians. Give degrees, "
            "or name the unit in a first line: 'angle (rad)' or 'angle (deg)'"
        )
    return degrees


def pairs_of(array: np.ndarray, name: str) -> np.ndarray:
    """(K, 2) from (..., 2) or (2, K)."""
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} holds no real numbers")
    if array.ndim == 2 and array.shape[0] == 2 != array.shape[1]:
        array = array.T
    if array.ndim < 2 or array.shape[-1] != 2:
        raise InputError(f"{name} has the shape {array.shape}, but positions are (frames, 2)")
    return array.reshape(-1, 2).astype(np.float64)


def _numeric(table: Table) -> list[int]:
    return np.flatnonzero(np.isfinite(table.numbers[0])).tolist()


def _only(path: Path, table: Table, names: Header, columns: list[int]) -> int:
    columns = [c for c in columns if words(names[c])[0] not in ("row", "col", "column")] or columns
    if len(columns) > 1:
        listed = " and ".join(repr(names[column]) for column in columns)
        raise InputError(f"{path} has several columns for one axis, {listed}: keep one of them")
    if columns[0] not in _numeric(table):
        cell = table.cells[0][columns[0]]
        raise InputError(f"{path}: the column {names[columns[0]]!r} holds {cell[:40]!r}, not a number")
    return columns[0]


def _data_columns(table: Table, headers: list[Header], wanted: int) -> list[int]:
    """The numeric columns, less a leading counter if there is one too many."""
    columns = _numeric(table)
    first = table.numbers[:, columns[0]]
    is_named = any(columns[0] in matching(header, _COUNTER) for header in headers[:1])
    counts_up = len(first) > 1 and (np.diff(first) == 1).all() and first[0] % 1 == 0
    return columns[1:] if len(columns) > wanted and (is_named or counts_up) else columns


def _unnamed_pair(path: Path, table: Table, headers: list[Header]) -> tuple[int, int]:
    for cells in (re.split("[,;\t|]", line) for line in table.preamble[-1:]):
        named = [matching(cells, role) for role in (_ROWS, _COLUMNS)]
        if all(named) and max(map(min, named)) >= table.numbers.shape[1] and matching(cells[:1], _COUNTER):
            raise InputError(f"{path} has no numbers under {cells[max(map(min, named))].strip()[:40]!r}")
    columns = _data_columns(table, headers, 2)
    # With a column lost, the frames' numbers would pass for x.
    columns = [c for c in columns if not (headers and words(headers[0][c]) in (["frame"], ["index"]))]
    if len(columns) == 3 and np.ptp(table.numbers[:, columns[2]]) == 0:
        columns.pop()
    if len(columns) != 2:
        raise InputError(
            f"{path} has {len(columns)} column{'s' * (len(columns) > 1)} of numbers, as in "
            f"{' | '.join(table.cells[0])[:60]!r}. Positions need two, or a header that names x and y; "
            "with decimal commas, separate the columns by semicolons"
        )
    return columns[0], columns[1]


def _length_unit(word: str) -> Unit | None:
    return None if word == "a" else position_unit(word)


def _angle_unit(word: str) -> float | None:
    # These are as often a part of a name, as in "turn table" or "rev 2".
    return None if word in ("o", "turn", "rev") else unit_scale(word, "angle")
