import sys
from textwrap import dedent, indent

import pytest

from bh_solvers.errors import InputError
from bh_solvers.parallel.heartbeat import timeout_s
from bh_solvers.parallel.mpi import world
from tests.ranks import run_ranks

PROGRAM = """
import sys, time
import numpy as np
from bh_solvers.errors import InputError
from bh_solvers.parallel import mpi
from bh_solvers.parallel.handout import hand_out
try:
    with mpi.together() as comm:
{}
except InputError as error:
    print(error, file=sys.stderr)
    sys.exit(2)
"""


def on_ranks(ranks, body, **options):
    return run_ranks(ranks, "-c", PROGRAM.format(indent(dedent(body), " " * 8)), **options)


def test_only_a_launcher_needs_mpi4py(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert world().size == 1
    monkeypatch.setenv("PMI_SIZE", "3")
    with pytest.raises(InputError, match="one of 3 processes, but mpi4py does not work"):
        world()


def test_the_launcher_of_another_mpi_is_refused():
    pytest.importorskip("mpi4py")
    done = on_ranks(None, "print('ran')", OMPI_COMM_WORLD_SIZE="4")
    assert (done.returncode, done.stdout) == (2, "") and "sees only one" in done.stderr


def test_sums_in_pieces_are_right_and_the_same_on_every_rank():
    body = """
        mpi._PIECE = 1000
        terms = [np.random.default_rng(r).random((50, 140), 'f4').view(np.complex64).T for r in range(3)]
        total = comm.sum(terms[comm.rank])
        assert total.dtype == np.complex64 and np.allclose(total, sum(terms))
        assert len(set(comm.gather(total.tobytes()))) == 1
        assert comm.sum(np.zeros((0, 2))).shape == (0, 2) and comm.sum(np.array(2)) == 6
        assert comm.gather(comm.rank) == [0, 1, 2]
    """
    done = on_ranks(3, body)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("body", "status"),
    [
        ("raise InputError('the cause')", 2),
        ("if comm.rank == 1: raise InputError('the cause')\ncomm.sum(np.ones(3))", 2),
        ("comm.gather(0)\nif comm.rank == 2: raise KeyError('the ' + 'cause')", 1),
        ("def work(n):\n  if n == 1: raise InputError('the cause')\nhand_out(range(9), work, comm, 1)", 2),
        ("with comm.exchange() as raw:\n  if comm.rank: raw.recv()\n  raise InputError('the cause')", 2),
    ],
    ids=["on all", "before a sum", "after the last collective", "in a task", "inside an exchange"],
)
def test_a_failure_ends_every_rank_with_one_message(body, status):
    done = on_ranks(3, body)
    assert done.returncode == status and done.stderr.count("the cause") == 1, done.stderr


def test_a_busy_first_rank_does_not_hold_up_the_others(tmp_path):
    body = """
        from pathlib import Path
        def work(task):
            Path(str(task)).touch()
            while comm.rank == 0 and not Path("11").exists():
                pass
            return comm.rank
        takers = hand_out(range(12), work, comm, 1)
        assert sorted(takers) == list(range(12)) and list(takers.values()).count(0) == 1
        assert hand_out([7], lambda task: -task, comm, 2) == {7: -7}
    """
    done = on_ranks(3, body, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def test_a_frozen_rank_ends_the_job_and_a_busy_one_does_not():
    body = """
        import os, signal
        if comm.rank == 1:
            time.sleep(4)
        comm.gather(0)
        if comm.rank == 1:
            print("was busy", flush=True)
            os.kill(os.getpid(), signal.SIGSTOP)
        comm.gather(0)
    """
    done = on_ranks(2, body, BH_RANK_TIMEOUT="3")
    assert done.returncode == 1 and "was busy" in done.stdout, done.stderr
    assert done.stderr.count("Error: rank 1 on ") == 1 and "silent for 3 s" in done.stderr


@pytest.mark.parametrize("text", ["5min", "-1", "nan", "inf"])
def test_a_timeout_is_a_number_of_seconds(monkeypatch, text):
    monkeypatch.setenv("BH_RANK_TIMEOUT", text)
    with pytest.raises(InputError, match="BH_RANK_TIMEOUT must be"):
        timeout_s()
