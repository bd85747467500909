"""The table of a scan that joins several: which one each frame is from, and what each brought with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.errors import InputError


class Source(NamedTuple):
    """One of the scans, apart from its frames and positions. name: what messages call it.

    frame_bytes: what its frames take, if they are in memory.
    """

    name: str
    mask: np.ndarray | None
    flat: np.ndarray | None
    dark: np.ndarray | None
    frame_bytes: int = 0


@dataclass(frozen=True, eq=False)
class FrameTable:
    """scans: (K,), each frame's place in `sources`. The frames of one scan follow each other."""

    scans: np.ndarray
    sources: tuple[Source, ...]

    @property
    def names(self) -> list[str]:
        return [source.name for source in self.sources]

    @property
    def rows(self) -> list[slice]:
        """The frames of each scan."""
        ends = np.searchsorted(self.scans, np.arange(len(self.sources) + 1)).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    def of_frames(self, frames: np.ndarray) -> "FrameTable":
        """Of these alone, which must be in ascending order."""
        if len(lost := np.setdiff1d(self.scans, self.scans[frames])):
            raise InputError(f"no frame of {self.names[lost[0]]} is left: leave out that scan instead")
        return replace(self, scans=self.scans[frames])


def scan_means(values: np.ndarray, scans: np.ndarray, count: int = 0, comm: Any = None) -> np.ndarray:
    """(scans, n), the mean of each scan's rows of a (frames, n) table.

    count, comm: the number of scans and the ranks, if each rank has only its own frames' rows.
    """
    columns = (np.ones(len(scans)), *values.T)
    sums = np.stack([np.bincount(scans, column, count) for column in columns], 1, dtype=float)
    sums = comm.sum(sums) if comm else sums
    return sums[:, 1:] / np.maximum(sums[:, :1], 1)


def notes_by_scan(names: Sequence[str], notes: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Each note once, after the names of the scans that it is about unless it is about all."""
    about: dict[str, list[str]] = {}
    for name, texts in zip(names, notes, strict=True):
        for text in dict.fromkeys(texts):
            about.setdefault(text, []).append(name)
    return tuple(
        text if len(some) == len(names) else f"{', '.join(some)}: {text}" for text, some in about.items()
    )
