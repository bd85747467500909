"""What a launcher's environment variables say of this process, before any MPI is loaded."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

OPEN_MPI, SLURM, OTHER = "Open MPI", "Slurm", "another launcher"

# (launcher, size, rank). Slurm's come last: mpiexec inside a job starts its daemons with srun.
# SLURM_NTASKS is not among them, because a batch script's own shell has it too.
_VARIABLES = (
    (OPEN_MPI, "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    (OTHER, "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    (OTHER, "PMI_SIZE", "PMI_RANK"),
    (SLURM, "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_RANK_ONLY = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID")


class Launch(NamedTuple):
    """size is None where the launcher tells only the rank, and launcher for a process started alone."""

    rank: int = 0
    size: int | None = 1
    launcher: str | None = None


def launch(environment: Mapping[str, str] = os.environ) -> Launch:
    numbers = {name: int(text) for name, text in environment.items() if text.isascii() and text.isdigit()}
    for launcher, size, rank in _VARIABLES:
        if size not in numbers:
            continue
        if launcher == SLURM or (size == "PMI_SIZE" and _pmi_is_slurms(environment)):
            if not numbers.get(rank) and _inherited_from_a_shell(environment):
                return Launch()
            launcher = SLURM
        return Launch(numbers.get(rank, 0), numbers[size], launcher)
    return next((Launch(numbers[name], None, OTHER) for name in _RANK_ONLY if name in numbers), Launch())


def _pmi_is_slurms(environment: Mapping[str, str]) -> bool:
    """srun --mpi=pmi2 sets PMI_SIZE as MPICH's mpiexec does, which also sets MPI_LOCALNRANKS."""
    return {"PMI_JOBID", "SLURM_PROCID"} <= environment.keys() and "MPI_LOCALNRANKS" not in environment


def _inherited_from_a_shell(environment: Mapping[str, str]) -> bool:
    """Whether the step is that of an interactive shell (srun --pty), of which this process is no task.

    Such a shell hands its variables to each command typed in it and to each batch script submitted from it.
    SLURM_PTY_PORT alone does not tell: it also reaches the tasks of every srun that either of them starts.
    """
    return "SLURM_PTY_PORT" in environment and (_typed_in_a_shell() or _in_a_batch_script(environment))


def _typed_in_a_shell() -> bool:
    """A shell gives each command a process group of its own. A task has no terminal, or leads its session."""
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        return False
    return os.getpgrp() != os.getsid(0)


def _in_a_batch_script(environment: Mapping[str, str]) -> bool:
    """Slurm runs a copy of the script, named slurm_script, as the only task of its node."""
    try:
        command = Path(f"/proc/{environment['SLURM_TASK_PID']}/cmdline").read_bytes()
    except (KeyError, OSError):
        return False
    return b"/slurm_script\0" in command and environment.get("SLURM_GTIDS") == "0"
