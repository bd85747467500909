"""What happens where CuPy, the card or its compiler is missing."""

import subprocess
import sys

import numpy as np
import pytest

import bh_solvers
from bh_solvers.errors import InputError
from bh_solvers.simulation.scans import simulate
from tests import cupy_standin

on_standin = pytest.mark.skipif(cupy_standin.REAL, reason="breaks the stand-in on purpose")


@pytest.fixture(scope="module")
def scan():
    return simulate(32, frames=9)[0]


def failing(message):
    def fail(*args, **kwargs):
        raise RuntimeError(message)

    return fail


def test_importing_needs_no_host_cupy_or_mpi():
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['cupy', 'tike', 'ptychi', 'mpi4py']));"
        "from bh_solvers import *"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_without_cupy_the_message_says_what_to_install(scan, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(InputError, match=r"CuPy is not installed.*bh-solvers\[cuda\].*--device cpu"):
        bh_solvers.reconstruct(scan, device="cuda")


@on_standin
def test_without_a_card_the_message_says_so(scan):
    with cupy_standin.installed(cards=0), pytest.raises(InputError, match="no GPU is visible.*--device cpu"):
        bh_solvers.reconstruct(scan, device="cuda")


@on_standin
@pytest.mark.parametrize("part", ["cupy.cuda.runtime.getDeviceCount", "cupyx.scipy.fft.fft2"])
def test_a_broken_driver_or_library_is_named_in_one_line(scan, monkeypatch, part):
    with cupy_standin.installed(), pytest.raises(InputError, match=r"no working GPU \(too old: update\)"):
        monkeypatch.setattr(part, failing("too old:\n  update"))
        bh_solvers.reconstruct(scan, device="cuda")


@on_standin
def test_kernels_that_do_not_compile_give_way_to_array_operations(scan, caplog):
    options = {"iterations": 3, "probe_modes": 2, "fit_background": True}
    with cupy_standin.installed() as cupy:
        cupy.RawModule = failing("no compiler")
        found = bh_solvers.reconstruct(scan, device="cuda", **options)
    assert caplog.text.count("no compiler") == 1
    np.testing.assert_allclose(found.object, bh_solvers.reconstruct(scan, **options).object, atol=1e-3)


@on_standin
def test_the_standin_is_strict_and_leaves_no_trace():
    before = set(sys.modules)
    with cupy_standin.installed() as cupy:
        import bh_solvers.kernels.cuda  # noqa: F401

        ones = cupy.ones(3)
        assert isinstance(ones.sum(), cupy.ndarray) and isinstance(ones[0], cupy.ndarray)
        for refused in (np.asarray, np.ones(3).__add__, lambda x: x.__setitem__(..., np.ones(3))):
            with pytest.raises(TypeError):
                refused(ones)
        with cupy.cuda.Device(1), pytest.raises(ValueError, match="card 0"):
            ones + 1
    assert not [name for name in set(sys.modules) - before if "cupy" in name or "cuda" in name]
