"""Ending a job of which a rank has fallen silent.

A launcher notices a rank that dies, but not one that is frozen or that has lost MPI's network: the others
would wait for it until the job's time is up. So a thread of each rank sends a byte to the next rank every
second, whatever its own rank is computing, and listens to the one before.
"""

import math
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bh_solvers.errors import InputError

# A launcher's own check comes first: Slurm's after 300 s, Open MPI's after 480 s. Open MPI's mpiexec makes no
# such check once it has been asked to abort, and then waits for the lost host until TCP gives up.
_TIMEOUT_S = 600.0
_ALIVE, _LEAVING = b"\0", b"\1"


def timeout_s() -> float:
    """The silence after which a rank counts as lost. 0 stands for never."""
    text = os.environ.get("BH_RANK_TIMEOUT") or str(_TIMEOUT_S)
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"BH_RANK_TIMEOUT must be a number of seconds, or 0 for no limit, not {text!r:.60}")


@contextmanager
def heartbeat(world: Any, limit_s: float, give_up: Callable[[str], None]) -> Iterator[None]:
    """Within the block, give_up(reason) is called on another thread if a neighbour is silent for too long.

    world: an mpi4py communicator that any thread may call. All its ranks enter and leave the block.
    """
    ring, leaving = world.Dup(), threading.Event()
    after, before = (ring.rank + 1) % ring.size, (ring.rank - 1) % ring.size
    host = ring.sendrecv(socket.gethostname(), after, source=before)

    def watch() -> None:
        if not _beat(ring, after, before, limit_s, leaving):
            give_up(
                f"rank {before} on {host} has been silent for {limit_s:g} s: its host is down or cut off. "
                "Repeat the command on hosts that work, with --resume where it has that option"
            )

    thread = threading.Thread(target=watch, name="bh-solvers heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        leaving.set()
        thread.join()
        ring.Free()


def _beat(ring: Any, after: int, before: int, limit_s: float, leaving: threading.Event) -> bool:
    """True once this rank and the one before it have both left, with no message still on its way."""
    period, silence, heard, said = min(1.0, limit_s / 10), 0.0, bytearray(_ALIVE), _ALIVE
    sending, listening = ring.Isend(said, after), ring.Irecv(heard, before)
    while silence < limit_s:
        began = time.monotonic()
        if leaving.is_set():
            time.sleep(0.002)
        else:
            leaving.wait(period)
        # A job that is suspended as a whole must not count that time against its ranks.
        silence += min(time.monotonic() - began, period)
        while listening and listening.Test():  # A request that has ended is false.
            silence = 0.0
            if heard != _LEAVING:
                listening = ring.Irecv(heard, before)
        if sending.Test():
            if said != _LEAVING:
                said = _LEAVING if leaving.is_set() else _ALIVE
                sending = ring.Isend(said, after)
            elif not listening:
                return True
    return False
