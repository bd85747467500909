"""Tasks for whichever thread of whichever rank is free.

Worker threads compute on every rank, rank 0 too. The main threads only pass messages, and sleep in between.
So no rank is set aside as a master, and no request waits for a busy rank to enter MPI, as it can with
one-sided operations. Nothing is kept on disk that a killed job could leave locked.
"""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import nullcontext
from time import sleep
from typing import Any, Generic, TypeVar

from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.devices import workers
from bh_solvers.parallel.mpi import Ranks

T = TypeVar("T")

_POLL_SECONDS = 0.005
_IDLE_SECONDS = 0.5


class _Dealer(Generic[T]):
    """Rank 0's list of tasks. Each worker asks until it is told None, and then retires."""

    def __init__(self, tasks: Iterable[int], workers: int, report: Callable[[int, T], None]) -> None:
        self.tasks, self.workers, self._report = deque(tasks), workers, report
        self.outcomes: dict[int, T] = {}

    def deal(self, finished: dict[int, T], halt: bool) -> int | None:
        for task, outcome in finished.items():
            self.outcomes[task] = outcome
            self._report(task, outcome)
        if halt:
            self.tasks.clear()
        if self.tasks:
            return self.tasks.popleft()
        self.workers -= 1
        return None


def hand_out(
    tasks: Iterable[int],
    work: Callable[[int], T],
    comm: Communicator,
    threads: int,
    report: Callable[[int, T], None] = lambda task, outcome: None,
    halted: Callable[[], bool] = lambda: False,
) -> dict[int, T]:
    """work(task) once for each task, on `threads` threads of this rank. Every rank must call it.

    Every rank gets all outcomes, which should be small. `report` sees each at once, on rank 0's main thread.
    No task is begun once any rank is `halted` or its `work` has raised; it raises that when all have ended.
    """
    dealer = _Dealer(tasks, sum(comm.gather(threads)), report)
    running: dict[Future[T], int] = {}
    errors: list[BaseException] = []
    exchange: Any = comm.exchange() if isinstance(comm, Ranks) else nullcontext()
    with exchange as world:
        pool, awaited = workers(threads), 0

        def begin(task: int | None) -> None:
            if task is not None:
                running[pool.submit(work, task)] = task

        def ask(finished: dict[int, T]) -> None:
            nonlocal awaited
            request = finished, bool(errors) or halted()
            if comm.rank == 0:
                begin(dealer.deal(*request))
            else:
                world.send((comm.rank, request), 0)
                awaited += 1

        def answer(message: Any) -> None:
            nonlocal awaited
            if comm.rank == 0:
                asker, request = message
                world.send(dealer.deal(*request), asker)
            else:
                begin(message)
                awaited -= 1

        for _ in range(threads):
            ask({})
        while dealer.workers if comm.rank == 0 else running or awaited:
            listening = world is not None and (comm.rank == 0 or awaited)
            if not running:
                sleep(_POLL_SECONDS / 5)
            for future in wait(running, _POLL_SECONDS if listening else _IDLE_SECONDS, FIRST_COMPLETED).done:
                task, error = running.pop(future), future.exception()
                errors += [error] if error else []
                ask({} if error else {task: future.result()})
            # The first probe after a pause may only fetch the message that the second one sees.
            while world is not None and (world.iprobe() or world.iprobe()):
                answer(world.recv())
        pool.shutdown()
    if errors:
        raise errors[0]
    return comm.gather(dealer.outcomes if comm.rank == 0 else {})[0]
