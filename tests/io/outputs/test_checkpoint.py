from dataclasses import fields, replace

import h5py
import numpy as np
import pytest

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.checkpoint import (
    Checkpoint,
    load_checkpoint,
    save_checkpoint,
    scan_identity,
    settings_identity,
)
from bh_solvers.parallel.communicator import Alone
from bh_solvers.settings import AFTERWARDS, Settings
from bh_solvers.simulation.scans import simulate

SCAN = simulate(16)[0]
STATE = {"point/object": np.ones((3, 4), np.complex64), "count": np.array(7), "none": np.zeros((0, 2))}


def identity(scan=SCAN, **settings):
    return scan_identity(scan, Alone()) | settings_identity(Settings(**settings))


@pytest.fixture
def path(tmp_path):
    save_checkpoint(tmp_path / "run.checkpoint", Checkpoint(STATE, 7), identity())
    return tmp_path / "run.checkpoint"


def test_other_resources_and_more_iterations_get_the_same_state(path):
    loaded = load_checkpoint(path, identity(threads=3, memory=10**9, device="cuda", iterations=9), 9)
    assert loaded.iteration == 7
    assert {k: (v.shape, v.dtype) for k, v in loaded.state.items()} == {
        k: (v.shape, v.dtype) for k, v in STATE.items()
    }
    np.testing.assert_equal(loaded.state, STATE)


def test_fewer_iterations_are_refused(path):
    with pytest.raises(InputError, match="iteration 7, beyond --iterations 6"):
        load_checkpoint(path, identity(), 6)


def test_one_count_in_the_last_frame_makes_it_other_data(path):
    frames = SCAN.frames.copy()
    frames[-1, -1, -1] += 1
    with pytest.raises(InputError, match=r"\(other frames\)"):
        load_checkpoint(path, identity(replace(SCAN, frames=frames)), None)


@pytest.mark.parametrize(
    "change",
    [
        {"positions": SCAN.positions[:, ::-1]},
        {"distance_m": SCAN.distance_m * 1.001},
        {"far_field": True},
        {"flat": None, "dark": SCAN.flat},
        {"mask": ~np.eye(16, dtype=bool)},
    ],
)
def test_another_geometry_or_calibration_is_refused(path, change):
    with pytest.raises(InputError, match="other data"):
        load_checkpoint(path, identity(replace(SCAN, **change)), None)


@pytest.mark.parametrize(
    "field", [f for f in fields(Settings) if isinstance(f.default, bool) and f.name not in AFTERWARDS]
)
def test_a_changed_setting_is_named(path, field):
    with pytest.raises(InputError, match=f"--{field.name.replace('_', '-')} was o"):
        load_checkpoint(path, identity(**{field.name: not field.default}), None)


def test_a_damaged_state_is_refused(path):
    with h5py.File(path, "r+") as file:
        file["0"][1, 1] = 0
    with pytest.raises(InputError, match="checksum"):
        load_checkpoint(path, identity(), None)
