"""Each rank's share of the machine that it runs on."""

import os
import socket
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.threads import usable_cores


@dataclass(frozen=True)
class NodeShare:
    """This is rank number `index` of the `ranks` on its machine, and may keep `threads` cores busy."""

    index: int
    ranks: int
    threads: int


@dataclass(frozen=True)
class Seat:
    """cores: those that a rank is bound to. usable: how many of them its container's quota pays for."""

    host: str
    cores: frozenset[int]
    usable: int


def node_share(comm: Communicator) -> NodeShare:
    """Every rank must call it."""
    return share_of(comm.gather(own_seat()), comm.rank)


def own_seat() -> Seat:
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(usable_cores())
    return Seat(socket.gethostname(), frozenset(cores), usable_cores())


def share_of(seats: Sequence[Seat], rank: int) -> NodeShare:
    """A core counts in equal parts for the ranks that may run on it, so bound ranks keep all theirs."""
    mine = seats[rank]
    neighbours = [other for other, seat in enumerate(seats) if seat.host == mine.host]
    users = Counter(core for other in neighbours for core in seats[other].cores)
    threads = sum(Fraction(1, users[core]) for core in mine.cores) * mine.usable // len(mine.cores)
    return NodeShare(neighbours.index(rank), len(neighbours), max(1, int(threads)))
