"""This rank's frames as amplitudes, prepared once and held in memory or in a temporary file."""

import math
import os
import tempfile
import weakref
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bh_solvers.acquisition.chains import Chained
from bh_solvers.acquisition.faulty_pixels import STUCK_FRAMES, dead_pixels, plateau, stuck_pixels
from bh_solvers.acquisition.odd_frames import odd_frames
from bh_solvers.acquisition.preprocess import Amplitudes, blank_frames, filled
from bh_solvers.acquisition.repairs import KINDS, Repairs, listed
from bh_solvers.acquisition.scan import Frames, Scan, frame_numbers, odd_references_of, parts_of
from bh_solvers.acquisition.table import notes_by_scan
from bh_solvers.errors import InputError
from bh_solvers.kernels.cpu.scratch import empty
from bh_solvers.kernels.survey import add_up
from bh_solvers.parallel.communicator import Alone, Communicator, share
from bh_solvers.parallel.threads import Team
from bh_solvers.settings import Settings

_PIXELS_AT_ONCE = 1 << 19


class _AllBlank(InputError):
    pass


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


class Part(NamedTuple):
    """What the frames of one scan showed when they were read. `Store` describes the fields.

    highest: the largest of its amplitudes.
    """

    source: Amplitudes
    counts: np.ndarray
    mean: np.ndarray
    notes: tuple[str, ...]
    repairs: Repairs
    highest: float
    ceiling: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Store:
    """As a stack, it gives any of the scan's frames. `own` are this rank's, which `amplitudes` holds.

    counts: (K,), the sum of each frame's good pixels; 0 for a dropped frame, which has no weight.
    mean: (rows, columns), the mean counts; NaN where no frame has a good pixel.
    ceiling: (rows, columns), the amplitude from which on a pixel is clipped, if any is. Several scans
        have a stack of one each.
    parts: one for each scan.
    """

    source: Frames
    own: slice
    amplitudes: np.ndarray | _Spilled
    counts: np.ndarray
    mean: np.ndarray
    notes: tuple[str, ...]
    ceiling: np.ndarray | None
    parts: tuple[Part, ...]

    @property
    def repairs(self) -> Repairs:
        """Of a single scan."""
        [part] = self.parts
        return part.repairs

    @property
    def kinds_of_repairs(self) -> tuple[str, ...]:
        return tuple(kind for kind in KINDS if any(kind in part.repairs.kinds for part in self.parts))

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
        return self.source[frames]


def prepare(scan: Scan, settings: Settings, in_memory: bool, team: Team, comm: Communicator) -> Store:
    """Read this rank's share of the frames, and repair them, a scan at a time."""
    count, *detector = scan.frames.shape
    own, numbers = share(count, comm.rank, comm.size), frame_numbers(scan)
    shape = (own.stop - own.start, *detector)
    held = empty(shape, np.float32) if in_memory else _Spilled(shape)
    if scan.table is None:
        part = _read(scan, settings, numbers, held, own, team, comm)
        return Store(part.source, own, held, part.counts, part.mean, part.notes, part.ceiling, (part,))
    parts = []
    for name, rows, each in zip(scan.table.names, scan.table.rows, parts_of(scan), strict=True):
        mine = slice(own.start - rows.start, own.stop - rows.start)
        try:
            parts.append(_read(each, settings, numbers[rows], held, mine, team, comm))
        except InputError as error:
            raise InputError(str(error) if name in str(error) else f"{name}: {error}") from error
    parts, sums = _with_common_plateau(parts), np.zeros((2, *detector))
    for part in parts:
        sums += np.count_nonzero(part.counts) * np.stack([np.nan_to_num(part.mean), np.isfinite(part.mean)])
    ceilings = None
    if any(part.ceiling is not None for part in parts):
        none = np.full(detector, np.inf, np.float32)
        ceilings = np.stack([none if part.ceiling is None else part.ceiling for part in parts])
    source, counts = Chained([part.source for part in parts]), np.concatenate([part.counts for part in parts])
    notes = notes_by_scan(scan.table.names, [part.notes for part in parts])
    return Store(source, own, held, counts, _mean(sums), notes, ceilings, tuple(parts))


def _with_common_plateau(parts: list[Part]) -> list[Part]:
    """A short exposure may reach the counter's limit too seldom to show it. It then has a longer one's."""
    limits = sorted({part.repairs.saturation for part in parts if part.repairs.saturation})

    def limited(part: Part) -> Part:
        ceilings = (part.source.ceiling(limit) for limit in limits if part.ceiling is None)
        reached = (x for x in ceilings if x is not None and (x == part.highest).any())
        return part._replace(ceiling=next(reached, part.ceiling))

    return [limited(part) for part in parts]


def _mean(sums: np.ndarray) -> np.ndarray:
    """From each pixel's counts and number of frames."""
    return np.where(sums[1] > 0, sums[0] / np.maximum(sums[1], 1), np.nan).astype(np.float32)


def _read(
    scan: Scan,
    settings: Settings,
    numbers: np.ndarray,
    held: np.ndarray | _Spilled,
    own: slice,
    team: Team,
    comm: Communicator,
) -> Part:
    """numbers: what notes call its frames. own: the frames that `held` is for, which may begin before the
    scan's and end after them."""
    source = Amplitudes(scan, remove_zingers=settings.remove_zingers)
    count, *detector = source.shape
    mine = range(max(own.start, 0), min(own.stop, count))

    def survey(first_time: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's counts, good pixels, repeats and highest amplitude; each pixel's counts and frames."""
        totals, step = np.zeros((count, 4)), max(1, _PIXELS_AT_ONCE // (detector[0] * detector[1]))

        def read(member: int) -> np.ndarray:
            sums, part = np.zeros((2, *detector)), mine[share(len(mine), member, team.size)]
            for first in part[::step]:
                last = min(first + step, part.stop)
                frames, place = slice(first, last), slice(first - own.start, last - own.start)
                amplitudes = source[frames] if first_time else source.repaired(frames, held[place])
                held[place] = amplitudes
                some, of_pixels = np.empty((last - first, 3)), np.zeros((2, *detector), np.float32)
                add_up(amplitudes, some, of_pixels)
                totals[frames, :3], totals[frames, 3] = some, amplitudes.max((1, 2))
                sums += of_pixels
            return sums

        sums = sum(team.run(read), np.zeros((2, *detector)))
        return comm.sum(totals).T, comm.sum(sums)

    (counts, pixels, repeats, highest), sums = survey(first_time=True)
    marked, zingers = comm.sum(np.array([source.marked.sum(), source.zingers.sum()], float))
    light = counts / np.maximum(pixels, 1)
    blank = blank_frames(light)
    if blank.all():
        raise _AllBlank("every frame is blank: no good pixel holds a count")
    repairs = Repairs(saturation=settings.saturation, references=odd_references_of(scan))
    if settings.repair:
        odd = odd_frames(source, scan.positions, np.where(blank, 0, light), repeats)
        fits_flux = settings.keeps_odd_exposures
        repairs = replace(repairs, frames=odd._replace(exposures=()) if fits_flux else odd)
    dropped = np.flatnonzero(blank)
    if len(dropped) or repairs.dropped:
        source.leave_out([*dropped, *repairs.dropped], None)
        (counts, _, _, highest), sums = survey(first_time=False)
    if settings.repair:
        repairs = _with_pixels(repairs, source, counts, highest, sums)
    if repairs.dead is not None:
        source.leave_out([], repairs.dead)
        (counts, _, _, highest), sums = survey(first_time=False)
    notes = {
        f"Dropped {len(dropped)} blank frames (counted from 0): {listed(numbers[dropped])}.": len(dropped),
        f"Masked {marked:.0f} pixels, over all frames, that the detector marked as bad.": marked,
        f"Masked {zingers:.0f} zingers.": zingers,
    }
    said = (*(note for note, due in notes.items() if due), *repairs.notes(numbers))
    return Part(source, counts, _mean(sums), said, repairs, highest.max(), source.ceiling(repairs.saturation))


def repairs_of(scan: Scan, settings: Settings) -> Repairs:
    """What `prepare` would repair, for a caller that holds the frames itself. A blank scan needs nothing."""
    if not settings.repair:
        return Repairs(saturation=settings.saturation, references=odd_references_of(scan))
    small = math.prod(scan.frames.shape) <= 8 * _PIXELS_AT_ONCE
    try:
        return prepare(scan, settings, small, Team(1), Alone()).repairs
    except _AllBlank:
        return Repairs(saturation=settings.saturation)


def _with_pixels(
    repairs: Repairs, source: Amplitudes, counts: np.ndarray, highest: np.ndarray, sums: np.ndarray
) -> Repairs:
    """With the dead pixels, and the plateau unless one was given. Every rank reads the same few frames."""
    total, used = np.where(sums[1] > 0, sums[0], np.nan), np.flatnonzero(counts)
    brightest = used[np.lexsort((-counts[used], -highest[used]))][
        : max(1, min(8, _PIXELS_AT_ONCE // total.size))
    ]
    dead = total == 0
    if dead.any():
        dead = dead_pixels(total, np.concatenate([source[k : k + 1] for k in brightest]))
    counted, stuck = np.stack([source.as_counted(k) for k in brightest]), np.zeros_like(dead)
    if len(used) >= STUCK_FRAMES:
        spread = used[np.linspace(0, len(used) - 1, STUCK_FRAMES).astype(int)]
        stuck = stuck_pixels(total / np.maximum(sums[1], 1), (source[k : k + 1][0] for k in spread))
    saturation = repairs.saturation or plateau(counted) or plateau(np.where(stuck, np.nan, counted))
    dead |= stuck & ~(counted[0] == saturation)
    return replace(repairs, dead=np.flatnonzero(dead) if dead.any() else None, saturation=saturation)
