"""Which scans of a series the beamline has completed."""

import fcntl
import glob
import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.acquisition.scan import counts_of
from bh_solvers.errors import InputError
from bh_solvers.io.options import parse_options
from bh_solvers.io.ordering import natural_key
from bh_solvers.io.recognition import split_location
from bh_solvers.io.series_input import SeriesInput, find_scans, unread
from bh_solvers.quantities import listed
from bh_solvers.workflows.series.schedule import Schedule, schedule

POLL_S = 0.5
QUIET_S = 2.0
"""Without a change, before a scan is looked into."""
GIVE_UP_S = 60.0
"""Without a change, before a scan that looks unfinished is taken as it is, once a later one is complete."""
_REVISITED = 200  # complete scans that one look checks for a change


class Ready(NamedTuple):
    """The complete scans, their angles unless they store them, and whether no more are to come.

    stamps: of each scan; it differs whenever the scan does. gaps: what is left out or in doubt, and why.
    """

    paths: list[Path]
    angles: list[float] | None
    stamps: list[tuple]
    all_there: bool = False
    gaps: tuple[str, ...] = ()

    @property
    def state(self) -> tuple:
        return self[:3]


@dataclass
class _Seen:
    """stamp: its files' sizes and times. since: when that last changed, by this machine's clock.

    frames: 0 until it can be read whole. fault: why not. taken: it has been ready once, and so stays.
    """

    stamp: tuple
    since: float
    key: Any
    scans: SeriesInput | None = None
    frames: int = 0
    fault: str = ""
    closed: bool = False
    taken: tuple | None = None


def pattern_for(inputs: Sequence[Path]) -> list[str]:
    """Quoted patterns as they are. Names that a shell has expanded stand for all with other numbers."""
    patterns = [str(path) for path in inputs if not path.exists() and glob.has_magic(str(path))]
    names = [re.split(r"(\d+)", str(path)) for path in inputs if str(path) not in patterns]
    for parts in names:
        like = [other for other in names if other[::2] == parts[::2]]
        last = max(
            (
                i
                for i in range(1, len(parts), 2)
                if not re.fullmatch(r".*\.[a-z]*", parts[i - 1], re.I | re.S)
            ),
            default=0,
        )
        varies = {i for i in range(1, len(parts), 2) if len({other[i] for other in like}) > 1} or {last}
        patterns.append(
            "".join("[0-9]*" if i % 2 and i in varies else glob.escape(x) for i, x in enumerate(parts))
        )
    return list(dict.fromkeys(patterns))


class Watcher:
    """One rank's view of the folder. ours: files that are outputs, though a pattern may match them.

    growing: the table of angles may be still to come. find: gives the scans in a file.
    """

    def __init__(
        self, patterns: list[str], angles: Any, geometry: dict[str, Any], ours: Sequence[Path],
        growing: bool = False, find: Callable[..., SeriesInput] = find_scans,
    ) -> None:  # fmt: skip
        self._patterns, self._angles, self._geometry, self._growing = patterns, angles, geometry, growing
        self._find = find
        self._ours = {path.absolute() for path in ours}
        self._seen: dict[Path, _Seen] = {}
        self._looks, self._schedule, self._typo, self._changed = 0, Schedule(), "", 0.0
        self._scheduled: tuple = ()
        for location in (geometry.get(name) for name in ("dark", "flat", "mask", "positions")):
            if isinstance(location, str | os.PathLike) and not str(location).startswith("::"):
                path = split_location(str(location))[0]
                if not (path.exists() or glob.glob(str(location))):  # noqa: PTH207
                    raise InputError(f"{path} does not exist")
        parse_options(geometry)

    def look(self, final: bool = False) -> Ready:
        """Raises InputError where waiting cannot help. final: no more scans will come."""
        seen = self._update()
        ages = {path: time.monotonic() - each.since for path, each in seen.items()}
        self._refuse_the_unreadable(ages)
        counts = sorted(each.frames for each in seen.values() if each.closed)
        usual = max(counts[len(counts) // 2], 1) if counts else 1
        complete = [path for path, each in seen.items() if each.closed and each.frames >= usual]
        last = seen[complete[-1]].key if complete else None
        overdue = {p for p, each in seen.items() if last and each.key < last and ages[p] >= GIVE_UP_S}
        usable = {*complete, *(path for path in overdue if seen[path].closed)}
        plan = self._plan(list(seen), final)
        for path in usable:
            if path in plan.angles or (self._angles is None and seen[path].scans):
                seen[path].taken = seen[path].stamp
        ready = [p for p, each in seen.items() if each.taken and (self._angles is None or p in plan.angles)]
        gaps = [*plan.gaps, *filter(None, [self._typo])]
        if short := [path for path, each in seen.items() if path not in usable and not each.taken]:
            fault = seen[short[0]].fault or f"{seen[short[0]].frames} of {usual} frames"
            gaps.append(f"not complete: {listed([path.name for path in short])} ({fault})")
        # Where the table is used up but for what has stayed broken, nothing more will come.
        waited = len(seen) >= plan.rows > 0 and min(ages.values()) >= GIVE_UP_S
        return Ready(
            ready,
            None if self._angles is None else [plan.angles[path] for path in ready],
            [seen[path].taken or () for path in ready],
            len(ready) >= plan.rows > 0 or waited,
            tuple(gaps),
        )

    def series(self, ready: Ready) -> SeriesInput:
        """Without opening a file: a scan that has been moved away stays in it."""
        files = [self._seen[path].scans or unread(path, self._geometry) for path in ready.paths]
        return SeriesInput.joined(files, None if ready.angles is None else np.array(ready.angles))

    def _update(self) -> dict[Path, _Seen]:
        """In natural order."""
        found = {Path(name) for pattern in self._patterns for name in glob.glob(pattern)}  # noqa: PTH207
        for path in found - self._seen.keys():
            if path.absolute() not in self._ours:
                self._seen[path] = _Seen((), time.monotonic(), natural_key(path))
        kept = ((path, each) for path, each in self._seen.items() if each.taken or path in found)
        self._seen, self._looks = dict(sorted(kept, key=lambda item: item[1].key)), self._looks + 1
        period, written = 1 + len(self._seen) // _REVISITED, cache(_open_for_writing)
        for place, (path, each) in enumerate(self._seen.items()):
            if path in found and not (each.taken == each.stamp and (place + self._looks) % period):
                self._look_into(path, each, written)
        return self._seen

    def _look_into(self, path: Path, seen: _Seen, written: Callable[[], set[str]]) -> None:
        if (stamp := _stamp(path)) != seen.stamp:
            seen.stamp, seen.since, seen.frames, seen.closed = stamp, time.monotonic(), 0, False
        if seen.taken == stamp:
            return
        seen.closed = time.monotonic() - seen.since >= QUIET_S and not _is_being_written(path, written())
        if not seen.closed:
            seen.fault = "it is being written"
        elif not seen.frames:
            try:
                scans = self._find([path], None if self._angles is None else [0.0], **self._geometry)
                frames = scans.examine(len(scans) - 1).scan.frames
                # A writer may make room for all frames first.
                is_whole = np.nansum(counts_of(frames[frames.shape[0] - 1 :])) > 0
                seen.scans, seen.frames = scans.with_options(), frames.shape[0] if is_whole else 0
                seen.fault = "" if is_whole else "its last frame is empty"
            except Exception as error:  # Whatever a half-written file raises.
                seen.fault = str(error)

    def _refuse_the_unreadable(self, ages: dict[Path, float]) -> None:
        """One scan may be half written. If several cannot be read, and none can, waiting will not help."""
        failing = [path for path, each in self._seen.items() if each.closed]
        is_hopeless = len(failing) > 1 or any(ages[path] >= GIVE_UP_S for path in failing)
        if is_hopeless and not any(each.scans for each in self._seen.values()):
            raise InputError(self._seen[failing[0]].fault)

    def _plan(self, paths: list[Path], final: bool) -> Schedule:
        """A table that has been read once outlives a typo: the beamtime goes on."""
        if self._angles is None:
            return self._schedule
        is_file = isinstance(self._angles, str | os.PathLike)
        stamp = _stamp(Path(self._angles)) if is_file else ()
        if self._scheduled != (stamp, paths, final):
            self._scheduled, self._typo, self._changed = (stamp, paths, final), "", time.monotonic()
            try:
                self._schedule = schedule(self._angles, paths, final=final)
            except InputError as error:
                self._typo = str(error)
        if self._typo and not self._schedule.rows:
            is_to_come = self._growing and not any(each.frames for each in self._seen.values())
            is_settled = not stamp or time.monotonic() - self._changed >= QUIET_S
            if final or (is_settled and not is_to_come):
                raise InputError(self._typo)
        return self._schedule


def _stamp(path: Path) -> tuple:
    with suppress(OSError):
        return tuple((each.st_size, each.st_mtime_ns) for each in map(Path.stat, _files_of(path)))
    return ()


def _files_of(path: Path) -> list[Path]:
    return sorted(path.iterdir()) if path.is_dir() else [path]


def _open_for_writing() -> set[str]:
    """The files that this machine's processes hold open to write, as far as Linux tells."""
    found = set()
    for link in Path("/proc").glob("[0-9]*/fd/*"):
        with suppress(OSError):
            if link.lstat().st_mode & 0o200:
                found.add(str(link.readlink()))
    return found


def _is_being_written(path: Path, written: set[str]) -> bool:
    """HDF5 locks a file that it writes, which tells also of another machine's where locks are shared."""
    try:
        for file in _files_of(path):
            if str(file.resolve()) in written:
                return True
        if path.is_file():
            with path.open("rb") as opened:
                fcntl.flock(opened, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (BlockingIOError, FileNotFoundError):
        return True
    except OSError:
        pass  # There are no locks here.
    return False
