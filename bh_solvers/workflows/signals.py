"""Stopping in good order on Ctrl-C, SIGTERM or a lost terminal."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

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
def stop_signals() -> Iterator[Stop]:
    """Note the signals instead of dying. A later second Ctrl-C stops at once."""
    stop, numbers = Stop(), [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # not under nohup
        numbers.append(signal.SIGHUP)
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, stop.note) for number in numbers if in_main}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
