"""Positions and angles from tables: which column is which, and in what unit."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.file_kinds import kind_of, reading
from bh_solvers.io.numpy_files import read_npy
from bh_solvers.io.options import Unit, position_unit
from bh_solvers.io.recording import Positions
from bh_solvers.io.tables.text import Table, read_table, split
from bh_solvers.quantities import unit_scale

Found = TypeVar("Found")

_AROUND = "(pos|position|sam|samp|sample|stage|motor|enc|encoder|scan|piezo|trans|translation|[dpst])?"
_ROWS = re.compile(f"{_AROUND}y{_AROUND}|spz|rows?|vert|vertical")
_COLUMNS = re.compile(f"{_AROUND}x{_AROUND}|spy|cols?|columns?|hor|horiz|horizontal")
_ANGLE = re.compile("angles?|theta|θ|omega|ω|phi|φ|rot|rotation|somega|srot|deg|degrees?|°|rad|radians?")
_COUNTER = re.compile("i|n|k|id|idx|index|no|nr|num|number|frame|point|scan|image|projection")


def read_positions(path: str | os.PathLike[str], unit: Unit | None = None) -> Positions:
    """(row, column) from a text table of x and y, or from a .npy of (row, column). `unit` overrides."""
    path = Path(path)
    with reading(path):
        if kind_of(path) == "npy":
            return Positions(pairs_of(read_npy(path), str(path)), unit)
        table = read_table(path)
    headers = _headers(table)
    names = next((h for h in headers if len(h) > 1 and _matching(h, _ROWS) and _matching(h, _COLUMNS)), None)
    sign, notes = 1, []
    if names:
        # "row" and "column" may number the points of a raster, beside its x and y.
        y, x = (_only(path, table, names, _matching(names, role)) for role in (_ROWS, _COLUMNS))
        sign = -1 if "spy" in names[x] else 1
    else:
        x, y = _unnamed_pair(path, table, headers)
        notes.append(f"The columns of {path.name} were read as x, then y (--position-axes).")
    if x == y:
        raise InputError(f"{path}: the header names one column both x and y")
    values = table.numbers[:, [y, x]] * [1, sign]
    if unit:
        return Positions(values, unit, tuple(notes))
    first, second = (_unit(table, headers, column, _length_unit) for column in (y, x))
    if isinstance(first, float) and isinstance(second, float):
        values[:, 1] *= second / first
    elif first and second and first != second:
        raise InputError(f"{path} has one column in pixels and one not: give both in one unit")
    return Positions(values, first or second, tuple(notes))


def read_angles(path: str | os.PathLike[str], names: Sequence[str] = ()) -> np.ndarray:
    """Degrees, in the table's order; or in the order of `names`, if a column lists just those files."""
    path = Path(path)
    with reading(path):
        if kind_of(path) == "npy":
            return checked_angles(np.squeeze(read_npy(path)), str(path))
        table = read_table(path, one_column=True)
    headers = _headers(table)
    columns = _data_columns(table, headers, 1)
    named = next(
        (found for h in headers if (found := [c for c in _matching(h, _ANGLE) if c in _numeric(table)])), []
    )
    if len(table.numbers) == 1 and not named:
        angles, column = table.numbers[0, _numeric(table)], _numeric(table)[0]
    elif len(named or columns) == 1:
        column = (named or columns)[0]
        angles = table.numbers[:, column]
    else:
        raise InputError(
            f"{path} has {len(named or columns)} columns that could be the angles: keep one, "
            "or name just one 'angle' in a header"
        )
    scale = _unit(table, headers, column, _angle_unit)
    angles = angles * scale if scale else checked_angles(angles, str(path))
    stems = [Path(name).stem for name in names]
    for labels in zip(*table.cells, strict=True):
        listed = [Path(label).stem for label in labels]
        if (
            stems
            and len(set(stems)) == len(angles)
            and sorted(listed) == sorted(stems)
            and not stems[0].isdigit()
        ):
            return angles[[listed.index(stem) for stem in stems]]
    return angles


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


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|°", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).lower())


def _headers(table: Table) -> list[list[list[str]]]:
    """The lines above the numbers that have one cell a column, nearest first, each cell as its words."""
    headers = []
    for line in reversed(table.preamble[-20:]):
        line = re.sub(r"^(columns?|fields?)\s*[:=]\s*|^L\s+", "", line[:2000], flags=re.I)
        glued = re.sub(r"\s+(?=[(\[/])|(?<=[(\[/])\s+|\s+(?=[)\]])|\s+in\s+", "_", line)
        glued = re.sub(r"\s+(?=([muμn]?m|px|deg|rad)\b)", "_", glued)
        choices = [split(line, separator) for separator in (";", "\t", "|", ",", " ")]
        choices += [split(glued, " "), re.split(r"\s{2,}", line)]
        fitting = [cells for cells in choices if len(cells) == table.numbers.shape[1]]
        # "Step (mm): 0.5" is a remark, whatever its number of words.
        if fitting and not re.search(r"[:=]\s*[-+.0-9]|(^|\s)[0-9.]+\s*([muμn]?m|deg|rad|°)", line):
            headers.append([_words(cell) for cell in fitting[0]])
    return headers


def _matching(header: list[list[str]], role: re.Pattern[str]) -> list[int]:
    """The columns whose name has this role. After the first word, px is a unit."""
    return [
        column
        for column, words in enumerate(header)
        if any(role.fullmatch(word) and (i == 0 or word != "px") for i, word in enumerate(words))
    ]


def _numeric(table: Table) -> list[int]:
    return np.flatnonzero(np.isfinite(table.numbers[0])).tolist()


def _only(path: Path, table: Table, names: list[list[str]], columns: list[int]) -> int:
    columns = [c for c in columns if names[c][0] not in ("row", "col", "column")] or columns
    if len(columns) > 1:
        listed = " and ".join(repr(" ".join(names[column])) for column in columns)
        raise InputError(f"{path} has several columns for one axis, {listed}: keep one of them")
    if columns[0] not in _numeric(table):
        cell = table.cells[0][columns[0]]
        raise InputError(
            f"{path}: the column {' '.join(names[columns[0]])!r} holds {cell[:40]!r}, not a number"
        )
    return columns[0]


def _data_columns(table: Table, headers: list[list[list[str]]], wanted: int) -> list[int]:
    """The numeric columns, less a leading counter if there is one too many."""
    columns = _numeric(table)
    first = table.numbers[:, columns[0]]
    is_named = any(columns[0] in _matching(header, _COUNTER) for header in headers[:1])
    counts_up = len(first) > 1 and (np.diff(first) == 1).all() and first[0] % 1 == 0
    return columns[1:] if len(columns) > wanted and (is_named or counts_up) else columns


def _unnamed_pair(path: Path, table: Table, headers: list[list[list[str]]]) -> tuple[int, int]:
    columns = _data_columns(table, headers, 2)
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
    return None if word in ("a", "pm") else position_unit(word)


def _angle_unit(word: str) -> float | None:
    return None if word == "o" else unit_scale(word, "angle")


def _unit(
    table: Table, headers: list[list[list[str]]], column: int, meaning: Callable[[str], Found | None]
) -> Found | None:
    """The unit in the cells, or in the column's header, or else the only one that a title names."""
    if table.unit:
        return meaning(table.unit)
    for header in headers:
        is_px_py = header[column] == ["px"] and ["py"] in header
        for unit in filter(None, map(meaning, reversed(header[column] * (not is_px_py)))):
            return unit
    said = r"(?:\bin\s+|\bunits?\W+|[(\[]\s*)([^\W\d_]+|°)(?!\w|\W*[0-9])"
    units = {meaning(word) for line in table.preamble for word in re.findall(said, line.lower())} - {None}
    return units.pop() if len(units) == 1 else None
