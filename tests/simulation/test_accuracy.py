from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bh_solvers.simulation.accuracy import accuracy
from bh_solvers.simulation.scans import simulate

TRUTH = simulate((64, 75), frames=8)[1]


def disguised(image, shift, drift=(0, 0), slope=(0, 0), errors=0.0):
    """A result on other grids; `drift` is the part of the object's shift that its positions do not show."""
    padded = np.pad(image, 9, "edge")
    moved = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(padded), np.add(shift, drift)))
    ramp = np.tensordot(slope, np.indices(moved.shape), 1)
    return SimpleNamespace(
        object=1.7 * moved * np.exp(1j * (3 + ramp)),
        probe=np.pad(TRUTH.probe, ((0, 0), (3, 3), (3, 3))),
        positions=TRUTH.positions + 6 + np.array(shift) + errors,
    )


def pairs(limit):
    return st.tuples(st.floats(-limit, limit), st.floats(-limit, limit))


@given(pairs(5), pairs(3), pairs(0.1))
def test_shift_ramp_and_factor_are_no_error(shift, drift, slope):
    found = accuracy(disguised(TRUTH.object, shift, drift, slope), TRUTH)
    assert found.phase < 2e-3
    assert found.amplitude < 1e-3
    assert found.position < 1e-9


def test_known_errors_are_measured():
    rng = np.random.default_rng(0)
    shape = TRUTH.object.shape
    image = TRUTH.object * np.exp(rng.normal(0, 0.02, shape) + 1j * rng.normal(0, 0.05, shape))
    errors = 0.3 * np.resize([1, -1], (2, 8)).T
    found = accuracy(disguised(image, (2, -1), errors=errors), TRUTH)
    assert (found.phase, found.amplitude, found.position) == pytest.approx((0.05, 0.02, 0.3), rel=0.05)


def test_an_empty_object_has_the_whole_error():
    found = accuracy(disguised(np.ones_like(TRUTH.object), (0, 0)), TRUTH)
    assert found.phase == pytest.approx(np.angle(TRUTH.object[TRUTH.region]).std(), rel=0.05)
