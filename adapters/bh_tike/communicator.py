"""A Communicator over Tike's GPUs and MPI ranks: each GPU's thread is one of its ranks."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import cupy

T = TypeVar("T")


class Meeting:
    """Where the threads of Tike's pool exchange arrays.

    Tike's own sums cannot be called from these threads: they would wait for the pool that they occupy.
    """

    def __init__(self, comm: Any) -> None:
        self.comm, self.workers = comm, comm.pool.num_workers
        self._barrier = threading.Barrier(self.workers)
        self._parts: list[Any] = [None] * self.workers
        self._whole: Any = None

    def run(self, job: Callable[[int], T]) -> list[T]:
        """job(worker) on every GPU. The first error stops the others at their next exchange."""
        errors: list[BaseException] = []

        def guarded(worker: int) -> Any:
            try:
                return job(worker)
            except BaseException as error:
                errors.append(error)
                self._barrier.abort()

        self._barrier.reset()
        results = self.comm.pool.map(guarded, range(self.workers))
        if errors:
            raise errors[0]
        return results

    def exchange(
        self, worker: int, part: Any, join: Callable[[list[Any]], Any], take: Callable[[Any], T]
    ) -> T:
        """take(join(every worker's part)). The first worker joins, so all get the same bits."""
        self._parts[worker] = part
        self._wait()
        if worker == 0:
            self._whole = join(self._parts)
        self._wait()
        taken, self._parts[worker] = take(self._whole), None
        self._wait()
        return taken

    def _wait(self) -> None:
        if self.workers > 1:
            # One card's stream does not wait for another's.
            cupy.cuda.get_current_stream().synchronize()
            self._barrier.wait()


class Worker:
    """One GPU's `Communicator`. Every MPI rank has its own number of GPUs."""

    def __init__(self, meeting: Meeting, worker: int) -> None:
        self._meeting, self._worker, self._mpi = meeting, worker, meeting.comm.mpi
        everyone = self.gather((self._mpi.rank, worker))
        self.rank, self.size = everyone.index((self._mpi.rank, worker)), len(everyone)

    def sum(self, array: Any) -> Any:
        if self.size == 1:
            return array
        here = cupy.asarray if isinstance(array, cupy.ndarray) else lambda part: part

        def join(parts: list[Any]) -> Any:
            total = sum(map(here, parts[1:]), parts[0])
            if self._mpi.size == 1:
                return total
            # Allreduce alone does not promise the same bits on every rank.
            return self._mpi.Bcast(self._mpi.Allreduce(total))

        return self._meeting.exchange(self._worker, array, join, lambda whole: here(whole).copy())

    def gather(self, item: T) -> list[T]:
        def join(parts: list[T]) -> list[T]:
            return [x for root in range(self._mpi.size) for x in self._mpi.bcast(parts, root=root)]

        return self._meeting.exchange(self._worker, item, join, list)
