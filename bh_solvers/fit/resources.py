"""Threads, memory and a GPU for each of the ranks that share a machine, and for a rank's angles."""

from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.fit.memory import PROGRAM, SHARE_OF_FREE, available_memory, plan
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.devices import take_gpu
from bh_solvers.parallel.node import node_share
from bh_solvers.settings import Settings

_SLACK = 1.1  # for an angle whose object is a little larger than the planned one's


def with_node_share(settings: Settings, comm: Communicator) -> Settings:
    """The settings with this rank's threads and memory where none were asked for. Every rank must call it.

    With `device="cuda"` it also makes one of the visible GPUs, taken in turn, the calling thread's.
    """
    free, node = available_memory(), node_share(comm)
    if settings.device == "cuda" and node.ranks > 1:
        take_gpu(node.index)
    return replace(
        settings,
        threads=settings.threads or node.threads,
        memory=settings.memory or max(1, int(SHARE_OF_FREE * free / node.ranks)),
    )


def angles_that_fit(scan: Scan, settings: Settings, probe: np.ndarray | None) -> int:
    """How many runs like this one the budget holds at once, each in the least memory that will do."""
    one = plan(scan, replace(settings, threads=1), probe=probe)
    return max(1, int((one.budget - PROGRAM) / (_SLACK * (one.least - PROGRAM))))


def angles_at_once(scan: Scan, settings: Settings, probe: np.ndarray | None) -> int:
    """One angle to a thread, as far as memory lets each run at full speed. A GPU takes one at a time."""
    if settings.device == "cuda":
        return 1
    one = plan(scan, replace(settings, threads=1), probe=probe)
    return max(1, min(settings.threads or 1, int((one.budget - PROGRAM) / (_SLACK * (one.peak - PROGRAM)))))


def one_of(count: int, settings: Settings) -> Settings:
    """The share of one of `count` runs in one process, which loads the program only once."""
    assert settings.threads and settings.memory
    memory = PROGRAM + (settings.memory - PROGRAM) // count
    return replace(settings, threads=max(1, settings.threads // count), memory=memory)
