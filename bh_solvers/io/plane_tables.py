"""Tables of a holotomography's displacements: which belongs to which plane, and what its numbers mean."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.file_kinds import kind_of
from bh_solvers.io.options import GivenArray, Options
from bh_solvers.io.ordering import natural_key
from bh_solvers.io.tables.headers import headers_of
from bh_solvers.io.tables.text import read_table

Given = str | GivenArray | None


def for_each_plane(options: Options, planes: Sequence[Path]) -> list[Given]:
    """What --positions gives to each plane. planes: their inputs, in the order that the caller gave.

    That is a table for each in that order, a pattern that finds one for each, or one table for all.
    """
    given = options.positions
    found: list[Given] = list(given) if isinstance(given, tuple) else [given]
    if isinstance(given, GivenArray) and given.values.ndim == 3 and len(planes) > 1:
        found = [GivenArray(each) for each in given.values]
    elif isinstance(given, str) and not Path(given).exists() and (names := glob.glob(given)):  # noqa: PTH207
        order = sorted(range(len(planes)), key=lambda index: natural_key(planes[index]))
        names.sort(key=natural_key)
        found = [names[place] for place in np.argsort(order)] if len(names) == len(planes) else list(names)
    if len(found) not in (1, len(planes)):
        raise InputError(f"--positions gives {len(found)} tables for {len(planes)} planes: give one for each")
    return found * len(planes) if len(found) == 1 else found


def table_beside(path: Path, number: int | None) -> Path | None:
    """NAME_000j.txt, for the file NAME_000j.nx, or for the entry with this number from 1 in NAME.nx."""
    table = path.with_name(path.stem + ("" if number is None else f"_{number:04d}") + ".txt")
    return table if re.fullmatch(r".+_[0-9]{4}", table.stem) and path.is_file() and table.is_file() else None


def is_beamlines(given: Given, options: Options) -> bool:
    """Whether it is as ID16A writes it: bare numbers in pixels, which are too large to be metres."""
    if (
        not isinstance(given, str)
        or options.position_unit
        or "::" in given
        or kind_of(Path(given)) != "other"
    ):
        return False
    table = read_table(Path(given))
    is_bare = not table.unit and not headers_of(table) and table.numbers.shape[1] == 2
    return is_bare and bool(np.ptp(table.numbers) > 1)
