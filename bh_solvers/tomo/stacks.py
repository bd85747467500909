"""A stack of images of which each rank holds its own views, in memory or in a scratch file."""

import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import IO, Any, Protocol, TypeVar

import numpy as np

from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.slabs import swap

T = TypeVar("T")


class Host(Protocol):
    """What a stack needs of its `Workspace`."""

    @property
    def comm(self) -> Communicator: ...

    def report(self, stage: str, done: int, total: int) -> None: ...
    def storage(self, shape: tuple[int, int, int]) -> Any: ...
    def in_shares(self, work: Callable[[np.ndarray], None], count: int) -> None: ...
    def map(self, work: Callable[[Any], T], items: Iterable[Any], size: int = 1) -> Iterator[T]: ...


class ScratchImages:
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


@dataclass(frozen=True, eq=False)
class Stack:
    """Float32 images, (views, rows, columns). On a view's owner, stack[view] is read and written, and
    stack[view, first:last] read. Every rank must call the methods that say so, in the same order.

    owners: (views,), ranks in rising order. slots: (views,), each one's place in its owner's `images`.
    """

    space: Host
    owners: np.ndarray
    slots: np.ndarray
    images: Any

    @staticmethod
    def empty(space: Host, owners: np.ndarray, shape: tuple[int, ...]) -> "Stack":
        """shape: of an image."""
        slots = np.arange(len(owners)) - np.searchsorted(owners, owners)
        count = int(np.count_nonzero(owners == space.comm.rank))
        return Stack(space, owners, slots, space.storage((count, int(shape[0]), int(shape[1]))))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.owners), self.images.shape[1], self.images.shape[2]

    @property
    def own(self) -> np.ndarray:
        return np.flatnonzero(self.owners == self.space.comm.rank)

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, tuple):
            return self.images[self._slot(index[0]), index[1]]
        return self.images[self._slot(index)]

    def __setitem__(self, view: int, image: np.ndarray) -> None:
        self.images[self._slot(view)] = image

    def like(self, shape: tuple[int, ...] | None = None) -> "Stack":
        """A new stack with the same owners, for images of this shape."""
        return Stack.empty(self.space, self.owners, shape or self.shape[1:])

    def some(self, views: np.ndarray) -> "Stack":
        """These views, in rising order, without a copy."""
        return replace(self, owners=self.owners[views], slots=self.slots[views])

    def each(
        self, work: Callable[[int], T], views: Iterable[int] | None = None, size: int = 1, stage: str = ""
    ) -> list[T]:
        """work(view) on the owners' threads, which takes `size` bytes. Every rank calls it, and gets all."""
        chosen = list(range(len(self.owners)) if views is None else map(int, views))
        own, found = [view for view in chosen if self.owners[view] == self.space.comm.rank], {}
        for done, (view, result) in enumerate(zip(own, self.space.map(work, own, size), strict=True), 1):
            found[view] = result
            if stage:
                self.space.report(stage, done * len(chosen) // len(own), len(chosen))
        found = {view: result for part in self.space.comm.gather(found) for view, result in part.items()}
        return [found[view] for view in chosen]

    def mapped(
        self, work: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...] | None = None
    ) -> "Stack":
        """The stack of work(image), which has this shape. Every rank must call it."""
        out = self.like(shape)
        self.each(
            lambda view: out.__setitem__(view, work(self[view])), size=32 * self.shape[1] * self.shape[2]
        )
        return out

    def fetched(self, view: int) -> np.ndarray:
        """One image, on every rank. Every rank must call it."""
        return self.each(self.__getitem__, [view])[0]

    def reordered(self, order: np.ndarray) -> "Stack":
        """The stack whose view i is this one's view order[i]. Every rank must call it."""
        comm = self.space.comm
        if comm.size == 1:
            return replace(self, slots=self.slots[order])
        out = self.like()
        for slot in range(out.slots.max() + 1):  # Each rank gets one image at a time.
            wanted = {int(out.owners[view]): int(view) for view in np.flatnonzero(out.slots == slot)}
            held = {
                rank: order[view] for rank, view in wanted.items() if self.owners[order[view]] == comm.rank
            }
            for image in swap(comm, {rank: self[view] for rank, view in held.items()}).values():
                out[wanted[comm.rank]] = image
        return out

    def _slot(self, view: int) -> int:
        if self.owners[view] != self.space.comm.rank:
            raise IndexError(f"view {view} is held by rank {self.owners[view]}")
        return int(self.slots[view])
