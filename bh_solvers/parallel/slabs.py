"""Arrays that are split among the ranks along one axis, each rank holding its `share`."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bh_solvers.parallel.buffers import empty_beside, move
from bh_solvers.parallel.communicator import Communicator, share
from bh_solvers.parallel.devices import is_on_gpu
from bh_solvers.parallel.mpi import Ranks

T = TypeVar("T")


class _Announced(NamedTuple):
    """Stands among the pickles for an array whose memory follows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    on_gpu: bool

    def empty(self) -> Any:
        return (sys.modules["cupy"] if self.on_gpu else np).empty(self.shape, self.dtype)


def swap(comm: Communicator, parcels: Mapping[int, Any]) -> dict[int, Any]:
    """Send each parcel to the rank that is its key. Returns what arrives, by sender in order.

    An array of numbers goes as a buffer, and arrives on the same kind of device. All else is pickled.
    """
    arrived = [parcels.get(comm.rank)]
    if isinstance(comm, Ranks):
        from mpi4py.util import pkl5

        sent: list[Any] = [None if rank == comm.rank else parcels.get(rank) for rank in range(comm.size)]
        arrays = {rank: parcel for rank, parcel in enumerate(sent) if _is_numeric_array(parcel)}
        for rank, array in arrays.items():
            sent[rank] = _Announced(array.shape, array.dtype, is_on_gpu(array))
        with comm.exchange() as world:
            arrived = pkl5.Intracomm(world).alltoall(sent)
            into = {rank: item.empty() for rank, item in enumerate(arrived) if isinstance(item, _Announced)}
            move(world, arrays, into)
        arrived = [into.get(rank, item) for rank, item in enumerate(arrived)]
        arrived[comm.rank] = parcels.get(comm.rank)
    return {rank: parcel for rank, parcel in enumerate(arrived) if parcel is not None}


def _is_numeric_array(item: Any) -> bool:
    return (type(item) is np.ndarray or is_on_gpu(item)) and item.dtype.kind in "biufc"


def regroup(comm: Communicator, array: Any, *, split: int, join: int) -> Any:
    """From shares along the axis `join`, of any lengths, to each rank's `share` along another, `split`.

    Besides the result it takes a few megabytes. Alone, a contiguous array is returned itself.
    """
    if not isinstance(comm, Ranks):
        return array if is_on_gpu(array) else np.ascontiguousarray(array)
    lengths, types = zip(*comm.gather((array.shape[join], array.dtype)), strict=True)
    if array.dtype != (dtype := np.result_type(*set(types))):
        array = array.astype(dtype)
    shares = [share(array.shape[split], rank, comm.size) for rank in range(comm.size)]
    sent = dict(enumerate(_along(array, split, part) for part in shares))
    shape = list(sent[comm.rank].shape)
    shape[join] = sum(lengths)
    result = empty_beside(array, tuple(shape), dtype)
    bounds = pairwise(accumulate(lengths, initial=0))
    into = dict(enumerate(_along(result, join, slice(*part)) for part in bounds))
    into.pop(comm.rank)[...] = sent.pop(comm.rank)
    with comm.exchange() as world:
        move(world, sent, into)
    return result


def _along(array: Any, axis: int, part: slice) -> Any:
    return array[(*(slice(None),) * (axis % array.ndim), part)]


def pass_on(comm: Communicator, item: T, step: int) -> T | None:
    """Give `item` to the rank `step` further on. Returns what this one is given: None at either end."""
    return swap(comm, {comm.rank + step: item}).get(comm.rank - step)


def one_by_one(comm: Communicator, makers: Sequence[Callable[[], T]]) -> Iterator[T]:
    """What every rank's makers return, on rank 0, which holds one at a time. Every rank must exhaust it."""
    for rank, count in enumerate(comm.gather(len(makers))):
        for index in range(count):
            yield from swap(comm, {0: makers[index]()} if rank == comm.rank else {}).values()
