"""What a command shows while it works: a live bar on a terminal or in a notebook, plain log lines elsewhere.

display = Display(silent=comm.rank > 0)
display.say("90 angles")
with display.task("angle", total=90) as update:
    update(1, "misfit 0.002")
"""

import html
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from bh_solvers.parallel.launcher import launch
from bh_solvers.quantities import format_duration

_REFRESHES = 4  # a second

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

    def task(
        self, unit: str, total: int | None, done: int = 0, stage: str = ""
    ) -> AbstractContextManager[Update]:
        """Count steps named `unit` from `done` to `total`, which is None where the end is not known."""
        line = _Line(unit, total, done, stage)
        if not self.silent and _in_a_notebook():
            return _notebook_bar(line)
        return _bar(line) if not self.silent and _on_a_screen() else self._log(line)

    @contextmanager
    def _log(self, line: "_Line") -> Iterator[Update]:
        due, held = line.began, None

        def update(done: int, detail: str) -> None:
            nonlocal due, held
            now, held = time.monotonic(), line.text(done, detail)
            if now >= due:
                self.say(held)
                # Lines thin out from one a second to one a minute, so that a day's log stays readable.
                due, held = now + min(max((now - line.began) / 10, 1), 60), None

        yield update
        if held:
            self.say(held)


class _Line:
    """What is said of a task."""

    def __init__(self, unit: str, total: int | None, done: int, stage: str) -> None:
        self.unit, self.total, self.done, self.stage, self.began = unit, total, done, stage, time.monotonic()

    def counter(self, done: int) -> str:
        return f"{self.unit} {done}" + ("" if self.total is None else f"/{self.total}")

    def times(self, done: int) -> str:
        """The time left is by the mean pace, so it needs a known end."""
        spent = time.monotonic() - self.began
        if self.total is None or not self.done < done < self.total:
            return format_duration(spent)
        left = spent * (self.total - done) / (done - self.done)
        return f"{format_duration(spent)}, {format_duration(left)} left"

    def text(self, done: int, detail: str) -> str:
        return "  ".join(
            filter(None, [self.counter(done), detail, self.times(done), self.stage and f"({self.stage})"])
        )


def _in_a_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _on_a_screen() -> bool:
    if not sys.stdout.isatty() or os.environ.get("TERM") == "dumb":
        return False
    # Open MPI and srun --unbuffered give each rank a pseudo-terminal, also when their own output is a file.
    return launch().launcher is None


@contextmanager
def _bar(line: _Line) -> Iterator[Update]:
    """Only the bar and the detail give way on a narrow terminal."""
    from rich import progress, table

    def words(name: str, **layout: Any) -> Any:
        column = table.Column(no_wrap=True, **layout)
        return progress.TextColumn(f"{{task.fields[{name}]}}", markup=False, table_column=column)

    def fields(done: int, detail: str) -> dict[str, Any]:
        counter = f"{line.stage}: " * bool(line.stage) + line.counter(done)
        return {"completed": done, "counter": counter, "detail": detail, "times": line.times(done)}

    bar = progress.BarColumn(None, table_column=table.Column(ratio=1))
    columns = words("counter"), bar, words("detail", ratio=3, overflow="ellipsis"), words("times")
    with progress.Progress(*columns, refresh_per_second=_REFRESHES, expand=True) as shown:
        task = shown.add_task("", total=line.total, **fields(line.done, ""))
        yield lambda done, detail: shown.update(task, **fields(done, detail))


@contextmanager
def _notebook_bar(line: _Line) -> Iterator[Update]:
    """HTML's own, which needs no widgets."""
    from IPython.display import display

    def content(done: int, detail: str, ended: bool = False) -> dict[str, str]:
        total, text = line.total or (ended and max(done, 1)), line.text(done, detail)
        share = f' value="{done}" max="{total}"' if total else ""
        return {
            "text/plain": text,
            "text/html": f"<progress{share}></progress> <code>{html.escape(text)}</code>",
        }

    latest, due = (line.done, ""), 0.0
    handle = display(content(*latest), raw=True, display_id=True)

    def update(done: int, detail: str) -> None:
        nonlocal latest, due
        latest = done, detail
        if time.monotonic() >= due:
            handle.update(content(*latest), raw=True)
            due = time.monotonic() + 1 / _REFRESHES

    try:
        yield update
    finally:
        handle.update(content(*latest, ended=True), raw=True)
