"""Telling the user when a launcher has bound the ranks to a small part of a machine."""

import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress

from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.launcher import OPEN_MPI, OTHER, SLURM, launch
from bh_solvers.parallel.node import Seat, own_seat
from bh_solvers.parallel.threads import usable_cores

_CURES = {
    OPEN_MPI: "Give mpiexec --bind-to none, or start one rank per core",
    SLURM: "To use more, give both sbatch and srun --cpus-per-task, or start one task per core",
    OTHER: "Turn off the launcher's binding (often --bind-to none), or start one rank per core",
}


def report_idle_cores(comm: Communicator) -> None:
    """One line from the first rank, about its own machine. Every rank must call it."""
    launcher = launch().launcher
    if launcher is None:
        return
    seats = comm.gather(own_seat())
    if comm.rank == 0:
        with suppress(OSError):  # The launcher's process may be hidden, and the log's disk full.
            if note := idle_cores_note(seats, cores_on_offer(launcher, seats[0], os.environ), launcher):
                print(note, file=sys.stderr, flush=True)


def cores_on_offer(launcher: str, seat: Seat, environment: Mapping[str, str]) -> int:
    """How many cores of this machine the ranks could have had."""
    if launcher != SLURM:
        return usable_cores(os.getppid())  # mpiexec or its daemon, which stays within the job's cores
    # Whoever names a number of cores per task, and gets them, has left the rest of the node on purpose.
    asked = environment.get("SLURM_CPUS_PER_TASK", "")
    return 0 if asked.isdecimal() and int(asked) <= len(seat.cores) else os.cpu_count() or 1


def idle_cores_note(seats: Sequence[Seat], offered: int, launcher: str) -> str | None:
    """None unless half or more of the first rank's machine is out of every rank's reach."""
    host = seats[0].host
    used = len({core for seat in seats if seat.host == host for core in seat.cores})
    if 2 * used > offered:
        return None
    return f"Note: this run is bound to {used} of the {offered} cores of {host}. {_CURES[launcher]}."
