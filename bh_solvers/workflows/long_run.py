"""Driving a solver so that no run is lost: checkpoints at intervals, and a clean stop on a signal.

checkpoints = Checkpoints(checkpoint_path(output), identity, every_s, display, comm)
earlier = checkpoints.earlier(resume, settings.iterations)
run = Run(..., state=earlier and earlier.state)
with stop_signals() as stop:
    stopped_by = drive(run, checkpoints, stop, settings.iterations)
    ...write the result...
return 128 + stopped_by if stopped_by else 0
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.atomic import remove_leftovers
from bh_solvers.io.outputs.checkpoint import Checkpoint, Identity, load_checkpoint, save_checkpoint
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.report.progress import Display

T = TypeVar("T")


class Resumable(Protocol):
    def __iter__(self) -> Iterator[Any]:
        """One item per iteration, with the fields `iteration` and `misfit`."""

    def state(self) -> Mapping[str, np.ndarray]:
        """All that is needed to go on. Every rank calls it; rank 0's is kept."""


@dataclass
class Stop:
    """The first signal that arrived, or 0."""

    signal: int = 0


@contextmanager
def stop_signals() -> Iterator[Stop]:
    """Note Ctrl-C, SIGTERM and a lost terminal instead of dying. A later second Ctrl-C stops at once."""
    stop, first = Stop(), 0.0

    def note(number: int, frame: Any) -> None:
        nonlocal first
        if not stop.signal:
            stop.signal, first = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() > first + 0.5:
            # Sooner, it is the same key press: from the terminal, and passed on by a launcher.
            raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # not under nohup
        numbers.append(signal.SIGHUP)
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, note) for number in numbers if in_main}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def on_first_rank(comm: Communicator, work: Callable[[], T]) -> T:
    """Do `work` on rank 0 while the others wait. Every rank gets its value, or its InputError."""
    outcome: Any = None
    if comm.rank == 0:
        try:
            outcome = work()
        except InputError as error:
            outcome = error
    outcome = comm.gather(outcome)[0]
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


@dataclass
class Checkpoints:
    """Where and how often a run is saved. Every rank makes the same calls; rank 0 writes.

    iteration: how far the run is. saved: the iteration that `path` holds of this run, if any.
    """

    path: Path
    identity: Identity
    every_s: float
    display: Display
    comm: Communicator
    iteration: int = 0
    saved: int | None = None

    def earlier(self, resume: bool, iterations: int | None) -> Checkpoint | None:
        """The checkpoint to go on from. With none, `resume` starts afresh, so one job script serves both."""
        if not resume:
            return None
        if not on_first_rank(self.comm, self.path.exists):
            self.display.say(f"There is no checkpoint {self.path}: starting from the beginning.")
            return None
        checkpoint = load_checkpoint(self.path, self.identity, iterations)
        self.iteration = self.saved = checkpoint.iteration
        self.display.say(f"Resuming after iteration {self.iteration}, from {self.path}.")
        return checkpoint

    @property
    def is_current(self) -> bool:
        return self.saved == self.iteration

    @contextmanager
    def as_fallback(self) -> Iterator[None]:
        """Around the writing of the outputs: if that fails, say where the run is kept."""
        try:
            yield
        except InputError as error:
            kept = f". The run is kept in {self.path}: repeat the command with --resume" * self.is_current
            raise InputError(f"{error}{kept}") from error

    def save(self, run: Resumable) -> None:
        """A checkpoint that cannot be written is a warning: the disk may have room again by the end."""
        if self.is_current:
            return
        checkpoint = Checkpoint(run.state(), self.iteration)

        def write() -> None:
            remove_leftovers(self.path)
            save_checkpoint(self.path, checkpoint, self.identity)

        try:
            on_first_rank(self.comm, write)
            self.saved = self.iteration
        except InputError as error:
            self.display.say(f"Warning: no checkpoint at iteration {self.iteration}: {error}")


def drive(run: Resumable, checkpoints: Checkpoints, stop: Stop, iterations: int | None) -> int:
    """Iterate with progress and checkpoints. Returns 0, or the signal on which it saved and stopped."""
    last = time.monotonic()
    with checkpoints.display.task("iteration", iterations, checkpoints.iteration) as update:
        for progress in run:
            checkpoints.iteration = progress.iteration
            update(progress.iteration, f"misfit {progress.misfit:.4g}")
            # Signals and clocks differ between ranks, so all act on what any of them sees.
            views = checkpoints.comm.gather((stop.signal, time.monotonic() - last >= checkpoints.every_s))
            stopped_by, due = map(max, zip(*views, strict=True))
            if progress.iteration == iterations:
                continue
            if stopped_by or due:
                checkpoints.save(run)
                last = time.monotonic()
            if stopped_by:
                return stopped_by
    return 0
