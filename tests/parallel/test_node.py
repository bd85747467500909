import sys
from types import SimpleNamespace

import pytest

from bh_solvers.parallel import devices
from bh_solvers.parallel.node import NodeShare, Seat, share_of


def seats(*cores, host="a", usable=None):
    return [Seat(host, frozenset(own), usable or len(own)) for own in cores]


@pytest.mark.parametrize(
    ("everyone", "expected"),
    [
        (seats(*[range(16)] * 4), NodeShare(3, 4, 4)),
        (seats(range(8), range(8, 16)), NodeShare(1, 2, 8)),
        (seats(range(8), range(8), range(8, 16), range(8, 16)), NodeShare(3, 4, 4)),
        (seats(*[range(2)] * 3), NodeShare(2, 3, 1)),
        (seats(*[range(64)] * 2, usable=8), NodeShare(1, 2, 4)),
        (seats(*[range(16)] * 4) + seats(range(16), host="b"), NodeShare(0, 1, 16)),
    ],
    ids=["unbound", "bound to cores", "bound to sockets", "too many", "a quota", "two machines"],
)
def test_ranks_share_the_cores_of_their_own_machine(everyone, expected):
    assert share_of(everyone, len(everyone) - 1) == expected


def test_a_ranks_threads_use_its_gpu(monkeypatch):
    used = []
    cuda = SimpleNamespace(
        Device=lambda number: SimpleNamespace(use=lambda: used.append(number)),
        runtime=SimpleNamespace(getDeviceCount=lambda: 4),
    )
    monkeypatch.setitem(sys.modules, "cupy", SimpleNamespace(cuda=cuda))
    monkeypatch.setattr(devices, "_taken", [])
    devices.take_gpu(6)
    with devices.workers(1) as pool:
        pool.submit(int).result()
    assert used == [2, 2]
