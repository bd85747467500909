"""Starting real MPI ranks from a test. To try another MPI, set MPIEXEC and mpi4py's MPI4PY_LIBMPI."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from shutil import which

import pytest

BH_PTYCHO = ("-m", "bh_solvers")
_ROOT = str(Path(__file__).resolve().parents[1])
# What MPICH does unasked: run as root, start more ranks than there are cores, bind none, and add no words.
_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_orte_execute_quiet": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # the same from version 5 on
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


@contextmanager
def started(ranks, *arguments, cwd=None, **environment):
    """Python with these arguments, under mpiexec unless ranks is None. The block's end kills it."""
    command = [sys.executable, *map(str, arguments)]
    if ranks is not None:
        folders = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        mpiexec = which(os.environ.get("MPIEXEC", "mpiexec"), path=folders)
        if not (mpiexec and find_spec("mpi4py")):
            (pytest.fail if os.environ.get("CI") else pytest.skip)("needs mpi4py and mpiexec")
        command = [mpiexec, "-n", str(ranks), *command]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    environment = os.environ | {"PYTHONPATH": _ROOT} | _OPEN_MPI | environment
    with subprocess.Popen(
        command, cwd=cwd, env=environment, text=True, start_new_session=True, **pipes
    ) as job:
        try:
            yield job
        finally:
            if job.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(job.pid, signal.SIGKILL)


def run_ranks(ranks, *arguments, **options):
    """A hang fails the test. The time allows for compiling the kernels on a busy machine."""
    with started(ranks, *arguments, **options) as job:
        output = job.communicate(timeout=400)
    return subprocess.CompletedProcess(job.args, job.returncode, *output)
