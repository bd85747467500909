"""Who runs a workflow: the ranks, and how they speak to the user."""

import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.atomic import sibling, trial_file
from bh_solvers.io.outputs.claims import Outputs, claimed
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.report.progress import Display
from bh_solvers.workflows.signals import tidying_up

T = TypeVar("T")

_WRITTEN_BY_ALL = ("series", "volume")


@dataclass(frozen=True)
class Job:
    """strict: frames that contradict the geometry stop the job, as they do a command. Else it is a warning.
    inputs: files that the caller has read for the job, such as its settings.
    """

    comm: Communicator
    display: Display
    strict: bool = False
    inputs: tuple[Path, ...] = ()

    def on_first_rank(self, work: Callable[..., T], *arguments: Any) -> T:
        """Do the work on rank 0 while the others wait. Every rank gets its value, or its InputError."""
        outcome: Any = None
        if self.comm.rank == 0:
            try:
                outcome = work(*arguments)
            except InputError as error:
                outcome = error
        outcome = self.comm.gather(outcome)[0]
        if isinstance(outcome, InputError):
            raise outcome
        return outcome

    @contextmanager
    def claiming(self, outputs: Outputs, inputs: Iterable[Path], *, overwrite: bool) -> Iterator[None]:
        """Rank 0 holds the outputs, if there are any, for all."""
        with ExitStack() as held:
            if outputs:
                held.enter_context(tidying_up(with_status=self.strict))
                self.on_first_rank(
                    held.enter_context, claimed(outputs, [*inputs, *self.inputs], overwrite=overwrite)
                )
            for path, kind in outputs.items():
                if kind in _WRITTEN_BY_ALL and self.comm.size > 1:
                    self._require_shared_folder(path)
            yield

    def _require_shared_folder(self, path: Path) -> None:
        with ExitStack() as held:
            name = self.on_first_rank(held.enter_context, trial_file(path))
            hosts = self.comm.gather(None if sibling(path, name).exists() else socket.gethostname())
        if host := next(filter(None, hosts), None):
            raise InputError(
                f"cannot write {path}: rank {hosts.index(host)} on {host} does not see the same folder as "
                "rank 0. Write to a file system that all hosts share"
            )

    def report(self, summary: str, warnings: Iterable[str], written: Iterable[Path]) -> None:
        """How every workflow ends."""
        self.display.say(summary)
        for warning in warnings:
            self.display.say(f"Warning: {warning}")
        if names := ", ".join(map(str, written)):
            self.display.say(f"Wrote {names}.")
