"""The communicator of an MPI job, in which one rank's failure ends them all.

with together() as comm:
    ...

Every collective begins with a roll call. A rank that has failed answers it from its exception handler, so
the others learn of it at their next collective, and all leave the block in good order.
"""

import os
import signal
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn, TypeVar

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.parallel.binding import report_idle_cores
from bh_solvers.parallel.communicator import Alone, Communicator
from bh_solvers.parallel.devices import beside, on_host
from bh_solvers.parallel.heartbeat import heartbeat, timeout_s
from bh_solvers.parallel.launcher import launch

T = TypeVar("T")

_PIECE = 1 << 24  # elements in one message: MPI's counts are 32-bit, and its buffers as large as a message
_EAGER_SECONDS = 0.002
_ABORT_SECONDS = 10


class _OtherRankFailed(BaseException):
    """Not an Exception, so that no handler on the way out takes it for its own."""

    def __init__(self, rank: int, status: int) -> None:
        self.rank, self.status = rank, status


class _RankLost(Exception):
    """Another rank has fallen silent."""


class Ranks:
    """A `Communicator` on mpi4py. Only the main thread may call it."""

    def __init__(self, mpi: Any, comm: Any) -> None:
        from mpi4py.util import pkl5

        self._mpi, self._world = mpi, comm
        self._objects = pkl5.Intracomm(comm)  # pickles of any size
        self.rank: int = self._world.rank
        self.size: int = self._world.size
        self._mid_exchange = False

    def sum(self, array: Any) -> Any:
        host = np.require(on_host(array), requirements=["C", "W"])
        flat = host.reshape(-1)
        with self.exchange():
            # MPI does not promise that Allreduce leaves the same bits everywhere; a broadcast does.
            for first in range(0, flat.size, _PIECE):
                piece = flat[first : first + _PIECE]
                buffers = (piece, None) if self.rank else (self._mpi.IN_PLACE, piece)
                _wait(self._world.Ireduce(*buffers))
                _wait(self._world.Ibcast(piece))
        return beside(array, host)

    def gather(self, item: T) -> list[T]:
        with self.exchange():
            return self._objects.allgather(item)

    @contextmanager
    def exchange(self) -> Iterator[Any]:
        """mpi4py's communicator, once every rank is here and well. An exception inside aborts the job."""
        if failure := self._roll_call(0):
            raise failure
        self._mid_exchange = True
        yield self._world
        self._mid_exchange = False

    def _watch(self, until: ExitStack) -> None:
        """Abort the job if a rank falls silent. That needs an MPI which a second thread may call."""
        has_threads = self._mpi.Query_thread() == self._mpi.THREAD_MULTIPLE
        # Some launchers hand their environment only to the ranks on their own host.
        limits, able = zip(*self.gather((timeout_s(), has_threads)), strict=True)
        if limits[0] and all(able):
            until.enter_context(heartbeat(self._world, limits[0], lambda why: self._abort(_RankLost(why))))

    def _roll_call(self, status: int) -> _OtherRankFailed | None:
        """The first rank that has failed, if any."""
        first = np.array([256 * (self.rank if status else self.size) + status], np.int64)
        self._mid_exchange = True
        _wait(self._world.Iallreduce(self._mpi.IN_PLACE, first, self._mpi.MIN), may_sleep=True)
        self._mid_exchange = False
        rank, status = divmod(int(first[0]), 256)
        return _OtherRankFailed(rank, status) if status else None

    def _leave(self, error: BaseException) -> NoReturn:
        """Raise the error on the first rank that has one, and exit quietly with its status on the others."""
        if self._mid_exchange:
            self._abort(error)
        try:
            first = error if isinstance(error, _OtherRankFailed) else self._roll_call(_status(error))
        except KeyboardInterrupt as interrupt:
            self._abort(interrupt)
        assert first is not None
        raise error if first.rank == self.rank else SystemExit(first.status)

    def _share(self, error: BaseException) -> NoReturn:
        """Raise an error on every rank: its own, or the first that another had."""
        if self._mid_exchange:
            self._abort(error)
        failed = not isinstance(error, _OtherRankFailed)
        first = self._roll_call(_status(error)) if failed else error
        assert isinstance(first, _OtherRankFailed)
        message = self._objects.bcast(str(error) or type(error).__name__, first.rank)
        if failed:
            raise error
        raise (
            InputError(message) if first.status == 2 else RuntimeError(f"rank {first.rank} failed: {message}")
        )

    def _abort(self, error: BaseException) -> NoReturn:
        signal.alarm(_ABORT_SECONDS)  # Abort may wait for a launcher that is out of reach.
        if isinstance(error, InputError | _RankLost):
            print(f"Error: {error}", file=sys.stderr)
        elif not isinstance(error, KeyboardInterrupt):
            traceback.print_exception(error)
        sys.stderr.flush()
        time.sleep(0.2)  # for the launcher to pass the message on
        self._world.Abort(_status(error))
        os._exit(_status(error))  # MPICH's Abort returns before the launcher has killed this rank.


def _status(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        return 128 + signal.SIGINT
    return 2 if isinstance(error, InputError | MemoryError) else 1


def _wait(request: Any, *, may_sleep: bool = False) -> None:
    """MPI's own wait spins, which takes a core from the ranks that are still at work."""
    began = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - began
        if may_sleep and waited > _EAGER_SECONDS:
            time.sleep(min(waited / 50, 0.02))
        else:
            os.sched_yield()


def world() -> Communicator:
    """All the processes that a launcher started. Without one, mpi4py is not imported."""
    started = launch()
    if started.size == 1:
        return Alone()
    copies = f"started as one of {started.size or 'several'} processes"
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"{copies}, but mpi4py does not work ({reason}), so each would repeat the whole job. "
            "Install it (pip install 'bh-solvers[mpi]', and mpich where there is no MPI), or leave out "
            "mpiexec or srun: one process uses all the cores of a machine"
        ) from error
    size = MPI.COMM_WORLD.size
    if size == 1 and (started.size or started.rank):
        raise InputError(
            f"{copies}, but mpi4py's {MPI.get_vendor()[0]} sees only one, so each would repeat the whole "
            "job. Use the mpiexec of that MPI, or give srun the --mpi=pmi2 or --mpi=pmix that it needs"
        )
    return Ranks(MPI, MPI.COMM_WORLD) if size > 1 else Alone()


@contextmanager
def together() -> Iterator[Communicator]:
    """`world()`, such that an exception on any rank is raised on one, and the rest exit with its status."""
    comm = world()
    if not isinstance(comm, Ranks):
        report_idle_cores(comm)
        yield comm
        return
    with ExitStack() as watched:
        try:
            comm._watch(watched)
            report_idle_cores(comm)
            yield comm
            with comm.exchange():  # A rank may have failed after the last collective.
                pass
        except BaseException as error:
            comm._leave(error)


def ranks_of(comm: Any) -> Communicator:
    """A caller's mpi4py communicator, or None for this process alone."""
    if comm is None:
        return Alone()
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
        raise InputError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r:.60}")
    return Ranks(mpi, comm) if comm.size > 1 else Alone()


@contextmanager
def among(comm: Any) -> Iterator[Communicator]:
    """`ranks_of(comm)`, such that an exception on any rank is one on all. Its own messages stay apart."""
    if not isinstance(ranks_of(comm), Ranks):
        yield Alone()
        return
    private = comm.Dup()
    ranks = Ranks(sys.modules["mpi4py.MPI"], private)
    with ExitStack() as watched:
        watched.callback(private.Free)
        try:
            ranks._watch(watched)
            yield ranks
            with ranks.exchange():
                pass
        except BaseException as error:
            ranks._share(error)
