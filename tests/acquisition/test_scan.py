import numpy as np
import pytest

from bh_solvers.acquisition.scan import Scan, counts_of
from bh_solvers.errors import InputError

FRAMES = np.ones((3, 6, 8), "u2")
GOOD = {"frames": FRAMES, "positions": [[0, 0], [1, 2], [3, 1]]}
GOOD |= {"pixel_size_m": 1e-7, "wavelength_m": np.float32(1e-10), "distance_m": np.array([-1e-3])}


def test_lists_and_numpy_scalars_are_normalised():
    scan = Scan(**GOOD | {"frames": FRAMES.tolist(), "mask": np.eye(6, 8), "probe": np.ones((6, 8))})
    assert (scan.positions.dtype, scan.mask.dtype, scan.probe.dtype) == (np.float64, bool, np.complex64)
    assert scan.frames.shape == (3, 6, 8) and scan.fresnel == pytest.approx(-10)


def test_no_frame_is_read():
    class Unreadable:
        shape = FRAMES.shape

        def __getitem__(self, frames):
            raise AssertionError

    assert isinstance(Scan(**GOOD | {"frames": Unreadable()}).frames, Unreadable)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"frames": FRAMES[0]}, "frames, rows, columns"),
        ({"frames": FRAMES[:0]}, "no frames"),
        ({"frames": FRAMES[:, :1]}, "too small"),
        ({"frames": np.broadcast_to(1, (3, 10**5, 10**5))}, "beyond any memory"),
        ({"frames": FRAMES * 1j}, "real numbers"),
        ({"frames": "scan.cxi"}, "real numbers"),
        ({"positions": [[0, 0], [1]]}, "regular array"),
        ({"positions": np.zeros((2, 3))}, r"shape \(3, 2\)"),
        ({"positions": np.zeros((4, 2))}, "3 frames but 4 positions"),
        ({"positions": [[0, 0], [np.nan, 0], [1, 1]]}, "frame 1"),
        ({"pixel_size_m": None}, "needs pixel_size_m"),
        ({"wavelength_m": -1}, "positive"),
        ({"distance_m": 0}, "non-zero"),
        ({"distance_m": "3mm"}, "number of metres"),
        ({"far_field": "yes"}, "true or false"),
        ({"mask": np.ones((8, 6))}, "mask has the shape"),
        ({"mask": np.full((6, 8), 4)}, "good"),
        ({"mask": np.zeros((6, 8))}, "no good pixel"),
        ({"flat": 0 * FRAMES}, "no counts"),
        ({"dark": np.ones(8)}, "dark has the shape"),
        ({"probe": np.zeros((6, 8))}, "zero everywhere"),
    ],
)
def test_bad_arrays_are_named(change, cause):
    with pytest.raises(InputError, match=cause):
        Scan(**GOOD | change)


@pytest.mark.parametrize(
    ("dtype", "markers"),
    [("u1", [255]), (">u2", [65535]), ("u4", [2**32 - 1]), ("i4", [-1, -2, 2**31 - 1]), ("i8", [2**32 - 1])]
    + [("f4", [-1, -2, np.nan, np.inf, -np.inf]), ("f8", [2**32 - 1, -9999, 1e300])],
)
def test_markers_become_nan_in_a_copy(dtype, markers):
    raw = np.full((2, 4, 6), 100, dtype)
    raw[1, 0, : len(markers)] = markers
    before, expected = raw.copy(), np.full(raw.shape, 100, "f4")
    expected[1, 0, : len(markers)] = np.nan
    np.testing.assert_array_equal(counts_of(raw), expected, strict=True)
    np.testing.assert_array_equal(raw, before)


@pytest.mark.parametrize("step", [1e-6, 0.5, 1])
def test_negative_noise_stays_and_a_sentinel_among_it_goes(step):
    raw = (np.rint(np.random.default_rng(0).normal(0, 3, (2, 64, 64)) / step) * step).astype("f4")
    raw[1, 5] = -9999
    np.testing.assert_array_equal(counts_of(raw), np.where(raw == -9999, np.nan, raw))


@pytest.mark.parametrize("dtype", ["u4", "f4"])
def test_the_16_bit_marker_in_a_wider_type_is_told_from_a_count(dtype):
    raw = np.array([[[7, 65535, 2**32 - 1]], [[7, 65535, 70000]]], dtype)
    np.testing.assert_array_equal(counts_of(raw), [[[7, np.nan, np.nan]], [[7, 65535, 70000]]])
