"""A pass over the frames: threads take chunks, and what comes back is summed over threads and ranks."""

import math
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import accumulate, groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.parallel.communicator import share

_NONE: Blocks = {}


class Chunk:
    """Consecutive `frames` in one thread's hands, with room for results and where to add gradients.

    member: that thread's number. view: the one that all these frames show, if the sweeper has several.
    """

    def __init__(self, sweeper: "Sweeper", member: int, frames: slice, images: Blocks, sums: Any) -> None:
        self.frames, self.kernels = frames, sweeper.algebra.kernels
        self.member, self.view = member, sweeper.view_of[frames.start]
        self._images, self._sums, self._size = images, sums, sweeper.chunk
        self._space, self._in_view = sweeper.spaces[member], sweeper.in_view[member]
        self._name: Hashable = "output"
        self._kept: dict[int, Any] | None = None
        self._buffer: Any = None
        self._discarding = False
        self._still_wanted: Blocks = {}
        self._views: Blocks = {}

    def output(self, shape: tuple[int, ...], dtype: Any) -> Any:
        """Room for the result of this call, with one item of `shape` per frame."""
        if self._kept is None:
            return self.work(self._name, shape, dtype)
        shape = (self.frames.stop - self.frames.start, *shape)
        kept = self._kept.get(self.frames.start)
        return kept if kept is not None and kept.shape == shape else self.kernels.empty(shape, dtype)

    def zeros(self, like: Any) -> Any:
        """Room for the result of an adjoint that is found by adding to it."""
        return self._zeros(self._name, like) if self._buffer is None else self._buffer

    def gradient(self, name: str) -> Any:
        """What to add an unknown's gradient to: an image, or this chunk's rows of a table.

        A table that is not refined gives None. That of "numbers" has a row for each frame too.
        """
        if name in self._still_wanted:
            return self._still_wanted[name]
        if name not in self._images:
            return None if self._discarding else self.sums(name)
        return self._zeros(name, self._images[name]) if self._discarding else self._images[name]

    def gradient_as_wave(self, name: str) -> Any:
        """The image's gradient with a first axis of one: the same view on each call, so that `is` tells."""
        if self._discarding:
            return self.gradient(name)[None]
        return self._views.setdefault(name, self._images[name][None])

    def part_of_gradient(self, name: str, parts: int, first: int, last: int) -> Any:
        """The same for some of the equal parts into which the image's first axis is cut."""
        whole = self.gradient(name)
        found = whole.reshape(parts, -1, *whole.shape[1:])[first:last]
        return found if self._discarding else self._views.setdefault(name, found)

    def work(self, name: Hashable, shape: tuple[int, ...], dtype: Any) -> Any:
        """The thread's work space of that name, with one item of `shape` per frame."""
        held = self._space.get(name)
        if held is None or held.shape[1:] != shape or held.dtype != dtype:
            held = self._space[name] = self.kernels.empty((self._size, *shape), dtype)
        return held[: self.frames.stop - self.frames.start]

    def sums(self, name: str) -> Any:
        """This chunk's rows of a table of sums, or None if the pass keeps none of that name."""
        return self._sums[name][self.frames] if name in self._sums else None

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What `make` gave for the first of this view's chunks that asked in this pass."""
        if key not in self._in_view.made:
            self._in_view.made[key] = make()
        return self._in_view.made[key]

    def after_view(self, key: Hashable, job: Callable[[], None]) -> None:
        """Have a job done once, after this view's last chunk. Not if the gradients go nowhere."""
        if not self._discarding:
            self._in_view.jobs.setdefault(key, job)

    def writing(self, name: Hashable, buffer: Any = None) -> "Chunk":
        """The chunk whose `output` is the work space of that name, and whose `zeros` is `buffer`, if any."""
        return self._with(_name=name, _buffer=buffer)

    def keeping(self, kept: dict[int, Any]) -> "Chunk":
        """The chunk whose `output` may be kept. It reuses what `kept` holds for these frames."""
        return self._with(_kept=kept)

    def discarding(self, **but: Any) -> "Chunk":
        """The chunk whose gradients go nowhere, but for those that are given an image to go to."""
        return self._with(_discarding=True, _still_wanted=but)

    def _with(self, **changes: Any) -> "Chunk":
        # A tenth of the time of copy.copy, all of it under the interpreter's lock.
        other = object.__new__(Chunk)
        vars(other).update(vars(self), **changes)
        return other

    def _zeros(self, name: Hashable, like: Any) -> Any:
        held = self._space.get(("zeros", name))
        if held is None or held.shape[1:] != like.shape[1:] or len(held) < len(like):
            held = self._space["zeros", name] = self.kernels.empty(like.shape, like.dtype)
        held = held[: len(like)]
        held.fill(0)
        return held


class _InView:
    """What a thread holds for as long as it works on one view."""

    def __init__(self) -> None:
        self.made: dict[Hashable, Any] = {}
        self.jobs: dict[Hashable, Callable[[], None]] = {}

    def leave(self) -> None:
        for job in self.jobs.values():
            job()
        self.made.clear()
        self.jobs.clear()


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
    views: how many frames each view has, if each has an object of its own. A view is then one thread's.
    """

    def __init__(
        self, algebra: Algebra, count: int, chunk: int, kept_frames: int, views: Sequence[int] = ()
    ) -> None:
        self.algebra, self.count, self.chunk = algebra, count, chunk
        self.chunks: list[list[slice]] = []
        self.keeps: set[int] = set()
        self.has_views = len(views) > 0
        self.view_of = [view for view, frames in enumerate(views) for _ in range(frames)] or [0] * count
        of_views = [range(*ends) for ends in pairwise(accumulate(views, initial=0))]
        for member in range(algebra.team.size):
            own = share(len(views) or count, member, algebra.team.size)
            runs = of_views[own] if of_views else [range(count)[own]]
            chunks = [slice(first, min(first + chunk, run.stop)) for run in runs for first in run[::chunk]]
            room = sum(map(len, runs)) * kept_frames // max(count, 1)
            self.keeps |= {frames.start for frames in chunks if frames.stop - runs[0].start <= room}
            self.chunks.append(chunks)
        self.in_view = [_InView() for _ in self.chunks]
        self.spaces: list[dict[Hashable, Any]] = [{} for _ in self.chunks]
        self.spare: list[dict[int, Any]] = []

    def run(
        self, task: Callable[[Chunk], None], images: Blocks, columns: dict[str, int], per_view: Blocks = _NONE
    ) -> Totals:
        """Give `task` every chunk, zeros shaped like `images` and tables of so many columns.

        per_view: further images, with an entry for each view. The threads share them.
        """
        algebra, kernels = self.algebra, self.algebra.kernels
        shared = {name: kernels.xp.zeros(like.shape, like.dtype) for name, like in per_view.items()}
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
            targets, self.in_view[member] = own | shared, _InView()
            for _, of_view in groupby(self.chunks[member], lambda frames: self.view_of[frames.start]):
                for frames in of_view:
                    task(Chunk(self, member, frames, targets, sums))
                self.in_view[member].leave()
            return own

        sums = tables(buffer)
        total, *others = algebra.team.run(work)
        for name in images:
            for other in others:
                algebra.combine_into(total[name], 1.0, total[name], 1.0, other[name])
            if name not in algebra.local:
                total[name] = algebra.comm.sum(total[name])
        return Totals(total | shared, tables(kernels.to_host(buffer)))

    def only(self, frames: list[int]) -> "Sweeper":
        """Over these frames alone, in the same work space, and keeping no waves."""
        few = Sweeper(self.algebra, self.count, self.chunk, 0)
        members = len(self.chunks)
        few.chunks = [[slice(k, k + 1) for k in frames[member::members]] for member in range(members)]
        few.spaces, few.view_of, few.has_views = self.spaces, self.view_of, self.has_views
        return few

    def in_turn(self) -> Iterator[Chunk]:
        """Every chunk in order, for the calling thread and a pass that adds nothing up."""
        return (Chunk(self, 0, frames, {}, {}) for chunks in self.chunks for frames in chunks)

    def over_ranks(self, table: np.ndarray) -> list[float]:
        """Each column's sum over all ranks' frames."""
        return [float(x) for x in self.algebra.comm.sum(table.sum(0))]


_CHUNK_PIXELS = {"cpu": 1 << 18, "cuda": 1 << 25}


def chunk_frames(probe_shape: tuple[int, ...], device: str) -> int:
    """Enough frames to hide the cost of a call, and on a CPU few enough to stay in its cache."""
    return max(1, _CHUNK_PIXELS[device] // math.prod(probe_shape))
