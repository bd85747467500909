import os

import pytest

from bh_solvers.parallel.binding import cores_on_offer, idle_cores_note
from bh_solvers.parallel.launcher import OPEN_MPI, SLURM
from bh_solvers.parallel.node import Seat
from bh_solvers.parallel.threads import usable_cores
from tests.ranks import run_ranks


def seats(*cores, host="a"):
    return [Seat(host, frozenset(own), len(own)) for own in cores]


@pytest.mark.parametrize(
    ("everyone", "launcher", "words"),
    [
        (seats([0, 8], [1, 9]), OPEN_MPI, "4 of the 16 cores of a. Give mpiexec --bind-to none"),
        (seats([0]) + seats(range(16), host="b"), SLURM, "1 of the 16 cores of a. To use more, give both"),
        (seats(range(16), range(16)), OPEN_MPI, None),
        (seats(*[[core] for core in range(15)]), SLURM, None),
    ],
    ids=["two ranks on a core each", "one task a node", "unbound", "a task a core"],
)
def test_idle_cores_are_counted_on_the_first_machine(everyone, launcher, words):
    note = idle_cores_note(everyone, 16, launcher)
    assert words in note if words else note is None


@pytest.mark.parametrize(("asked", "offered"), [("", 64), ("4", 0), ("16", 64)])
def test_cores_that_were_asked_of_slurm_and_given_are_no_mistake(monkeypatch, asked, offered):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    assert cores_on_offer(SLURM, *seats(range(4)), {"SLURM_CPUS_PER_TASK": asked}) == offered


@pytest.mark.skipif(usable_cores() < 2, reason="needs two cores")
@pytest.mark.parametrize(("ranks", "bound", "notes"), [(2, True, 1), (1, True, 1), (2, False, 0)])
def test_a_job_says_it_once(ranks, bound, notes):
    program = f"""
import os
from bh_solvers.parallel.mpi import together
if {bound}: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
with together(): pass
"""
    done = run_ranks(ranks, "-c", program)
    assert done.returncode == 0 and done.stderr.count("--bind-to none") == notes, done.stderr
