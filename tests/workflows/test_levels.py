"""A holotomography's start from binned frames. Its limit is lowered, so that smaller frames are binned."""

import signal
from pathlib import Path

import numpy as np
import pytest

from bh_solvers.cli.main import run
from bh_solvers.fit.volume.enlarging import enlarged
from bh_solvers.fit.volume.placement import Placement
from bh_solvers.fit.volume.run import JointRun
from bh_solvers.parallel.communicator import Alone
from tests.cli.test_holotomography import command, error, read
from tests.ranks import run_ranks
from tests.reference import volumes

LIMITS = "from bh_solvers.fit import beamline as b; b._LEAST_SIDE = 64"
BRIEF = "--delta-beta", 30, "--iterations", 10, "--no-error-estimate", "--crop", 129
"""With an odd side, of which binning drops a pixel."""


@pytest.fixture(scope="module")
def planes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("levels")
    volumes.write(folder, 130, 48, seed=3, planes=4, flux=0.05)
    return folder


@pytest.fixture(autouse=True)
def small_levels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bh_solvers.fit.beamline._LEAST_SIDE", 64)


def test_it_finds_the_volume_resumes_within_the_start_and_ranks_agree(planes, monkeypatch, capsys):
    assert run(command(planes, "joint", *BRIEF, output="whole.h5")) == 0
    assert "joint fit at 64 × 64" in "".join(capsys.readouterr())
    assert read("whole.h5").shape == (129, 129, 129) and error(planes, "whole.h5") < 0.11
    assert not list(Path().glob("*binned*"))

    def step(self, plain=JointRun._step):
        if len(self.history) == 4 and self.setup.grid.size < 129:
            signal.raise_signal(signal.SIGTERM)
        plain(self)

    with monkeypatch.context() as patch:
        patch.setattr(JointRun, "_step", step)
        assert run(command(planes, "joint", *BRIEF)) == 128 + signal.SIGTERM
    assert run(command(planes, "joint", *BRIEF, "--resume")) == 0
    assert "Resuming after iteration 4" in capsys.readouterr().out
    np.testing.assert_array_equal(read("out.h5"), read("whole.h5"))

    script = f"{LIMITS}; from bh_solvers.cli.main import main; main()"
    done = run_ranks(2, "-c", script, *command(planes, "joint", *BRIEF, output="ranks.h5"))
    assert done.returncode == 0, done.stderr
    assert error(planes, "ranks.h5") == pytest.approx(error(planes, "whole.h5"), rel=0.1)


@pytest.mark.parametrize("shape", [(32, 32), (33, 31)])
@pytest.mark.parametrize("recentre", [False, True])
def test_an_enlarged_lump_is_seen_where_the_small_one_was_and_delays_the_light_as_much(shape, recentre):
    degrees, place = np.arange(8) * 22.0, np.array([1.3, -2.1, 0.8])
    turn = np.radians(degrees)
    centres = np.column_stack([np.full(8, 7.2), 8 + 0.6 * np.cos(turn) - 0.3 * np.sin(turn)])
    small = Placement(np.arange(8), degrees, np.ones(8, int), centres, np.zeros((8, 2)), (16, 16), 16)
    z, y, x = np.indices((16, 16, 16)) - 7.5 - place[:, None, None, None]
    lump = np.exp(-(z**2 + y**2 + x**2) / 5).astype(np.float32)
    slab = np.moveaxis(lump, 0, -1)[:, :, None]
    large, slices = enlarged(small, shape, slab, np.array([-1j - 0.1]), Alone(), recentre=recentre)
    lag, absorption = np.stack(list(slices(range(slices.rows))), 1)

    def seen(placement, z, y, x):
        return placement.centres + np.column_stack([np.full(8, z), x * np.cos(turn) - y * np.sin(turn)])

    middle = [
        np.average(i - (n - 1) / 2, weights=lag)
        for i, n in zip(np.indices(lag.shape), lag.shape, strict=True)
    ]
    np.testing.assert_allclose(seen(large, *middle), 2 * seen(small, *place) + 0.5, atol=0.02)
    assert lag.sum() == pytest.approx(4 * lump.sum(), rel=0.01)
    np.testing.assert_allclose(absorption, lag / 10, atol=1e-6)
