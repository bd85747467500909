"""The real Tike on the stand-in for CuPy. Without Tike these tests skip, unless BH_REQUIRE_HOSTS=1."""

import importlib
import importlib.util
import os

import pytest

from bh_solvers.simulation.scans import simulate
from tests import cupy_standin


@pytest.fixture(scope="module", autouse=True)
def cupy():
    if importlib.util.find_spec("tike") is None:
        (pytest.fail if os.environ.get("BH_REQUIRE_HOSTS") == "1" else pytest.skip)("Tike is not installed")
    with cupy_standin.installed() as module:
        yield module


@pytest.fixture(scope="module")
def ptycho(cupy):
    return importlib.import_module("tike.ptycho")


@pytest.fixture(scope="module")
def bh_tike(ptycho):
    return importlib.import_module("bh_tike")


@pytest.fixture
def two_cards(cupy):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")


@pytest.fixture(scope="session")
def far():
    """A scan and its truth."""
    return simulate(32, far_field=True, frames=25)
