"""A fixed number of members that act as ranks, on any number of real ranks and threads.

Sums run over the members, so their bits do not depend on where the members live. A solver that amplifies
rounding therefore takes the same path on a laptop and on a cluster.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from threading import Semaphore
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.devices import beside, on_host, workers

T = TypeVar("T")

_SMALL = 1024  # elements that cost less to gather than to sum in a second exchange
_WIDER = {np.dtype(np.float32): np.float64, np.dtype(np.complex64): np.complex128}


class _Released(BaseException):
    """Ends a member whose exchange will never be answered."""


class _Large(NamedTuple):
    """Stands in a gather for an array that is summed afterwards."""

    shape: tuple[int, ...]
    dtype: np.dtype


class _Member:
    """A communicator whose exchanges the main thread carries out. It computes while it holds a core."""

    def __init__(self, rank: int, size: int, cores: Semaphore) -> None:
        self.rank, self.size, self._cores = rank, size, cores
        self.asks: SimpleQueue[tuple[str, Any]] = SimpleQueue()
        self.answers: SimpleQueue[Any] = SimpleQueue()

    def sum(self, array: Any) -> Any:
        return beside(array, self._ask("sum", on_host(array)).copy())

    def gather(self, item: T) -> list[T]:
        return list(self._ask("gather", item))

    def run(self, job: Callable[[Communicator], T]) -> T:
        with self._cores:
            return job(self)

    def _ask(self, kind: str, item: Any) -> Any:
        self._cores.release()
        self.asks.put((kind, item))
        answer = self.answers.get()
        self._cores.acquire()
        if answer is _Released:
            raise _Released
        return answer


def in_lockstep(
    jobs: Mapping[int, Callable[[Communicator], T]],
    comm: Communicator,
    threads: int,
    between: Callable[[list[Any]], None] = lambda items: None,
) -> list[T]:
    """Run this rank's jobs as members of one communicator, `threads` at a time. Every rank must call it.

    The keys order the members of all ranks. Returns what all return, in that order.
    between: is called on every rank's main thread with the items of each gather among the members.
    """
    keys = sorted(key for part in comm.gather(list(jobs)) for key in part)
    cores = Semaphore(threads)
    members = [_Member(keys.index(key), len(keys), cores) for key in jobs]
    with workers(len(members)) as pool:
        try:
            for member, job in zip(members, jobs.values(), strict=True):
                pool.submit(member.run, job).add_done_callback(partial(_ended, member))
            while keys:
                kind, items = _exchange({member.rank: member.asks.get() for member in members}, comm)
                if kind == "return":
                    return items
                if kind == "gather":
                    between(items)
                for member in members:
                    member.answers.put(items)
            return []
        finally:
            for member in members:
                member.answers.put(_Released)


def _ended(member: _Member, future: Future) -> None:
    error = future.exception()
    member.asks.put(("raise", error) if error else ("return", future.result()))


def _exchange(asks: dict[int, tuple[str, Any]], comm: Communicator) -> tuple[str, Any]:
    large = []
    for member, (kind, item) in asks.items():
        if kind == "raise":
            raise item
        if kind == "sum" and item.size > _SMALL and item.dtype in _WIDER:
            large.append(item)
            asks[member] = kind, _Large(item.shape, item.dtype)
    everyone = {member: ask for part in comm.gather(asks) for member, ask in part.items()}
    kinds, items = zip(*(everyone[member] for member in sorted(everyone)), strict=True)
    if len(set(kinds)) > 1:
        raise RuntimeError(f"the members are out of step: {kinds}")
    if kinds[0] != "sum":
        return kinds[0], list(items)
    if not isinstance(items[0], _Large):
        return "sum", np.asarray(sum(items[1:], items[0]))
    # In double precision a few single-precision terms add exactly, and so in any order, unless they differ
    # by a factor of 10⁸. Even then the error all but never survives the rounding back.
    total: np.ndarray = np.zeros(items[0].shape, _WIDER[items[0].dtype])
    for array in large:
        total += array
    return "sum", comm.sum(total).astype(items[0].dtype)
