import pytest

from tests import cupy_standin


@pytest.fixture(scope="module")
def cupy():
    with cupy_standin.installed() as module:
        yield module


@pytest.fixture
def traffic(cupy):
    if cupy_standin.REAL:
        pytest.skip("only the stand-in counts transfers")
    return cupy_standin.cards.traffic
