"""Stopping in good order on Ctrl-C, SIGTERM or a lost terminal."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bh_solvers.io.outputs.atomic import discard, unfinished

_SAME_KEY_PRESS = 0.5  # seconds within which a Ctrl-C comes from the terminal and again from a launcher


class Stopped(Exception):
    """A signal has ended the work, and what there was is saved. It is raised on every rank."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.signal = number


def stopped_by(number: int) -> str:
    return f"Stopped by {signal.Signals(number).name}"


class Stop:
    """signal: the first that arrived, or 0."""

    def __init__(self) -> None:
        self.signal, self._when = 0, 0.0
        self._rescue: Callable[[int], None] | None = None

    @contextmanager
    def rescuing(self, rescue: Callable[[int], None]) -> Iterator[None]:
        """A signal calls rescue(signal) in the middle of the block, which then goes on.

        Open MPI kills its ranks a second after its SIGTERM, and an iteration may take far longer.
        """
        self._rescue = rescue
        try:
            self._rescue_if_due()
            yield
        finally:
            self._rescue = None

    def note(self, number: int, frame: Any) -> None:
        if not self.signal:
            self.signal, self._when = number, time.monotonic()
            self._rescue_if_due()
        elif number == signal.SIGINT and time.monotonic() > self._when + _SAME_KEY_PRESS:
            raise KeyboardInterrupt

    def _rescue_if_due(self) -> None:
        if self.signal and (rescue := self._rescue):
            self._rescue = None
            rescue(self.signal)


@contextmanager
def tidying_up(*, with_status: bool) -> Iterator[None]:
    """A signal that ends the process in the block first deletes its partial files and its locks.

    with_status: it then exits with 128 + N, as a command does. Else the signal takes its usual course.
    """

    def end(number: int, frame: Any) -> None:
        for path in list(unfinished):
            discard(path)
        if with_status:
            os._exit(128 + number)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    deadly = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL]
    with _handled(deadly, end):
        yield


@contextmanager
def stop_signals() -> Iterator[Stop]:
    """Note the signals instead of dying. A later second Ctrl-C stops at once."""
    stop, numbers = Stop(), [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # not under nohup
        numbers.append(signal.SIGHUP)
    with _handled(numbers, stop.note):
        yield stop


@contextmanager
def _handled(numbers: list[signal.Signals], handler: Callable[[int, Any], None]) -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if in_main}
    try:
        yield
    finally:
        for number, former in before.items():
            signal.signal(number, former)
