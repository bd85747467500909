import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.kernels.survey import add_up, peak_heights

SIDES = st.integers(1, 40)


def counted(seed, *shape):
    """Amplitudes of a few photons, so that many repeat, with bad pixels among them."""
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < 0.2, -1, np.sqrt(rng.poisson(2, shape))).astype(np.float32)


@given(st.integers(0, 999), st.integers(1, 3), SIDES, SIDES)
def test_sums_and_repeats_agree_with_numpy(seed, count, height, width):
    stack = counted(seed, count, height, width)
    frames, pixels = np.empty((count, 3)), np.ones((2, height, width), np.float32)
    add_up(stack, frames, pixels)

    images = np.stack([np.maximum(stack, 0) ** 2, stack >= 0])
    np.testing.assert_allclose(frames[:, :2].T, images.sum((2, 3), dtype=float), rtol=1e-6)
    np.testing.assert_allclose(pixels, 1 + images.sum(1), rtol=1e-6)
    good = np.where(stack < 0, np.nan, stack)
    np.testing.assert_array_equal(frames[:, 2], sum((np.diff(good, axis=i) == 0).sum((1, 2)) for i in (1, 2)))


@given(st.integers(0, 999), st.integers(1, 4), SIDES, SIDES)
def test_peak_heights_agree_with_numpy(seed, step, height, width):
    frame = counted(seed, height, width)
    out = np.empty(frame[::step].size, np.float32)
    beside = np.max([np.roll(frame, by, axis) for by in (1, -1) for axis in (0, 1)], 0)
    excess = (frame - np.maximum(beside, 0))[1:-1:step, 1:-1]
    np.testing.assert_array_equal(out[: peak_heights(frame, step, out)], excess[excess > 0])
