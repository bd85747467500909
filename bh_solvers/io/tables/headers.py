"""What the lines above a table say of its columns: their names and their units."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from bh_solvers.errors import InputError
from bh_solvers.io.tables.text import Table, split

Found = TypeVar("Found")
Header = list[str]
"""One cell for each column."""

_UNIT_PLACE = re.compile(r"[(\[]([^()\[\]]*)[)\]]|(?:/|\sin\s)([^()\[\]]*)$")
_LIKE_A_UNIT = re.compile(
    r"(.|centi|deci|kilo|nano)(deg(ree)?s?|rad(ian)?s?|°)|[dfk]m|inch(es)?|mils?|thou|gons?|gradians?"
    r"|(micro)?steps|counts|cts|ticks|pulses|volts?"
)
_FACTOR = re.compile(r"(?<![0-9])[*×/]\s*[0-9]|(?<![^\W\d_])x\s*10|[0-9]e[-+]?[0-9]|10\^", re.I)
_NO_UNIT = re.compile(
    r"[\W\d_]*|[xy]|raw|set(point)?|enc(oder)?|readback|rbv|actual|nominal|motor|stage|sample|\w+ed", re.I
)
"""What else stands where a unit may, as in "angle (measured)" or "entry/x"."""


def words(text: str) -> list[str]:
    """In lower case, with posX as two words, but mDeg and milli-degrees as one."""
    text = re.sub("(?<=[a-z])(?=[A-Z])", " ", text).lower()
    text = re.sub(r"(?<![^\W\d_])(m|u|μ|milli|micro|nano|arc)[- ](?=deg|rad|met|sec|min|m\b)", r"\1", text)
    return re.findall(r"(?<![^\W\d_])[mμu]°|[^\W\d_]+|°", text)


def headers_of(table: Table) -> list[Header]:
    """The lines above the numbers that have one cell a column, nearest first."""
    headers = []
    for line in reversed(table.preamble[-20:]):
        line = re.sub(r"^(columns?|fields?)\s*[:=]\s*|^L\s+", "", line[:2000], flags=re.I)
        glued = re.sub(r"[(\[][^()\[\]]*[)\]]", lambda unit: unit[0].replace(" ", "_"), line)
        glued = re.sub(r"\s+(?=[(\[/])|(?<=/)\s+|\s+in\s+", "_", glued)
        glued = re.sub(r"\s+(?=([muμn]?(m|deg|rad)|px)\b)", "_", glued)
        choices = [split(line, separator) for separator in (";", "\t", "|", ",")]
        choices += [split(glued, " "), split(line, " "), re.split(r"\s{2,}", line)]
        fitting = [cells for cells in choices if len(cells) == table.numbers.shape[1] and "in" not in cells]
        # "Step (mm): 0.5" is a remark, whatever its number of words.
        if fitting and not re.search(r"[:=]\s*[-+.0-9]|(^|\s)[0-9.]+\s*([muμn]?m|deg|rad|°)", line):
            headers.append(fitting[0])
    return headers


def matching(header: Header, role: re.Pattern[str]) -> list[int]:
    """The columns whose name has this role. After the first word, px is a unit."""
    return [
        column
        for column, cell in enumerate(header)
        if any(role.fullmatch(word) and (i == 0 or word != "px") for i, word in enumerate(words(cell)))
    ]


def unit_of(path: Path, table: Table, column: int, meaning: Callable[[str], Found | None]) -> Found | None:
    """The unit in or beside the cells, or in the column's header, or else the only one that a title names.

    What is written as a unit but is none that `meaning` knows is refused, since any guess would be wrong.
    """

    def unknown(text: str) -> InputError:
        return InputError(
            f"{path}: the unit in {text[:60]!r} is unknown. Convert the numbers, and name one such as "
            + ("(deg), (mdeg) or (rad)" if meaning("deg") else "(mm), (um) or (px), or give --position-unit")
        )

    def stated(text: str, names: list[str]) -> Found | None:
        if any(_LIKE_A_UNIT.fullmatch(name) and not meaning(name) for name in names):
            raise unknown(text)
        return next(filter(None, map(meaning, reversed(names))), None)

    if table.unit and (unit := meaning(table.unit)):
        return unit
    beside = {row[column + 1].lower() for row in table.cells if column + 1 < len(row)}
    if len(beside) == 1 and (unit := stated(min(beside), list(beside))):
        return unit
    headers, unread = headers_of(table), None
    for header in headers:
        cell = header[column]
        if words(cell) == ["px"] and ["py"] in map(words, header):
            continue
        places = ["".join(place).strip(" _") for place in _UNIT_PLACE.findall(cell)]
        unit = stated(cell, words(cell))
        # A number beside the unit, as in (10 nm) or deg*100, scales it.
        is_scaled = any(re.search("[0-9]", place) and any(map(meaning, words(place))) for place in places)
        if is_scaled or _FACTOR.search(cell):
            raise unknown(cell)
        if unit:
            return unit
        is_unit = not all(map(_NO_UNIT.fullmatch, places))
        # Of the header that names the columns, not of a title that happens to have as many words.
        unread = unread or (cell if is_unit and header is headers[0] and _is_name(cell) else None)
    said = r"(?:\bin\s+|\bunits?\W+|[(\[]\s*)([^\W\d_]+|°)(?!\w|\W*[0-9])"
    units = {stated(line, [word]) for line in table.preamble for word in re.findall(said, line.lower())}
    units.discard(None)
    unread = unread or next((line for line in table.preamble if re.match(r"units?\s*[:=]", line, re.I)), None)
    if unread and not units:
        raise unknown(unread)
    return units.pop() if len(units) == 1 else None


def _is_name(cell: str) -> bool:
    """Whether it is one or two words and a unit, unlike a sentence, a date or a path."""
    name = _UNIT_PLACE.sub("", cell)
    return len(words(name)) + cell.count("/") <= 2 and not re.search("[0-9]{2}", cell)
