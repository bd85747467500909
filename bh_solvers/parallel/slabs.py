"""Arrays that are split among the ranks along one axis, each rank holding its `share`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from bh_solvers.parallel.communicator import Communicator, share
from bh_solvers.parallel.devices import beside, on_host
from bh_solvers.parallel.mpi import Ranks

T = TypeVar("T")


def swap(comm: Communicator, parcels: Mapping[int, Any]) -> dict[int, Any]:
    """Send each parcel to the rank that is its key. Returns what arrives, by sender in order."""
    arrived = [parcels.get(comm.rank)]
    if isinstance(comm, Ranks):
        from mpi4py.util import pkl5

        with comm.exchange() as world:
            sent = [None if rank == comm.rank else parcels.get(rank) for rank in range(comm.size)]
            arrived = pkl5.Intracomm(world).alltoall(sent)
        arrived[comm.rank] = parcels.get(comm.rank)
    return {rank: parcel for rank, parcel in enumerate(arrived) if parcel is not None}


def regroup(comm: Communicator, array: Any, *, split: int, join: int) -> Any:
    """From shares along the axis `join` to shares along `split`. Alone, that is `array` itself."""
    if not isinstance(array, np.ndarray):  # Between GPUs it goes through the host.
        return (
            array if comm.size == 1 else beside(array, regroup(comm, on_host(array), split=split, join=join))
        )
    before = (slice(None),) * (split % array.ndim)
    shares = {rank: share(array.shape[split], rank, comm.size) for rank in range(comm.size)}
    parts = swap(comm, {rank: np.ascontiguousarray(array[(*before, own)]) for rank, own in shares.items()})
    return np.concatenate(list(parts.values()), join) if len(parts) > 1 else parts[0]


def pass_on(comm: Communicator, item: T, step: int) -> T | None:
    """Give `item` to the rank `step` further on. Returns what this one is given: None at either end."""
    return swap(comm, {comm.rank + step: item}).get(comm.rank - step)


def one_by_one(comm: Communicator, makers: Sequence[Callable[[], T]]) -> Iterator[T]:
    """What every rank's makers return, on rank 0, which holds one at a time. Every rank must exhaust it."""
    for rank, count in enumerate(comm.gather(len(makers))):
        for index in range(count):
            yield from swap(comm, {0: makers[index]()} if rank == comm.rank else {}).values()


class Scattered:
    """`count` items that rank 0 makes one by one, held in equal shares by all ranks, which all call it."""

    def __init__(self, comm: Communicator, count: int, items: Iterator[Any]) -> None:
        self._comm, self._own = comm, {}
        for rank in range(comm.size):
            for index in range(count)[share(count, rank, comm.size)]:
                for item in swap(comm, {rank: next(items)} if comm.rank == 0 else {}).values():
                    self._own[index] = item

    def fetch(self, indices: Sequence[int]) -> list[Any]:
        """These items, wherever they are. It serves once, and then holds none."""
        own, self._own = self._own, {}
        parcels = {
            rank: {i: own[i] for i in wanted if i in own}
            for rank, wanted in enumerate(self._comm.gather(indices))
        }
        found = {
            index: item for parcel in swap(self._comm, parcels).values() for index, item in parcel.items()
        }
        return [found[index] for index in indices]
