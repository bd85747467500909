"""A pass over the frames: threads take chunks, and what comes back is summed over threads and ranks."""

import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.parallel.communicator import share


class Chunk:
    """Consecutive frames in one thread's hands, with where to add what they give."""

    def __init__(self, sweeper: "Sweeper", member: int, frames: slice, images: Blocks, sums: Any) -> None:
        self.frames, self.images, self._sums = frames, images, sums
        self._sweeper, self._space = sweeper, sweeper.spaces[member]

    def sums(self, name: str) -> Any:
        """This chunk's rows of a table of sums, or None if the pass keeps none of that name."""
        return self._sums[name][self.frames] if name in self._sums else None

    def work(self, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
        """The thread's work space of that name, with one item of `shape` per frame."""
        if name not in self._space or self._space[name].shape[1:] != shape:
            self._space[name] = self._sweeper.algebra.kernels.empty((self._sweeper.chunk, *shape), dtype)
        return self._space[name][: self.frames.stop - self.frames.start]


class Totals(NamedTuple):
    images: Blocks
    """Summed over threads, and over ranks unless the block is local."""
    sums: dict[str, np.ndarray]
    """Tables with a row for each of this rank's frames, on the host."""


class Kept:
    """Detector waves by the first frame of their chunk. When dropped, the memory serves the next point's."""

    def __init__(self, sweeper: "Sweeper") -> None:
        self.waves: dict[int, Any] = sweeper.spare.pop() if sweeper.spare else {}
        weakref.finalize(self, sweeper.spare.append, self.waves)


class Sweeper:
    """Each thread always gets the same frames, so a run repeats to the bit.

    The waves of at most `kept_frames` frames are kept between passes, spread evenly over the threads.
    """

    def __init__(self, algebra: Algebra, count: int, chunk: int, kept_frames: int) -> None:
        self.algebra, self.count, self.chunk = algebra, count, chunk
        self.chunks: list[list[slice]] = []
        self.keeps: set[int] = set()
        for member in range(algebra.team.size):
            own = range(count)[share(count, member, algebra.team.size)]
            chunks = [slice(first, min(first + chunk, own.stop)) for first in own[::chunk]]
            room = len(own) * kept_frames // max(count, 1)
            self.keeps |= {frames.start for frames in chunks if frames.stop - own.start <= room}
            self.chunks.append(chunks)
        self.spaces: list[dict[str, Any]] = [{} for _ in self.chunks]
        self.spare: list[dict[int, Any]] = []

    def run(self, task: Callable[[Chunk], None], images: Blocks, columns: dict[str, int]) -> Totals:
        """Give `task` every chunk, zeros shaped like `images` and tables of so many columns."""
        algebra, kernels = self.algebra, self.algebra.kernels
        # One buffer holds every table, so that one transfer brings them all from a GPU.
        buffer = kernels.xp.zeros(self.count * sum(columns.values()))

        def tables(flat: Any) -> dict[str, Any]:
            ends = np.cumsum(list(columns.values())) * self.count
            pairs = zip(columns.items(), ends.tolist(), strict=True)
            return {name: flat[end - n * self.count : end].reshape(self.count, n) for (name, n), end in pairs}

        def work(member: int) -> Blocks:
            # The first thread's images are returned. The others' are reused.
            own = self.spaces[member].setdefault("images", {}) if member else {}
            for name, like in images.items():
                if name not in own or own[name].shape != like.shape:
                    own[name] = kernels.empty(like.shape, like.dtype)
                own[name].fill(0)
            for frames in self.chunks[member]:
                task(Chunk(self, member, frames, own, sums))
            return own

        sums = tables(buffer)
        total, *others = algebra.team.run(work)
        for name in images:
            for other in others:
                algebra.combine_into(total[name], 1.0, total[name], 1.0, other[name])
            if name not in algebra.local:
                total[name] = algebra.comm.sum(total[name])
        return Totals(total, tables(kernels.to_host(buffer)))

    def over_ranks(self, table: np.ndarray) -> list[float]:
        """Each column's sum over all ranks' frames."""
        return [float(x) for x in self.algebra.comm.sum(table.sum(0))]


_CHUNK_PIXELS = {"cpu": 1 << 18, "cuda": 1 << 25}


def chunk_frames(probe_shape: tuple[int, ...], device: str) -> int:
    """Enough frames to hide the cost of a call, and on a CPU few enough to stay in its cache."""
    return max(1, _CHUNK_PIXELS[device] // math.prod(probe_shape))
