"""A table of numbers as people and spreadsheets save it: any encoding, separator and decimal mark."""

import csv
import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.tables.lists import without_brackets
from bh_solvers.text_files import decode

_LARGEST_FILE = 64 << 20
_SEPARATORS = (";", "\t", "|", ", ", " ", ",")
_COMMENT = re.compile(r"[\"']?(#+(?!#|N/A|[A-Z/0]+[!?])|%+|//|!)")
_MISSING = re.compile(r"n/?a|none|null|missing|\?+|#[A-Z/0]+[!?]?", re.I)
_SUMMARY = re.compile(r"\"?(total|sum|mean|average)\"?\s*[,;:\t ]", re.I)
_PLAIN = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([ed][-+]?[0-9]+)?|[-+]?(nan|inf|infinity)", re.I)
_GROUPED = re.compile(
    r"[-+]?[1-9][0-9]{0,2}(?P<group>[ ',.])[0-9]{3}((?P=group)[0-9]{3})*((?!(?P=group))[.,][0-9]+)?"
)
_CELL_UNIT = re.compile(r"(?<=[0-9]) ?([muμ]?(?:°|deg|rad)|[muμn]?m|px)(?![^\s,;|\"])")


@dataclass(frozen=True, eq=False)
class Table:
    """numbers: (rows, columns), NaN in columns of text. cells: the same as text.

    preamble: the lines above the numbers, comments included. unit: one that the cells themselves carry.
    """

    numbers: np.ndarray
    cells: list[list[str]]
    preamble: list[str]
    unit: str | None = None


def read_table(path: Path, *, one_column: bool = False) -> Table:
    """`one_column` says that a line like 12,5 may be one number."""
    lines, comments = _lines(_decode(path))
    lines = without_brackets(lines, path)
    if not lines:
        raise InputError(f"{path} holds no numbers")
    bare = {number: _CELL_UNIT.sub("", line) for number, line in lines.items()}
    sample = list(bare.values())[-200:]
    separator = max(_SEPARATORS, key=lambda separator: _merit(sample, separator))
    if one_column and separator == "," and _commas_are_decimal(path, list(bare.values())):
        separator = ";"
    rows = {number: split(line, separator) for number, line in bare.items()}
    layouts = {number: _layout(cells) for number, cells in rows.items()}
    layout, _ = _commonest(list(layouts.values()))
    if not layout:
        raise InputError(
            f"{path} holds no table of numbers: it starts with {next(iter(lines.values()))[:40]!r}"
        )

    body = [number for number in rows if layouts[number] == layout]
    above = {number: line for number, line in (comments | lines).items() if number < body[0]}
    nearest = max((number for number in rows if number < body[0]), default=0)
    for number in (number for number in rows if layouts[number] != layout):
        if number < body[0]:
            harmless = _is_heading(rows[number], len(body))
            harmless &= number != nearest or not _is_broken_row(rows[number], rows[body[0]], separator)
        else:
            is_footer = number > body[-1] and not re.search("[0-9]", lines[number])
            harmless = lines[number] in above.values() or (
                is_footer and not _MISSING.fullmatch(lines[number])
            )
        if not harmless:
            raise InputError(
                f"{path}, line {number}: {lines[number][:60]!r} does not match the other rows, which look "
                f"like {lines[body[0]][:60]!r}. Correct it, or start it with #"
            )
    cells = [rows[number] for number in body]
    numbers = np.full((len(body), len(layout)), np.nan)
    for column in np.flatnonzero(layout):
        numbers[:, column] = _column(path, [row[column] for row in cells], body)
    units = {unit for number in body for unit in _CELL_UNIT.findall(lines[number])}
    if len(units) > 1:
        raise InputError(f"{path} mixes the units {' and '.join(sorted(units))}: use one, in the header")
    return Table(numbers, cells, [above[number] for number in sorted(above)], next(iter(units), None))


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = re.findall(r'"[^"]*"|\S+', line)
    elif separator == "\t":
        cells = re.split(r"\s*\t\s*", line)
    elif '"' in line and len(separator) == 1 and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.strip("|").split(separator)
    cells = [cell.strip(" \t\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _decode(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(_LARGEST_FILE + 1)
    if len(data) > _LARGEST_FILE:
        raise InputError(f"{path} is too large for a table of positions or angles")
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet or an archive, not text: save the table as CSV")
    text = decode(data, path)
    # Superscripts would turn into digits under NFKC.
    text = unicodedata.normalize("NFKC", re.sub("[²³¹⁰-⁹₀-₉]", "?", text).replace("º", "°"))
    return text.translate({0x2212: "-", 0x2013: "-", 0x2019: "'", 0xFEFF: None, 0x200B: None})


def _lines(text: str) -> tuple[dict[int, str], dict[int, str]]:
    """Lines with content, and comments, each by line number."""
    lines: dict[int, str] = {}
    comments = {}
    for number, line in enumerate(text.splitlines(), 1):
        line = line.strip()
        mark = _COMMENT.match(line)
        if mark:
            comments[number] = line[mark.end() :].strip()
        elif lines and _SUMMARY.match(line):
            continue
        elif line.strip(",;|\"' \t-=:") and not re.fullmatch('"?sep=.?"?', line):
            lines[number] = (
                re.sub(r"(?<=[0-9.\s])\s*(#|//)(?!N/A).*", "", line) if line[0] in "+-.0123456789" else line
            )
    return lines, comments


def _layout(cells: list[str]) -> tuple[bool, ...]:
    return tuple(bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell)) for cell in cells)


def _commonest(layouts: list[tuple[bool, ...]]) -> tuple[tuple[bool, ...], int]:
    """Of those with a number. In a tie the later one wins, since titles come first."""
    counts = Counter(layout for layout in reversed(layouts) if any(layout))
    return counts.most_common(1)[0] if counts else ((), 0)


def _merit(lines: list[str], separator: str) -> tuple[int, int, int]:
    """The right separator leaves no digits in cells of text, then makes most rows alike."""
    rows = [split(line, separator) for line in lines]
    layouts = [_layout(cells) for cells in rows]
    layout, count = _commonest(layouts)
    if not count:
        return -(10**9), 0, 0
    cells = rows[len(layouts) - 1 - layouts[::-1].index(layout)]
    broken = sum(
        not number and bool(re.fullmatch(r"[-+0-9.,;|\seE]+", cell))
        for number, cell in zip(layout, cells, strict=True)
    )
    return -broken, count, sum(layout)


def _commas_are_decimal(path: Path, lines: list[str]) -> bool:
    """Whether lines like 12,5 are one number each, and not a counter and a number."""
    pairs = [line.split(",") for line in lines if re.fullmatch("[-+]?[0-9]{1,18},[0-9]{1,18}", line)]
    others = [line for line in lines if "," in line and not re.fullmatch("[-+]?[0-9]+,[0-9]+", line)]
    if not pairs or any(sum(_layout(split(line, ","))) > 1 for line in others):
        return False
    if any(len(split(line, ",")) == 2 for line in others[-1:]):
        return False
    counts_up = (np.diff([int(first) for first, _ in pairs]) == 1).all()
    fractions = {second for _, second in pairs}
    if counts_up and len(fractions) > 1 and not any(re.match("0[0-9]", second) for second in fractions):
        raise InputError(
            f"{path} is ambiguous: {','.join(pairs[-1])!r} may be one number with a decimal comma, or a "
            "counter and a number. Add a header such as index,angle, or write decimal points"
        )
    return True


def _is_heading(cells: list[str], rows: int) -> bool:
    """A title, a header, the count of rows, or pandas' numbered columns; not a damaged first row."""
    if not any(_layout(cells)) or any(
        re.match(r"[(\[]?[^\W\d]", cell) and not _PLAIN.fullmatch(cell) for cell in cells
    ):
        return True
    return cells in ([str(rows)], ["", *map(str, range(len(cells) - 1))])


def _is_broken_row(cells: list[str], first_row: list[str], separator: str) -> bool:
    """Whether the line just above the numbers is one of them, with a word where a number belongs."""
    if any(_MISSING.fullmatch(cell) for cell in cells):
        return True
    label = re.sub("[0-9]+", "0", first_row[0])
    if not _layout(first_row)[0] and label and cells and re.sub("[0-9]+", "0", cells[0]) == label:
        return True
    if len(cells) != len(first_row) or not any(_layout(cells)) or cells[0].endswith((":", "=")):
        return False
    return cells[:2] != ["", "0"] and not (separator == " " and cells[0][:1].isalpha())


def _column(path: Path, cells: list[str], lines: list[int]) -> list[float]:
    plain = [cell for cell in cells if _PLAIN.fullmatch(cell)]
    marked = [cell for cell in plain if "," in cell or "." in cell]
    whole = [abs(float(cell)) for cell in plain if re.fullmatch("[-+]?[0-9]+", cell)]
    # 1,234 is in doubt if nothing in the column shows that its mark is the decimal one.
    doubtful = [cell for cell in marked if _GROUPED.fullmatch(cell)]
    if len({"," in cell for cell in marked}) > 1:
        odd = min(([c for c in marked if mark in c] for mark in ",."), key=len)[0]
        raise InputError(
            f"{path}, line {lines[cells.index(odd)]}: {odd!r} is ambiguous, since the column has both commas "
            "and points. Use one decimal mark and no thousands separators"
        )
    in_doubt = doubtful and len(doubtful) == len(marked)
    if in_doubt and (
        len(plain) < len(cells) or max(whole, default=0) > max(99, *(abs(_number(c)) for c in doubtful)) + 99
    ):
        raise InputError(
            f"{path}, line {lines[cells.index(doubtful[0])]}: {doubtful[0]!r} is ambiguous, a decimal or "
            "thousands. Save the numbers without thousands separators"
        )
    numbers = [_number(cell) for cell in cells]
    for number, cell, line in zip(numbers, cells, lines, strict=True):
        if not math.isfinite(number):
            raise InputError(f"{path}, line {line}: {cell[:40]!r} is not a finite number")
    return numbers


def _number(cell: str) -> float:
    grouped = None if _PLAIN.fullmatch(cell) else _GROUPED.fullmatch(cell)
    cell = cell.replace(grouped["group"], "") if grouped else cell
    return float(cell.lower().replace(",", ".").replace("d", "e"))
