"""What a launcher's environment variables say of this process, before any MPI is loaded."""

import os
from collections.abc import Mapping
from typing import NamedTuple

# (size, rank). Slurm's come last: mpiexec inside a job starts its daemons with srun, one task a node.
# SLURM_NTASKS is not among them, because a batch script's own shell has it too.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_RANK_ONLY = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID")


class Launch(NamedTuple):
    """size is None where the launcher tells only the rank."""

    rank: int
    size: int | None


def launch(environment: Mapping[str, str] = os.environ) -> Launch:
    """Launch(0, 1) for a process that was started alone."""
    numbers = {name: int(text) for name, text in environment.items() if text.isascii() and text.isdigit()}
    for size, rank in _VARIABLES:
        if size in numbers:
            typed_in_a_shell = size.startswith("SLURM") and "SLURM_PTY_PORT" in environment  # srun --pty
            return Launch(0, 1) if typed_in_a_shell else Launch(numbers.get(rank, 0), numbers[size])
    return next((Launch(numbers[name], None) for name in _RANK_ONLY if name in numbers), Launch(0, 1))
