"""What the public functions share: their ranks, their signals and their warnings."""

import signal
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from bh_solvers.errors import ResultWarning
from bh_solvers.parallel.mpi import among
from bh_solvers.report.progress import Display
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.signals import Stopped


@contextmanager
def job_for(comm: Any, progress: bool) -> Iterator[Job]:
    """A signal that a workflow has held back while it saved takes its usual course afterwards."""
    try:
        with among(comm) as ranks:
            yield Job(ranks, Display(silent=not progress or ranks.rank > 0))
    except Stopped as stopped:
        signal.raise_signal(stopped.signal)
        raise KeyboardInterrupt from None


def warn_of(texts: Iterable[str]) -> None:
    for text in texts:
        warnings.warn(text, ResultWarning, stacklevel=3)
