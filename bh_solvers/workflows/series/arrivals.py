"""Which scans of a series the beamline has completed."""

import fcntl
import glob
import os
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.ordering import natural_key
from bh_solvers.io.series_input import find_scans
from bh_solvers.io.tables.columns import checked_angles, read_angles
from bh_solvers.scan.scan import counts_of

POLL_S = 0.5
QUIET_S = 2.0
"""Without a change, before a scan is looked into."""
GIVE_UP_S = 60.0
"""Without a change, before a scan that looks unfinished is taken as it is, once a later one is complete."""


class Ready(NamedTuple):
    """The complete scans, their angles unless they store them, and whether no more are to come.

    state: it differs whenever one of them does.
    """

    paths: list[Path]
    angles: Any
    all_there: bool
    state: tuple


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
    """One rank's view of the folder. ours: files that are outputs, though a pattern may match them."""

    def __init__(
        self, patterns: list[str], angles: Any, geometry: dict[str, Any], ours: Sequence[Path]
    ) -> None:
        self._patterns, self._angles, self._geometry = patterns, angles, geometry
        self._ours = {path.absolute() for path in ours}
        self._changed: dict[Path, tuple[tuple, float]] = {}
        self._frames: dict[tuple[Path, tuple], int] = {}
        self._planned = len(self._table(()))

    def look(self) -> Ready:
        found = {Path(name) for pattern in self._patterns for name in glob.glob(pattern)}  # noqa: PTH207
        paths = sorted((path for path in found if path.absolute() not in self._ours), key=natural_key)
        ages, written = {path: self._quiet_for(path) for path in paths}, _open_for_writing()
        closed = [path for path in paths if ages[path] >= QUIET_S and not _is_being_written(path, written)]
        frames = {path: self._whole_frames(path) for path in closed}
        usual = sorted(frames.values())[len(frames) // 2] if frames else 0
        complete = [path for path in closed if frames[path] >= max(usual, 1)]
        passed = paths[: paths.index(complete[-1])] if complete else []
        ready = [p for p in closed if p in complete or (p in passed and ages[p] >= GIVE_UP_S)]
        ready, angles = self._with_angles(ready, paths)
        all_there = len(ready) == self._planned == len(self._table(())) > 0
        return Ready(ready, angles, all_there, tuple((path, self._changed[path][0]) for path in ready))

    def _quiet_for(self, path: Path) -> float:
        """By this machine's clock, which a file server's need not agree with."""
        state: tuple = ()
        with suppress(OSError):
            state = tuple((s.st_size, s.st_mtime_ns) for s in map(Path.stat, _files_of(path)))
        if path not in self._changed or self._changed[path][0] != state:
            self._changed[path] = state, time.monotonic()
        return time.monotonic() - self._changed[path][1]

    def _whole_frames(self, path: Path) -> int:
        """0 if it cannot be read yet, or if its last frame is still the zeros that room was made with."""
        key = path, self._changed[path][0]
        if not self._frames.get(key):
            self._frames[key] = 0
            with suppress(Exception):
                series = find_scans([path], None if self._angles is None else [0.0], **self._geometry)
                frames = series.examine(len(series) - 1).scan.frames
                if np.nansum(counts_of(frames[frames.shape[0] - 1 :])) > 0:
                    self._frames[key] = frames.shape[0]
        return self._frames[key]

    def _with_angles(self, ready: list[Path], paths: list[Path]) -> tuple[list[Path], Any]:
        """Those that have an angle. A table that names no files gives its rows to scans in unbroken order."""
        if self._angles is None:
            return ready, None
        count = next((i for i, path in enumerate(paths) if path not in ready), len(paths))
        numbers = [int((re.findall(r"\d+", path.stem) or [i])[-1]) for i, path in enumerate(paths[:count])]
        steps = np.diff(numbers)
        unbroken = 1 + int(np.argmax(np.r_[steps > min(steps[steps > 0], default=1), True])) if count else 0
        for some in (ready, ready[:-1]):  # The table's last line may be still to come.
            if len(some) > 1 and len(found := self._table([path.name for path in some])) == len(some) < len(
                self._table(())
            ):
                return some, found
        taken = paths[: min(unbroken, len(self._table(())))]
        return taken, self._table([path.name for path in taken])[: len(taken)]

    def _table(self, names: Sequence[str]) -> np.ndarray:
        """Empty while it cannot be read."""
        if self._angles is None:
            return np.zeros(0)
        if not isinstance(self._angles, str | os.PathLike):
            return checked_angles(self._angles, "angles")
        with suppress(InputError):
            return read_angles(self._angles, names)
        return np.zeros(0)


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
