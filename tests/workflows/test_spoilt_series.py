from dataclasses import replace

import numpy as np
import pytest

import bh_solvers
from bh_solvers.errors import ResultWarning
from bh_solvers.fit.volume.placement import Placement
from bh_solvers.fit.volume.scans import ScansSetup
from bh_solvers.parallel.communicator import Alone
from bh_solvers.settings import Settings
from bh_solvers.simulation.rotation import simulate_series

SERIES = simulate_series(32, angles=5, frames=9, photons=1e4)


def spoilt():
    scans = list(SERIES)
    stacks = [np.minimum(scan.frames, 17000) for scan in scans]
    stacks[1][4] //= 3
    for stack in stacks:
        stack[:, 20] = 0
    return [replace(scan, frames=stack) for scan, stack in zip(scans, stacks, strict=True)]


def test_a_series_tells_its_repairs_and_doubts_by_angle(tmp_path):
    scans = spoilt()
    flux = np.random.default_rng(0).uniform(0.94, 1.06, (9, 1, 1))
    scans[3] = replace(scans[3], frames=np.minimum(scans[3].frames * flux, 17000))
    with pytest.warns(ResultWarning):
        series = bh_solvers.reconstruct_series(
            scans, SERIES.angles, tmp_path / "s.h5", threads=1, picture=False
        )
    with series:
        (warning,) = series.warnings
        assert warning.startswith(f"at 1 of 5 angles ({SERIES.angles[3]:g}°)") and "--fit-flux" in warning
        assert "Masked dead pixels at every angle." in series.notes
        assert [i for i in series.done if "exposure" in series.verdict(i).repairs] == [1]
        assert series.result(3).verdict == series.verdict(3)
        assert "Residual, times the noise" in [
            axes.get_title("left") for axes in bh_solvers.plot(series).axes
        ]


def test_a_joint_fit_gets_the_repaired_frames():
    scans = spoilt()
    positions = np.concatenate([scan.positions - scan.positions.mean(0) for scan in scans])
    placement = Placement(
        np.arange(5), SERIES.angles, np.full(5, 9), np.full((5, 2), 15.5), positions, (32, 32), 32
    )
    setup = ScansSetup(
        scans.__getitem__, placement, SERIES.probe, 2, Settings(threads=1, memory=10**9), Alone()
    )
    store = setup.flat.store
    assert list(np.flatnonzero(store.counts == 0)) == [13] and (store.amplitudes[:, 20] < 0).all()
    assert np.array_equal(store.amplitudes[:9] >= store.ceiling, scans[0].frames == 17000)
    assert len(setup.notes) == 3 and "blank" not in "".join(setup.notes)
