"""This rank's frames as amplitudes, prepared once and held in memory or in a temporary file."""

import os
import tempfile
import weakref
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.kernels.cpu.scratch import empty
from bh_solvers.parallel.communicator import Communicator, share
from bh_solvers.parallel.threads import Team
from bh_solvers.scan.preprocess import Amplitudes, blank_frames, filled
from bh_solvers.scan.scan import Scan

_PIXELS_AT_ONCE = 1 << 19


class _Spilled:
    """A float32 stack in a nameless file. It is read, not mapped, so that it never counts as resident."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self._frame_bytes = shape, 4 * shape[1] * shape[2]
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __getitem__(self, frames: slice, /) -> np.ndarray:
        indices = range(self.shape[0])[frames]
        out = np.empty((len(indices), *self.shape[1:]), np.float32)
        for k, frame in zip(indices, out, strict=True):
            os.preadv(self._file.fileno(), [frame.data], k * self._frame_bytes)
        return out

    def __setitem__(self, frames: slice, values: np.ndarray) -> None:
        rest, offset = np.ascontiguousarray(values).data.cast("B"), frames.start * self._frame_bytes
        try:
            while rest:
                written = os.pwrite(self._file.fileno(), rest, offset)
                rest, offset = rest[written:], offset + written
        except OSError as error:
            raise InputError(
                f"the frames fit neither in memory nor in {tempfile.gettempdir()} ({error.strerror}): "
                "raise --memory, or set TMPDIR to a larger disk"
            ) from error


@dataclass(frozen=True, eq=False)
class Store:
    """As a stack, it gives any of the scan's frames. `own` are this rank's, which `amplitudes` holds.

    counts: (K,), the sum of each frame's good pixels; 0 for a blank frame, which has no weight.
    mean: (rows, columns), the mean counts; NaN where no frame has a good pixel.
    """

    source: Amplitudes
    own: slice
    amplitudes: np.ndarray | _Spilled
    counts: np.ndarray
    mean: np.ndarray
    notes: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @cached_property
    def filled_mean(self) -> np.ndarray:
        """Without NaN."""
        return filled(self.mean)

    def __getitem__(self, frames: slice, /) -> np.ndarray:
        start, stop, step = frames.indices(self.shape[0])
        if self.own.start <= start and stop <= self.own.stop and step == 1:
            return self.amplitudes[start - self.own.start : stop - self.own.start]
        return np.where(self.counts[frames, None, None] > 0, self.source[frames], np.float32(-1))


def prepare(scan: Scan, remove_zingers: bool, in_memory: bool, team: Team, comm: Communicator) -> Store:
    """Read this rank's share of the frames."""
    source = Amplitudes(scan, remove_zingers=remove_zingers)
    count, *detector = source.shape
    own = share(count, comm.rank, comm.size)
    shape = (own.stop - own.start, *detector)
    held = empty(shape, np.float32) if in_memory else _Spilled(shape)
    totals, step = np.zeros((count, 2)), max(1, _PIXELS_AT_ONCE // (detector[0] * detector[1]))

    def read(member: int) -> np.ndarray:
        sums, part = np.zeros((2, *detector)), range(shape[0])[share(shape[0], member, team.size)]
        for first in part[::step]:
            last = min(first + step, part.stop)
            frames = slice(own.start + first, own.start + last)
            held[first:last] = amplitudes = source[frames]
            for i, images in enumerate(_counts_and_weights(amplitudes)):
                totals[frames, i] = images.sum((1, 2), dtype=np.float64)
                sums[i] += images.sum(0) if len(images) > 1 else images[0]
        return sums

    sums = sum(team.run(read), np.zeros((2, *detector)))
    counts, pixels = comm.sum(totals).T
    blank = blank_frames(counts / np.maximum(pixels, 1))
    if blank.all():
        raise InputError("every frame is blank: no good pixel holds a count")
    for k in np.flatnonzero(blank[own]):
        sums -= np.concatenate(_counts_and_weights(held[k : k + 1]))
        held[k : k + 1] = np.full((1, *detector), -1, np.float32)
    sums = comm.sum(sums)
    mean = np.where(sums[1] > 0, np.maximum(sums[0], 0) / np.maximum(sums[1], 1), np.nan).astype(np.float32)
    marked, zingers = comm.sum(np.array([source.marked.sum(), source.zingers.sum()], float))
    dropped = np.flatnonzero(blank)
    notes = {
        f"Dropped {len(dropped)} blank frames (counted from 0): {_listed(dropped)}.": len(dropped),
        f"Masked {marked:.0f} pixels, over all frames, that the detector marked as bad.": marked,
        f"Masked {zingers:.0f} zingers.": zingers,
    }
    return Store(
        source, own, held, np.where(blank, 0, counts), mean, tuple(n for n, due in notes.items() if due)
    )


def _counts_and_weights(amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.square(np.maximum(amplitudes, 0)), (amplitudes >= 0).astype(np.float32)


def _listed(numbers: np.ndarray) -> str:
    return ", ".join(map(str, numbers[:12])) + (", …" if len(numbers) > 12 else "")
