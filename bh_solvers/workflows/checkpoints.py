"""Driving a run so that none of it is lost: checkpoints at intervals, and at once on a signal."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.loop import Loop, Progress
from bh_solvers.io.outputs.atomic import remove_leftovers
from bh_solvers.io.outputs.checkpoint import Checkpoint, Identity, load_checkpoint, save_checkpoint
from bh_solvers.report.progress import Display
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.live import LivePicture
from bh_solvers.workflows.signals import Stop

_SHARE = 0.05  # of a run's time, at most
_SHORTEST_S = 60.0  # between checkpoints: so little work is not worth saving
_BYTES_PER_S = 1e9  # a fast disk or a fair share of a cluster's, until a checkpoint has been timed


class Schedule:
    """When the next checkpoint is due: every_s after the last, or if that is None as often as is cheap.

    Cheap means that those so far, the next one and the one at the run's end take at most 5% of the time
    since the run began. Each is expected to take as long as the last did.
    """

    def __init__(self, every_s: float | None, clock: Callable[[], float] = time.monotonic) -> None:
        self._every_s, self._clock = every_s, clock
        self._began = self._last = clock()
        self._spent = self._cost = 0.0

    def expect(self, size: int) -> None:
        """The iterations begin, and a checkpoint of theirs has so many bytes."""
        self._last, self._cost = self._clock(), size / _BYTES_PER_S

    @property
    def due(self) -> bool:
        now = self._clock()
        if self._every_s is not None:
            return now - self._last >= self._every_s
        is_cheap = self._spent + 2 * self._cost <= _SHARE * (now - self._began + 2 * self._cost)
        return is_cheap and now - self._last >= _SHORTEST_S

    @contextmanager
    def saving(self) -> Iterator[None]:
        began = self._clock()
        yield
        self._last = self._clock()
        self._cost = self._last - began
        self._spent += self._cost


class Checkpoints:
    """Where and how often a run's snapshots are saved. Every rank makes the same calls; rank 0 writes.

    saved: the iteration that `path` holds of this run, if any.
    """

    stage = "reconstruction"

    def __init__(self, path: Path, identity: Identity, every_s: float | None, job: Job) -> None:
        self.path, self.identity, self.job, self.schedule = path, identity, job, Schedule(every_s)
        self.saved: int | None = None

    def earlier(self, resume: bool, iterations: int | None) -> Checkpoint | None:
        """The checkpoint to go on from. With none, `resume` starts afresh, so one job script serves both."""
        if not resume:
            return None
        if not self.job.on_first_rank(self.path.exists):
            self.job.display.say(f"There is no checkpoint {self.path}: starting from the beginning.")
            return None
        checkpoint = load_checkpoint(self.path, self.identity, iterations)
        self.saved = checkpoint.iteration
        self.job.display.say(f"Resuming after iteration {self.saved}, from {self.path}.")
        return checkpoint

    @contextmanager
    def as_fallback(self, iteration: int) -> Iterator[None]:
        """Around the writing of the outputs: if that fails, say where the run is kept."""
        try:
            yield
        except InputError as error:
            kept = f". The run is kept in {self.path}: repeat the command with --resume"
            raise InputError(f"{error}{kept * (self.saved == iteration)}") from error

    def save(self, snapshot: Any) -> None:
        """A checkpoint that cannot be written is a warning: the disk may have room again by the end."""
        if self.saved == snapshot.iteration:
            return
        try:
            self._save_together(snapshot)
            self.saved = snapshot.iteration
        except InputError as error:
            self.job.display.say(f"Warning: no checkpoint at iteration {snapshot.iteration}: {error}")

    def rescue(self, snapshot: Any) -> None:
        """`save` without a word to the other ranks, which are in the middle of an iteration."""
        if self.job.comm.rank == 0 and self.saved != snapshot.iteration:
            self._write(snapshot)

    def size(self, snapshot: Any) -> int:
        """In bytes, of all ranks together. Every rank must call it."""
        return sum(np.asarray(array).nbytes for array in snapshot.state().values())

    def _state(self, snapshot: Any) -> Mapping[str, np.ndarray]:
        return snapshot.state()

    def _save_together(self, snapshot: Any) -> None:
        self.job.on_first_rank(self._write, snapshot)

    def _write(self, snapshot: Any) -> None:
        remove_leftovers(self.path)
        save_checkpoint(self.path, Checkpoint(self._state(snapshot), snapshot.iteration), self.identity)


def shown(run: Loop, display: Display, stage: str = "reconstruction") -> Iterator[Progress]:
    """The run's iterations, with a progress line."""
    with display.task("iteration", run.settings.iterations, len(run.history) - 1, stage) as update:
        for progress in run:
            update(progress.iteration, f"misfit {progress.misfit:.4g}")
            yield progress


def drive(
    run: Any,
    checkpoints: Checkpoints,
    stop: Stop,
    live: LivePicture,
    figure: Callable[[Any], Any],
    also_rescue: Callable[[Any, int], None] | None = None,
) -> int:
    """Iterate to the end or to a signal, and save. Returns that signal, or 0.

    run: a `Loop` with a `snapshot()`. figure(snapshot): the picture so far; every rank calls it.
    also_rescue(snapshot, signal): what else to write in a hurry.
    """

    def rescue(snapshot: Any, number: int) -> None:
        with suppress(InputError):  # The orderly stop that follows reports it.
            checkpoints.rescue(snapshot)
            if also_rescue:
                also_rescue(snapshot, number)

    job, schedule, stopped_by = checkpoints.job, checkpoints.schedule, 0
    iterations, snapshot = shown(run, job.display, checkpoints.stage), run.snapshot()
    schedule.expect(checkpoints.size(snapshot))
    while not stopped_by:
        snapshot = run.for_rescue(snapshot)
        with stop.rescuing(partial(rescue, snapshot)):
            has_ended = next(iterations, None) is None
        snapshot = run.snapshot()
        if has_ended:
            break
        # Signals and clocks differ between ranks, so all act on what any of them sees.
        views = job.comm.gather((stop.signal, schedule.due, live.due and job.comm.rank == 0))
        if snapshot.iteration != run.settings.iterations:
            stopped_by, due, redraw = map(max, zip(*views, strict=True))
            if due:
                with schedule.saving():
                    checkpoints.save(snapshot)
            if redraw and not stopped_by:
                live.draw(partial(figure, snapshot))
    iterations.close()  # type: ignore[attr-defined]
    checkpoints.save(snapshot)
    return stopped_by
