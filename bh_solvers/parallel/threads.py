"""A fixed team of threads, for kernels that release the interpreter's lock."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def usable_cores(process: int = 0) -> int:
    """The cores that this process, or another, may run on, within this container's quota."""
    cores = len(os.sched_getaffinity(process)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):  # No cgroup, or a quota of "max".
        return cores


class Team:
    """Member 0 is the calling thread, so a team of one starts none and keeps the caller's GPU."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._others = ThreadPoolExecutor(max(size - 1, 1), "bh-solvers")

    def run(self, job: Callable[[int], T]) -> list[T]:
        """job(member) for every member at once. Returns or raises only when all have ended."""
        others = [self._others.submit(job, member) for member in range(1, self.size)]
        try:
            first = job(0)
        finally:
            wait(others)
        return [first, *(other.result() for other in others)]
