"""Threads, memory and a GPU for each of the ranks that share a machine."""

from contextlib import suppress
from dataclasses import replace

from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.node import node_share
from bh_solvers.ptycho.memory import available_memory
from bh_solvers.ptycho.settings import Settings

_SHARE_OF_FREE = 0.75


def with_node_share(settings: Settings, comm: Communicator) -> Settings:
    """The settings with this rank's threads and memory where none were asked for. Every rank must call it.

    With `device="cuda"` it also makes one of the visible GPUs, taken in turn, the calling thread's.
    """
    free, node = available_memory(), node_share(comm)
    if settings.device == "cuda":
        # Where there is no CuPy or no GPU, loading the kernels says so.
        with suppress(ImportError, RuntimeError, ZeroDivisionError):
            import cupy

            if node.ranks > 1:
                cupy.cuda.Device(node.index % cupy.cuda.runtime.getDeviceCount()).use()
    return replace(
        settings,
        threads=settings.threads or node.threads,
        memory=settings.memory or max(1, int(_SHARE_OF_FREE * free / node.ranks)),
    )
