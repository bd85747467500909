"""MPI ranks, and a CuPy that cannot compile our kernels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.adapters.tike.run_once import reconstruct


@pytest.fixture(scope="module")
def wanted(cupy):
    return reconstruct()


def run(launcher, *arguments):
    command = [*launcher, sys.executable, "-m", "tests.adapters.tike.run_once", *map(str, arguments)]
    done = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stderr


def assert_close(found, wanted, frames=slice(None)):
    np.testing.assert_allclose(found["costs"], wanted["costs"], rtol=1e-4)
    np.testing.assert_allclose(found["scan"], wanted["scan"][frames], atol=1e-3)
    for name in ("psi", "probe"):
        assert np.linalg.norm(found[name] - wanted[name]) < 1e-4 * np.linalg.norm(wanted[name])


def test_two_ranks_give_what_one_gives(cupy, wanted, tmp_path):
    mpiexec = shutil.which(
        "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    )
    if not mpiexec:
        (pytest.fail if os.environ.get("BH_REQUIRE_HOSTS") == "1" else pytest.skip)("needs mpiexec")
    run([mpiexec, "-n", "2"], tmp_path / "rank", min(2, cupy.cuda.runtime.getDeviceCount()))
    found = [np.load(tmp_path / f"rank{rank}.npz") for rank in range(2)]
    for rank in range(2):
        assert_close(found[rank], wanted, slice(rank, None, 2))
    np.testing.assert_array_equal(found[0]["psi"], found[1]["psi"])


def test_runs_in_array_operations_on_the_reference_standin(reference, wanted, tmp_path):
    folder = Path(reference("cupy_standin").__file__).parent
    assert "array operations" in run([], tmp_path / "rank", 2, folder)
    assert_close(np.load(tmp_path / "rank0.npz"), wanted)
