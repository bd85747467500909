"""The ranks, memory, threads and scratch space that tomography may use, and where it reports progress."""

import math
import os
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.kernels.projector import SLICES
from bh_solvers.parallel.communicator import Alone, Communicator
from bh_solvers.tomo.stacks import ScratchImages, Stack

T = TypeVar("T")

_PROGRAM = 300_000_000  # bytes that Python and the libraries hold


class Workspace(ExitStack):
    """Half of `memory` (bytes on each rank) may hold stacks, and those that do not fit go to nameless files
    in the rank's TMPDIR or, if that is not set, in `folder`. The other half, `working`, is for the images and
    slabs being worked on. Results depend on neither, nor on the ranks and threads, beyond rounding.

    Every rank of `comm` makes one, and the same calls with it. report(stage, done, total) follows the work.
    """

    def __init__(
        self,
        memory: int,
        threads: int = 1,
        folder: Path | None = None,
        report: Callable[[str, int, int], None] = lambda stage, done, total: None,
        comm: Communicator | None = None,
    ) -> None:
        super().__init__()
        self.comm: Communicator = comm or Alone()
        # All must cut the work into the same pieces, whatever their machines have.
        self._memory, self._fewest_threads = np.min(self.comm.gather((memory, threads)), axis=0).tolist()
        self.threads, self._report, self._folder = threads, report, os.environ.get("TMPDIR") or folder
        self.working = self._storage = (self._memory - _PROGRAM) // 2
        self._pool = self.enter_context(ThreadPoolExecutor(threads))

    def report(self, stage: str, done: int, total: int) -> None:
        self._report(stage, done, total)

    def require(self, size: int) -> None:
        """Refuse a budget in which a piece of work of `size` bytes does not fit."""
        if size > self.working:
            least = -(-(_PROGRAM + 2 * size) // 10**6)
            raise InputError(
                f"these projections need --memory {least}MB or more, and {self._memory // 10**6}MB is "
                "allowed. Raise it, or use --crop or --bin"
            )

    def stack(self, shape: tuple[int, ...]) -> Stack:
        """Each rank holds a run of the views."""
        return Stack.empty(self, np.arange(shape[0]) * self.comm.size // shape[0], shape[1:])

    def storage(self, shape: tuple[int, int, int]) -> Any:
        size = 4 * math.prod(shape)
        if size <= self._storage:
            self._storage -= size
            return np.zeros(shape, np.float32)
        return ScratchImages(self.enter_context(tempfile.TemporaryFile(dir=self._folder)), shape)

    def slabs(self, bands: Sequence[range], row_size: int, halo: int = 0, spare: int = 0) -> list[range]:
        """This rank's pieces of the bands of rows. Each rank has as many, and its last may be empty.

        They fit beside `spare` bytes, at `row_size` a row and with `halo` rows more.
        """
        self.require((1 + halo) * row_size + spare)
        # The projector gives each thread so many slices at a time. Thicker slabs are no faster.
        step = min((self.working - spare) // row_size, max(SLICES * max(4, self._fewest_threads), 4 * halo))
        step -= halo + (step % SLICES if step > SLICES + halo else 0)
        if (ranks := self.comm.size) > 1:
            rounds = math.ceil(sum(math.ceil(len(band) / step) for band in bands) / ranks)
            even = math.ceil(max(map(len, bands)) / (rounds * ranks // len(bands)))
            step = min(step, SLICES * math.ceil((even + halo) / SLICES) - halo)
        pieces = [band[first : first + step] for band in bands for first in range(0, len(band), step)]
        return (pieces + [range(0)] * (-len(pieces) % ranks))[self.comm.rank :: ranks]

    def in_shares(self, work: Callable[[np.ndarray], None], count: int) -> None:
        """work(indices) on each thread's share of range(count)."""
        list(self.map(work, np.array_split(np.arange(count), self.threads)))

    def map(self, work: Callable[[Any], T], items: Iterable[Any], size: int = 1) -> Iterator[T]:
        """work(item) in order, on as many of this rank's threads as fit at `size` bytes each."""
        self.require(size)
        if self.threads == 1 or self.working < 2 * size:
            yield from map(work, items)
            return
        # Only a few are under way, so that results do not pile up and an interruption does not wait for all.
        most, pending = min(2 * self.threads, self.working // size), deque[Future[T]]()
        try:
            for item in items:
                pending.append(self._pool.submit(work, item))
                if len(pending) == most:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            wait([future for future in pending if not future.cancel()])
