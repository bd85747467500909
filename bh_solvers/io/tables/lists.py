"""Numbers in brackets, as Python, NumPy, JSON and MATLAB print them."""

import re
import string
from pathlib import Path

from bh_solvers.errors import InputError

_IN_A_LIST = "0123456789eE+-.,;[](){}" + string.whitespace
_INNERMOST = re.compile(r"[\[({]([^\[\](){}]*)[\])}]")


def without_brackets(lines: dict[int, str], path: Path) -> dict[int, str]:
    """If the lines end in a list, its items, one a line and numbered from its first; else the lines."""
    listed = _listed(lines, path)
    for number, line in listed.items():
        # Read as a table, it would lose the numbers that touch its brackets.
        if re.match(r"[\[({]\s*[-+.0-9eE]*[0-9]\.?(\s*[,;]|\s+[-+.0-9]|$)", line.replace('"', "")):
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} opens a list that does not close, or that holds "
                "something that is not a number"
            )
    return listed


def _listed(lines: dict[int, str], path: Path) -> dict[int, str]:
    text = "\n".join(re.sub(r"(?<=[\]),;])\s*#.*", "", line) for line in lines.values()).rstrip(",; ")
    if not text.endswith(("]", ")", "}")):
        return lines
    text = re.sub(r"\b(?:np|numpy)\.(?:float|int)[0-9]+\(([^()]*)\)", r"\1", text)
    text = re.sub(r",\s*dtype=[\w.]+|\b(?:np\.|numpy\.)?array(?=\()", "", text)
    text = re.sub(r"""(["'])([-+.0-9eE]+)\1(?!:)""", r"\2", text)
    opening = re.compile(r"[\[({]").search(text, len(text.rstrip(_IN_A_LIST)))
    if opening is None:
        return lines
    head, body = text[: opening.start()], text[opening.start() :]
    if re.search(r"^[-+.]*[0-9]", head, re.M) or re.search("[0-9]", _INNERMOST.sub("", body)):
        return lines
    if "..." in body:
        raise InputError(f"{path} holds a list that was shortened with '...': save all its numbers")
    items = _INNERMOST.findall(body)
    if len(items) == 1:
        items = items[0].split(";") if ";" in items[0] else re.split(r"[,\s]+", items[0])
        rows = [item.strip() for item in items if item.strip()]
    else:
        rows = [" ".join(item.replace(",", " ").split()) for item in items]
    # What stands before the bracket, as in `angles_rad = [`, is a header.
    above = [line.strip(' ={":') for line in head.split("\n")]
    numbers = list(lines)[: len(above)]
    headings = {number: line for number, line in zip(numbers, above, strict=True) if line}
    return headings | dict(enumerate(rows, numbers[-1] + bool(above[-1])))
