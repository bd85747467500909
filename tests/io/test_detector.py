"""Cropping, binning, axes and the far field keep frames, positions and geometry consistent."""

from dataclasses import replace

import numpy as np
import pytest

from bh_solvers.errors import InputError
from bh_solvers.io.loading import load
from tests.io import scan_forms as forms
from tests.io.scan_forms import CONE, PIXEL, counts, small

M = small()
COUNTS = M.marked("f4", np.nan)
WINDOWS = np.stack([M.y, M.x], axis=1) / PIXEL


@pytest.mark.parametrize(
    ("crop", "rows", "columns"),
    [
        (8, (2, 10), (4, 12)),
        ("6x10", (3, 9), (3, 13)),
        ((6, 10), (3, 9), (3, 13)),
        ("1:9, 2:16", (1, 9), (2, 16)),
    ],
)
def test_a_crop_changes_only_the_frames(tmp_path, crop, rows, columns):
    scan = load(forms.cxi(tmp_path, M)[0], crop=crop, **CONE)
    np.testing.assert_array_equal(counts(scan), COUNTS[:, slice(*rows), slice(*columns)])
    np.testing.assert_allclose(scan.positions, WINDOWS, rtol=1e-5)


def test_a_crop_refers_to_the_frames_as_stored(tmp_path):
    path, _ = forms.cxi_turned(tmp_path, M, transpose=True, rows=-1, columns=1)
    np.testing.assert_array_equal(counts(load(path, crop="0:5,2:9", **CONE)), COUNTS[:, 3:10, :5])


def test_binning_sums_counts_and_scales_the_geometry(tmp_path):
    path, _ = forms.cxi(tmp_path, M, data_dark=np.ones((12, 16)), data_white=np.full((12, 16), 7))
    scan = load(path, bin=3, **CONE)
    expected = sum(COUNTS[:, i::3, j:15:3] for i in range(3) for j in range(3))
    np.testing.assert_array_equal(counts(scan), expected)
    np.testing.assert_allclose(scan.positions, WINDOWS / 3, rtol=1e-5)
    assert (scan.pixel_size_m, scan.distance_m) == pytest.approx(
        (3 * PIXEL, forms.EQUIVALENT_DISTANCE), rel=1e-5
    )
    assert (scan.dark == 9).all() and (scan.flat == 63).all()


def test_markers_are_found_before_binning(tmp_path):
    scan = load(forms.cxi_marked(tmp_path, M, "u2", 65535)[0], bin=2, **CONE)
    assert np.argwhere(np.isnan(scan.frames[0])).tolist() == [[0, 1], [3, 1]]


@pytest.mark.parametrize(
    ("axes", "rows", "columns"),
    [("y,x", M.y, M.x), ("x,y", M.x, M.y), ("-y,x", -M.y, M.x), ("X, -y", M.x, -M.y)],
)
def test_position_axes_act_after_the_files_convention(tmp_path, axes, rows, columns):
    forms.assert_same_scan(
        load(forms.nxtomo(tmp_path, M)[0], position_axes=axes), replace(M, y=rows, x=columns)
    )


def test_upstream_of_the_focus_images_turn_and_positions_stay(tmp_path):
    scan = load(forms.cxi(tmp_path, M, data_white=M.frames[0])[0], focus_distance="-4mm")
    np.testing.assert_array_equal(counts(scan), COUNTS[:, ::-1, ::-1])
    np.testing.assert_array_equal(scan.flat[0], M.frames[0, ::-1, ::-1])
    assert (scan.pixel_size_m, scan.distance_m) == pytest.approx((55e-6 / 279, -1.12 / 279))
    np.testing.assert_allclose(scan.positions * scan.pixel_size_m, WINDOWS * PIXEL)


def patterns(shape, centre):
    y, x = np.indices(shape)
    frame = 1e4 * np.exp(-((y - centre[0]) ** 2 + (x - centre[1]) ** 2) / 12)
    return replace(
        M, frames=np.repeat([frame], 12, axis=0).astype("u4"), bad=np.zeros(shape, bool), y=M.y / 4, x=M.x / 4
    )


def peak(scan):
    return np.unravel_index(np.nanargmax(counts(scan)[0]), scan.frames.shape[1:])


@pytest.mark.parametrize(
    ("options", "size", "field"),
    [
        ({}, 40, 40),
        ({"beam_centre": "14,30"}, 40, 40),
        ({"crop": 21}, 21, 21),
        ({"bin": 3, "crop": 30}, 10, 30),
    ],
)
@pytest.mark.parametrize("turn", [(False, 1, 1), (True, -1, 1)])
def test_the_far_field_beam_is_centred_and_sets_the_pixel(tmp_path, options, size, field, turn):
    if turn[0] and "beam_centre" in options:
        options = {"beam_centre": (30, 25)}
    path, _ = forms.cxi_turned(tmp_path, patterns((40, 48), (14, 30)), *turn)
    scan = load(path, far_field=True, **options)
    assert scan.far_field and scan.frames.shape == (12, size, size)
    assert peak(scan) == (size // 2, size // 2)
    pixel = forms.WAVELENGTH * 1.12 / (field * 55e-6)
    assert scan.pixel_size_m == pytest.approx(pixel)
    np.testing.assert_allclose(scan.positions, WINDOWS * PIXEL / 4 / pixel)
    if field == 40:
        assert np.count_nonzero(~scan.mask) == 40 * 40 - 34 * 38


@pytest.mark.parametrize("size", [32, 33])
def test_zero_frequency_in_the_corners_is_recognised(tmp_path, size):
    m = patterns((size, size), (size // 2, size // 2))
    m.bad[3, 4] = True
    path, _ = forms.cxi(tmp_path, m, data=np.fft.ifftshift(m.frames, (1, 2)), mask=np.fft.ifftshift(m.bad))
    np.testing.assert_array_equal(counts(load(path, far_field=True)), m.marked("f4", np.nan))


def test_a_far_field_product_gives_its_pixel_and_probe(tmp_path):
    m = patterns((32, 32), (16, 16))
    forms.write(tmp_path / "a_dp.hdf5", {"dp": m.frames})
    bare = {name: value for name, value in forms.product(m).items() if not name.startswith("@")}
    forms.write(tmp_path / "a_para.hdf5", bare | {"probe": np.ones((1, 2, 32, 32), "c8")})
    scan = load(tmp_path / "a_dp.hdf5")
    assert scan.far_field and scan.pixel_size_m == PIXEL and scan.probe.shape == (2, 32, 32)
    cropped = load(tmp_path / "a_dp.hdf5", crop=16)
    assert cropped.pixel_size_m == 2 * PIXEL and cropped.probe is None


@pytest.mark.parametrize("options", [{}, {"far_field": True}])
def test_tikes_star_loads_as_it_is(shared, options):
    scan = load(shared / "data" / "siemens-star-small.npz.bz2", **options)
    assert scan.far_field and scan.pixel_size_m is None and scan.mask is None
    assert scan.probe.shape == (1, 128, 128) and scan.positions.max() == pytest.approx(167.57964)
    assert scan.frames[:8][:, 32:96, 32:96].sum() > 0.9 * scan.frames[:8].sum()


def test_positions_in_pixels_follow_a_far_field_crop(tmp_path):
    np.savez(tmp_path / "a.npz", data=patterns((32, 32), (16, 16)).frames, scan=WINDOWS)
    np.testing.assert_allclose(load(tmp_path / "a.npz", far_field=True, crop=16).positions, WINDOWS / 2)
    np.testing.assert_allclose(load(tmp_path / "a.npz", far_field=True, bin=2).positions, WINDOWS)
    with pytest.raises(InputError, match="--energy.*--far-field"):
        load(tmp_path / "a.npz")
