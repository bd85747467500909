"""Which of the angles that a Python caller lists belongs to which path."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.io.ordering import natural_key
from bh_solvers.io.tables.columns import checked_angles


def in_natural_order(paths: Sequence[Path], angles: Any) -> tuple[Any, tuple[str, ...]]:
    """The angles for the paths once those are in natural order, and notes. Parallel lists stay paired.

    But angles that only rise or fall were not made for the order in which `glob` or `sorted` lists paths.
    """
    order = sorted(range(len(paths)), key=lambda index: natural_key(paths[index]))
    if angles is None or isinstance(angles, str | os.PathLike) or order == sorted(order):
        return angles, ()
    degrees = checked_angles(angles, "angles")
    if len(degrees) != len(paths):
        return angles, ()
    if _is_monotonic(degrees) and not _is_monotonic(degrees[order]) and _is_as_listed(paths):
        return degrees, (
            "The angles are in order, and were given to the scans in their names' natural order.",
        )
    return degrees[order], ()


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _is_as_listed(paths: Sequence[Path]) -> bool:
    """By the alphabet, or as their folder holds them."""
    if sorted(paths, key=str) == list(paths) or sorted(paths) == list(paths):
        return True
    with suppress(OSError, ValueError):
        folder = Path(os.path.commonpath([path.parent for path in paths]))
        members = [path.relative_to(folder).parts[0] for path in paths]
        wanted = set(members)
        return [item.name for item in folder.iterdir() if item.name in wanted] == members
    return False
