"""The variables are those that Slurm 22.05 and Open MPI 4.1 set."""

import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest

from bh_solvers.parallel.launcher import OPEN_MPI, OTHER, SLURM, launch

ALONE = (0, 1, None)
STEP = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "40000", "PMIX_RANK": "0"}
PMI2 = {"PMI_SIZE": "8", "PMI_RANK": "0", "PMI_JOBID": "17.0", "SLURM_PROCID": "0"}
SHOW = "from bh_solvers.parallel.launcher import launch; print('size', launch().size)"


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, ALONE),
        ({"SLURM_NTASKS": "8", "SLURM_PROCID": "0"}, ALONE),
        ({"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "3"}, (3, 8, SLURM)),
        (STEP | {"SLURM_PROCID": "3"}, (3, 8, SLURM)),
        (PMI2, (0, 8, SLURM)),
        (STEP | PMI2 | {"PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}, (0, 2, OTHER)),
        ({"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "1", "PMI_SIZE": "8", "PMI_RANK": "5"}, (5, 8, OTHER)),
        (STEP | {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "1"}, (1, 4, OPEN_MPI)),
        ({"PMIX_RANK": "2"}, (2, None, OTHER)),
    ],
)
def test_a_launcher_is_told_from_a_batch_shell(environment, expected):
    assert launch(environment) == expected


def on_a_terminal(command, environment):
    """The output of a command that leads a session on a terminal of its own, as srun --pty starts it."""
    ours, theirs = pty.openpty()
    login = "import os, sys; os.login_tty(0); os.execvp(sys.argv[1], sys.argv[1:])"
    with subprocess.Popen(
        [sys.executable, "-c", login, *command], stdin=theirs, env=os.environ | environment
    ):
        os.close(theirs)
        output = b""
        with suppress(OSError):
            while piece := os.read(ours, 4096):
                output += piece
    os.close(ours)
    return output.decode()


@pytest.mark.parametrize("step", [STEP, STEP | PMI2], ids=["pmix", "pmi2"])
def test_a_command_typed_in_an_interactive_shell_is_alone(step):
    assert "size 1" in on_a_terminal(["sh", "-mc", '"$@"; :', "sh", sys.executable, "-c", SHOW], step)


def test_the_first_task_of_a_step_started_from_that_shell_is_one_of_many():
    command = [sys.executable, "-c", SHOW]
    assert subprocess.check_output(command, env=os.environ | STEP, start_new_session=True) == b"size 8\n"
    assert "size 8" in on_a_terminal(command, STEP)


@pytest.mark.parametrize(("name", "size"), [("slurm_script", 1), ("task.sh", 8)])
def test_a_batch_script_submitted_from_that_shell_is_alone(tmp_path, name, size):
    (tmp_path / name).write_text('SLURM_GTIDS=0 SLURM_TASK_PID=$$ "$@"; :')
    command = ["sh", tmp_path / name, sys.executable, "-c", SHOW]
    output = subprocess.check_output(command, env=os.environ | STEP, start_new_session=True, text=True)
    assert output == f"size {size}\n"


@pytest.mark.parametrize(("environment", "bar"), [({}, True), ({"OMPI_COMM_WORLD_SIZE": "2"}, False)])
def test_a_launchers_terminal_gets_plain_lines(environment, bar):
    program = (
        "from bh_solvers.report.progress import *\nwith Display().task('angle', 9) as update: update(1, '')"
    )
    output = on_a_terminal([sys.executable, "-c", program], environment | {"TERM": "xterm"})
    assert "angle 1/9" in output and ("\x1b" in output) == bar
