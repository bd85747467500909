import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from bh_solvers.kernels.zingers import find_zingers, lone_spots, take_roots


def plain_zingers(amplitude, ratio, margin):
    """The conditional filter by sorting: compare with the brightest but a sixth of the good neighbours."""
    windows = sliding_window_view(np.pad(amplitude, 2, constant_values=-1), (5, 5))
    neighbours = -np.sort(-np.delete(windows.reshape(*amplitude.shape, 25), 12, -1))
    good = (neighbours >= 0).sum(-1)
    rival = np.take_along_axis(neighbours, (good[..., None] - 1) // 6, -1)[..., 0]
    return (good >= 6) & (amplitude > ratio * rival) & (amplitude > rival + margin)


@given(st.integers(0, 999), st.integers(1, 40), st.integers(1, 40), st.sampled_from([0, 0.1, 0.6]))
def test_kernels_agree_with_numpy(seed, height, width, missing):
    rng = np.random.default_rng(seed)
    counts = rng.lognormal(2, 2, (height, width)).astype(np.float32)
    counts[rng.random(counts.shape) < missing] = np.nan
    dark = rng.uniform(0, 2, counts.shape).astype(np.float32)
    amplitude, found = np.empty_like(counts), np.zeros(counts.shape, bool)

    assert take_roots(counts, dark, amplitude) == np.isnan(counts).sum()
    np.testing.assert_array_equal(amplitude, np.nan_to_num(np.sqrt(np.maximum(counts - dark, 0)), nan=-1))
    assert find_zingers(amplitude, np.float32(1.5), np.float32(3), found) == found.sum()
    np.testing.assert_array_equal(found, plain_zingers(amplitude, 1.5, 3))


@given(st.integers(0, 999), st.integers(1, 20), st.integers(1, 20))
def test_a_spot_is_lone_where_the_other_frame_is_dim_all_around(seed, height, width):
    amplitude, other = np.random.default_rng(seed).lognormal(0, 2, (2, height, width)).astype(np.float32)
    lone = lone_spots(amplitude, np.arange(amplitude.size), other, np.float32(2))
    np.testing.assert_array_equal(lone, (2 * ndimage.maximum_filter(other, 3) < amplitude).ravel())
