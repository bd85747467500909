"""The memory, threads and scratch space that tomography may use, and where it reports progress."""

import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, Protocol, TypeVar

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.kernels.projector import SLICES

T = TypeVar("T")

_PROGRAM = 300_000_000  # bytes that Python and the libraries hold


class Stack(Protocol):
    """Float32 images that may live on disk. stack[i] is read and written, and stack[i, first:last] read."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any, /) -> Any: ...

    def __setitem__(self, index: Any, value: Any, /) -> None: ...


class _FileStack:
    """Read and written by calls: the pages of a memory map would count against a job's memory."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...]) -> None:
        self.shape, self._file, self._lock = shape, file, threading.Lock()

    def __getitem__(self, index: int | tuple[int, slice]) -> np.ndarray:
        image, part = index if isinstance(index, tuple) else (index, slice(None))
        rows = range(self.shape[1])[part]
        with self._lock:
            self._seek(image, rows.start)
            return np.fromfile(self._file, np.float32, len(rows) * self.shape[2]).reshape(len(rows), -1)

    def __setitem__(self, index: int, image: np.ndarray) -> None:
        with self._lock:
            self._seek(index, 0)
            self._file.write(np.asarray(image, np.float32).tobytes())

    def _seek(self, image: int, row: int) -> None:
        self._file.seek(4 * (int(image) * self.shape[1] + row) * self.shape[2])


class Workspace(ExitStack):
    """Half of `memory` (bytes) may hold stacks, and those that do not fit go to nameless files in `folder`.
    The other half is for the images and slabs being worked on. Results depend on neither, beyond rounding.

    report(stage, done, total) is called as the work goes on.
    """

    def __init__(
        self,
        memory: int,
        threads: int = 1,
        folder: Path | None = None,
        report: Callable[[str, int, int], None] = lambda stage, done, total: None,
    ) -> None:
        super().__init__()
        self.threads, self.report = threads, report
        self._memory, self._folder = memory, folder
        self._working = self._storage = (memory - _PROGRAM) // 2

    def require(self, size: int) -> None:
        """Refuse a budget in which a piece of work of `size` bytes does not fit."""
        if size > self._working:
            least = -(-(_PROGRAM + 2 * size) // 10**6)
            raise InputError(
                f"these projections need --memory {least}MB or more, and {self._memory // 10**6}MB is "
                "allowed. Raise it, or use --crop or --bin"
            )

    def stack(self, shape: tuple[int, ...]) -> Stack:
        size = 4 * int(np.prod(shape))
        if size <= self._storage:
            self._storage -= size
            return np.zeros(shape, np.float32)
        return _FileStack(self.enter_context(tempfile.TemporaryFile(dir=self._folder)), shape)

    def slabs(self, rows: range, row_size: int, halo: int = 0, spare: int = 0) -> list[range]:
        """`rows` in pieces that fit beside `spare` bytes, at `row_size` a row and with `halo` rows more."""
        self.require((1 + halo) * row_size + spare)
        # The projector gives each thread so many slices at a time. Thicker slabs are no faster.
        step = min((self._working - spare) // row_size, max(SLICES * max(4, self.threads), 4 * halo))
        step -= halo + (step % SLICES if step > SLICES + halo else 0)
        return [rows[first : first + step] for first in range(0, len(rows), step)]

    def in_shares(self, work: Callable[[np.ndarray], None], count: int) -> None:
        """work(indices) on each thread's share of range(count)."""
        list(self.map(work, np.array_split(np.arange(count), self.threads)))

    def map(self, work: Callable[[Any], T], items: Iterable[Any], size: int = 1) -> Iterator[T]:
        """work(item) in order, on as many threads as fit at `size` bytes each."""
        self.require(size)
        threads, items = min(self.threads, self._working // size), list(items)
        if threads == 1:
            yield from map(work, items)
            return
        with ThreadPoolExecutor(threads) as pool:
            # In batches, so that results do not pile up and an interruption does not wait for all.
            for first in range(0, len(items), threads):
                yield from pool.map(work, items[first : first + threads])
