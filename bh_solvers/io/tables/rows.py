"""Which row of a table belongs to which frame or scan: by a column of names, of numbers, or by order."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.ordering import natural_key
from bh_solvers.io.tables.headers import headers_of, words
from bh_solvers.io.tables.text import Table

_OF_A_SCAN = {"scan", "file", "filename", "name", "run", "dataset", "path"}
_OF_A_FRAME = {"frame", "image", "img", "projection", "proj"}
COUNTERS = {"i", "n", "k", "id", "idx", "index", "no", "nr", "num", "number", "point"}
COUNTERS |= _OF_A_SCAN | _OF_A_FRAME
_EXTENSION = re.compile(r"(\.[a-z][a-z0-9]{0,4})+$", re.I)
_PART_OF_A_FILE = re.compile(r"projection [0-9]+|.*\[[0-9]+\]|.*\.\w+:.+")
"""What radiographs, and the scans of a file that holds several, are called. No table has to list those."""


class NoRow(InputError):
    """A table lists its scans by name or number, and lacks these."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


def row_order(path: Path, table: Table, values: Sequence[int], names: Sequence[str] = ()) -> np.ndarray:
    """The row of each of `names`; without those, all rows in the order of their frames.

    values: the columns that hold the positions or angles.
    """
    if len(table.cells) < 2:
        return np.arange(len(table.cells))
    header = next(iter(headers_of(table)), None)
    others = [column for column in range(table.numbers.shape[1]) if column not in values]
    titles = {c: {word.removesuffix("s") for word in words(header[c])} if header else None for c in others}
    texts = {c: [row[c] for row in table.cells] for c in others if np.isnan(table.numbers[0, c])}
    whole = [c for c in others if c not in texts and (table.numbers[:, c] % 1 == 0).all()]
    counters = {
        c: table.numbers[:, c] for c in whole if (title <= COUNTERS if (title := titles[c]) else c == 0)
    }
    labels = [texts[column] for column in texts if _are_labels(texts[column], titles[column])]
    if len(names) > 1:
        are_files = not any(map(_PART_OF_A_FILE.fullmatch, names))
        found = [(_rows_named(cells, names), cells) for cells in texts.values()]
        rows, cells = max(found, key=lambda pair: sum(len(row) == 1 for row in pair[0]), default=([], []))
        if any(len(row) == 1 for row in rows) or (are_files and labels):
            return _one_each(path, rows, cells if any(rows) else labels[0], names)
        for column in (*counters, *(c for c in whole if c not in counters)) if are_files else ():
            numbers = table.numbers[:, column]
            if column in counters or numbers.min() > 1:
                numbered = _rows_numbered(path, numbers, titles[column], names)
                if numbered is not None:
                    return numbered
    return _counted(path, counters, titles, labels, len(table.cells))


def _are_labels(cells: list[str], title: set[str] | None) -> bool:
    """Whether a column of text names files, unlike one of remarks or of times."""
    is_titled = bool(title and title <= COUNTERS)
    like_files = sum(
        bool(_EXTENSION.search(cell) or re.fullmatch(r"[^\W\d]\S*[0-9]", cell)) for cell in cells
    )
    return len(set(cells)) > len(cells) / 2 and (is_titled or like_files > len(cells) / 2)


def _parts(name: str) -> list[str]:
    """A path of either system from its end, without extension, letter case, padding zeros and separators."""
    name = _EXTENSION.sub("", unicodedata.normalize("NFKC", name).rstrip("/\\")).casefold()
    return [
        " ".join(re.findall(r"[^\W\d_]+|(?:(?<=_)-)?[0-9]+", re.sub("(?<![0-9])0+(?=[0-9])", "", part)))
        for part in reversed(re.split(r"[/\\]+", name))
    ]


def _rows_named(cells: list[str], names: Sequence[str]) -> list[list[int]]:
    """For each name, the rows that match it best: by their folders, and then by their exact spelling."""
    listed = [_parts(cell) for cell in cells]
    rows_of = defaultdict(list)
    for row, parts in enumerate(listed):
        for depth in range(1, len(parts) + 1):
            rows_of[tuple(parts[:depth])].append(row)
        # A table may list the folders of files that all have one name.
        rows_of[("", parts[0])].append(row)
    found = []
    for name in names:
        parts = _parts(name)
        keys = [tuple(parts[:depth]) for depth in range(len(parts), 0, -1)] + [("", p) for p in parts[1:2]]
        rows = next((rows_of[key] for key in keys if key in rows_of), [])
        for spelling in (_file_name, lambda text: _EXTENSION.sub("", _file_name(text))):
            rows = [row for row in rows if spelling(cells[row]) == spelling(name)] or rows
        found.append(rows)
    return found


def _file_name(name: str) -> str:
    return re.split(r"[/\\]", name)[-1]


def _one_each(path: Path, rows: list[list[int]], cells: list[str], names: Sequence[str]) -> np.ndarray:
    cure = "Correct the names, or remove their column to take the rows in the inputs' natural order"
    owners: dict[int, str] = {}
    for name, found in zip(names, rows, strict=True):
        if not found:
            spare = sorted(set(range(len(cells))).difference(*rows))
            instead = f", but one for {cells[spare[0]][:80]!r}, which is no input" if spare else ""
            lacking = [each for each, own in zip(names, rows, strict=True) if not own]
            raise NoRow(f"{path} has no row for {name}{instead}. {cure}", lacking)
        if len(found) > 1:
            raise InputError(f"{path} has {len(found)} rows for {name}. {cure}")
        if owners.setdefault(found[0], name) != name:
            raise InputError(f"{path}: {cells[found[0]]!r} may be {owners[found[0]]} or {name}. {cure}")
    return np.array(list(owners))


def _rows_numbered(
    path: Path, numbers: np.ndarray, title: set[str] | None, names: Sequence[str]
) -> np.ndarray | None:
    """The rows by the number in each name, as 102 for scan_0102.cxi. None if the column merely counts."""
    digits = [re.findall("[0-9]{1,15}", _EXTENSION.sub("", name))[::-1] for name in names]
    fields = [[int(number) for number in field] for field in zip(*digits, strict=False)]
    own = next((field for field in fields if len(set(field)) == len(names)), None)
    if own is None or np.ptp(numbers) == 0:
        return None
    rows = [np.flatnonzero(numbers == number).tolist() for number in own]
    counts = numbers.min() in (0, 1) and _is_a_run(numbers)
    of_scans = bool(title and title <= COUNTERS and title & _OF_A_SCAN)
    is_whole = all(rows) and len(numbers) == len(names)
    if is_whole or (not counts and (of_scans or (not title and any(rows)))):
        return _one_each(path, rows, [f"{number:.0f}" for number in numbers], names)
    return None


def _is_a_run(numbers: np.ndarray) -> bool:
    return bool((np.diff(np.sort(numbers)) == 1).all())


def _counted(
    path: Path,
    counters: dict[int, np.ndarray],
    titles: dict[int, set[str] | None],
    labels: list[list[str]],
    count: int,
) -> np.ndarray:
    """The rows sorted by the column that numbers them. One of frames or scans overrules a mere index."""
    cure = "Sort the rows as they were measured and remove that column, or keep one named 'frame'"
    in_order = list(range(count))
    orders: dict[bool, list[list[int]]] = {True: [], False: []}
    for column, numbers in counters.items():
        title, falls = titles[column] or set(), np.flatnonzero(np.diff(numbers) < 0) + 1
        if len(np.unique(numbers)) < count:
            # A count that starts again with each line or angle is in order.
            if title & (_OF_A_FRAME | {"index"}) and (numbers[falls] != numbers[0]).any():
                raise InputError(f"{path}: column {column + 1} is out of order and repeats numbers. {cure}")
        elif title:
            orders[bool(title & (_OF_A_FRAME | _OF_A_SCAN))].append(np.argsort(numbers).tolist())
    by_label = [
        sorted(in_order, key=lambda row: natural_key(cells[row]))
        for cells in labels
        if len({re.sub("[0-9]+", "0", cell) for cell in cells}) == 1
    ]
    chosen = orders[True] or by_label or orders[False]
    if any(order != chosen[0] for order in chosen):
        raise InputError(f"{path} has several columns that number the rows, in different orders. {cure}")
    if not chosen and 0 in counters and _is_a_run(counters[0]) and (np.diff(counters[0]) < 0).any():
        raise InputError(f"{path}: the first column has no name, and numbers the rows out of order. {cure}")
    return np.array(chosen[0] if chosen else in_order)
