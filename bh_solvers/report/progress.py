"""What a command shows while it works: a live bar on a terminal, plain log lines anywhere else.

display = Display(silent=comm.rank > 0)
display.say("90 angles")
with display.task("angle", total=90) as update:
    update(1, "misfit 0.002")
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from bh_solvers.parallel.launcher import launch
from bh_solvers.quantities import format_duration

Update = Callable[[int, str], None]
"""Takes the count of steps done and a few words on the latest."""


class Display:
    """All text is shown as it is, never read as markup."""

    def __init__(self, *, silent: bool = False) -> None:
        self.silent = silent

    def say(self, text: str) -> None:
        """One line that stays, also while a task is shown."""
        if self.silent:
            return
        try:
            print(text, flush=True)
        except OSError:
            # A closed pipe or a log on a full disk must not end the run, now or at the last flush.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def task(self, unit: str, total: int | None, done: int = 0) -> AbstractContextManager[Update]:
        """Count steps named `unit` from `done` to `total`, which is None where the end is not known."""
        live = not self.silent and _on_a_screen()
        return _bar(unit, total, done) if live else self._log(unit, total)

    @contextmanager
    def _log(self, unit: str, total: int | None) -> Iterator[Update]:
        began = time.monotonic()
        due, held = began, None

        def update(done: int, detail: str) -> None:
            nonlocal due, held
            now = time.monotonic()
            count = f"{done}" if total is None else f"{done}/{total}"
            held = f"{unit} {count}  {detail}  {format_duration(now - began)}"
            if now >= due:
                self.say(held)
                # Lines thin out from one a second to one a minute, so that a day's log stays readable.
                due, held = now + min(max((now - began) / 10, 1), 60), None

        yield update
        if held:
            self.say(held)


def _on_a_screen() -> bool:
    if not sys.stdout.isatty() or os.environ.get("TERM") == "dumb":
        return False
    # Open MPI and srun --unbuffered give each rank a pseudo-terminal, also when their own output is a file.
    return launch().launcher is None


@contextmanager
def _bar(unit: str, total: int | None, done: int) -> Iterator[Update]:
    from rich import progress

    count = "{task.description} {task.completed}" + ("" if total is None else "/{task.total}")
    columns = [
        progress.TextColumn(count, markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[detail]}", markup=False),
        progress.TimeElapsedColumn(),
    ]
    if total is not None:
        columns += [progress.TimeRemainingColumn(), progress.TextColumn("left")]
    with progress.Progress(*columns, refresh_per_second=4) as bar:
        task = bar.add_task(unit, total=total, completed=done, detail="")
        yield lambda done, detail: bar.update(task, completed=done, detail=detail)
