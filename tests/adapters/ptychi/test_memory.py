"""The memory plan: on a CPU, and on the stand-in for CuPy, whose arrays then share the tensors' memory."""

import sys
from importlib import import_module

import numpy as np
import pytest
import torch

from bh_solvers.simulation.scans import simulate
from tests import cupy_standin
from tests.adapters.ptychi.host import losses, make_task

FRAMES, SIDE = 144, 16
AMPLITUDES, WAVES = 4 * FRAMES * SIDE**2, 16 * FRAMES * SIDE**2
"""Bytes for all frames. The waves are those of two points."""


@pytest.fixture(scope="module")
def scene():
    return simulate(SIDE, far_field=True, frames=FRAMES)


def run(scene):
    task = make_task(*scene)
    task.run(2)
    return task.reconstructor.descent.model, losses(task)


@pytest.fixture(scope="module")
def wanted(scene):
    model, found = run(scene)
    assert model.kept_frames == FRAMES and isinstance(model.amplitudes, np.ndarray)
    return found


def test_a_full_machine_keeps_neither_amplitudes_nor_waves(scene, wanted, monkeypatch):
    monkeypatch.setattr("bh_solvers.hosting.available_memory", lambda: AMPLITUDES)
    model, found = run(scene)
    assert model.kept_frames == 0 and not isinstance(model.amplitudes, np.ndarray)
    np.testing.assert_allclose(found, wanted, rtol=1e-4)


@pytest.fixture
def card(monkeypatch):
    """CuPy, with every tensor that the adapter hands over counted against the pretend card."""
    if cupy_standin.REAL:
        pytest.skip("needs the stand-in")
    with cupy_standin.installed(1) as cupy:
        unfused = import_module("bh_solvers.kernels.cuda.unfused")  # The others would have to be compiled.
        monkeypatch.setattr("bh_solvers.kernels.device._tried", lambda cupy: unfused)
        lift = import_module("tests.cupy_standin.arrays").lift
        doubles = {
            "as_array": lambda tensor: lift(tensor.detach().resolve_conj().numpy().copy()),
            "as_tensor": lambda array: torch.from_numpy(array.host),
        }
        for module in [m for name, m in sys.modules.items() if name.startswith("bh_ptychi.")]:
            for name in doubles.keys() & vars(module).keys():
                monkeypatch.setattr(module, name, doubles[name])
        yield cupy
        cupy.get_default_memory_pool().set_limit(0)


@pytest.mark.parametrize("resident", [True, False])
def test_a_small_card_is_not_overfilled(scene, wanted, card, resident):
    """The stand-in raises at its limit, which is too low for all waves."""
    vectors = 20 * (8 * scene[1].object.size + 8 * SIDE**2 + 16 * FRAMES) + 512 * FRAMES
    spare = (AMPLITUDES + WAVES) // 2 if resident else AMPLITUDES
    pool = card.get_default_memory_pool()
    pool.set_limit(pool.used_bytes() + int(1.25 * (vectors + spare)))
    model, found = run(scene)
    assert model.kept_frames < FRAMES / 2 and isinstance(model.amplitudes, card.ndarray) == resident
    np.testing.assert_allclose(found, wanted, rtol=1e-3)
