"""Air is found wherever it lies, and what is not air is doubted."""

from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from bh_solvers import InputError
from bh_solvers.analysis.air import air_in
from bh_solvers.analysis.air_reference import reference_of
from bh_solvers.analysis.phase import full_phase, view_of
from bh_solvers.io.air_mask import read_air_mask

N = 96
Y, X = np.indices((N, N)) - N / 2
LIT = np.hypot(Y, X) < 0.6 * N


def ball(row, column, radius):
    return np.sqrt(np.maximum(1 - ((Y - row) ** 2 + (X - column) ** 2) / radius**2, 0))


THICKNESS = {
    "pillar": np.sqrt(np.maximum(1 - ((X - 9) / 28) ** 2, 0)),
    "particles": ball(-20, 10, 14) + ball(15, -25, 9) + ball(30, 30, 20),
    "foil with holes": 1.0 * (ball(-22, -20, 17) + ball(20, -10, 17) + ball(0, 26, 17) == 0),
}


def images(thickness, phase, absorption, seed=0):
    rng = np.random.default_rng(seed)
    noise, plane = rng.normal(0, 0.005, (2, N, N)), rng.normal(0, [2, 0.05, 0.05])
    lag = phase * thickness + noise[0] + plane[0] + plane[1] * Y + plane[2] * X
    return lag, absorption * thickness + noise[1] - 0.3


@pytest.mark.parametrize("sample", THICKNESS)
@pytest.mark.parametrize(("phase", "absorption"), [(3, 0.06), (0.5, 0), (0, 0.4), (-0.5, 0.2)])
@settings(max_examples=4, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000))
def test_the_air_is_found_whatever_the_contrast(sample, phase, absorption, seed):
    air = air_in(*images(THICKNESS[sample], phase, absorption, seed), LIT)
    true = LIT & (THICKNESS[sample] == 0)
    assert not air.doubts and not (air.mask & ~true).any() and air.mask.sum() > 0.5 * true.sum()


@pytest.mark.parametrize("seed", range(4))
def test_a_sample_that_fills_the_field_is_doubted(seed):
    texture = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(N, N)), 3 + 2 * seed)
    (doubt,) = air_in(*images(texture / texture.std(), 0.5, 0.05), LIT).doubts
    assert "--air" in doubt


def test_a_mask_is_taken_as_it_is_and_doubted_where_it_is_wrong():
    foil = THICKNESS["foil with holes"]
    found = images(foil, 1, 0.2)
    holes, metal = (ndimage.binary_erosion(foil == value, iterations=3) for value in (0, 1))
    air = air_in(*found, LIT, holes)
    assert np.array_equal(air.mask, holes & LIT) and not air.doubts
    assert "transmit more" in air_in(*found, LIT, metal).doubts[0]
    assert "not flat" in air_in(*images(THICKNESS["pillar"], 1, 0.2), LIT, LIT).doubts[0]
    with pytest.raises(InputError, match="5 × 96 pixels, but the image 96 × 96"):
        air_in(*found, LIT, holes[:5])
    with pytest.raises(InputError, match="no pixel that is lit"):
        air_in(*found, LIT, ~LIT)


@pytest.mark.parametrize("zoom", [1, 9])
def test_a_result_reads_zero_and_one_in_its_air_and_gives_the_same_frames(zoom):
    thickness = ndimage.zoom(THICKNESS["particles"], zoom, order=1)
    rows, columns = np.indices(thickness.shape) / zoom
    true = np.exp(-(0.1 + 5j) * thickness)
    result = SimpleNamespace(
        object=(1.38 * true * np.exp(1j * (2 + 0.3 * rows - 0.2 * columns))).astype(np.complex64),
        probe=np.ones((1, 48 * zoom, 48 * zoom), np.complex64),
        positions=24.0 * zoom * np.argwhere(np.ones((3, 3))),
        detector_shape=(48 * zoom, 48 * zoom),
        far_field=True,
        pixel_size_m=None,
    )
    reference = reference_of(result)
    referred, probe = reference.of_object(result.object), reference.of_probe(result.probe)
    assert abs(referred - true).max() < 0.01
    window = np.s_[7 : 7 + 48 * zoom, 20 : 20 + 48 * zoom]
    ratio = referred[window] * probe / (result.object[window] * result.probe)
    assert np.allclose(ratio, ratio[0, 0, 0], atol=1e-4) and abs(ratio[0, 0, 0]) == pytest.approx(1)
    result.object, result.air = referred, reference.air.mask
    assert np.nanmedian(abs(full_phase(result, view_of(result), np.nan) + 5 * thickness)) < 0.01


def test_a_mask_is_read_from_an_array_or_a_file(tmp_path):
    mask = X > 20
    np.save(tmp_path / "air.npy", mask)
    tifffile.imwrite(tmp_path / "air.tif", 255 * mask.astype(np.uint8))
    with h5py.File(tmp_path / "air.h5", "w") as file:
        file["mine"], file["two"] = np.where(mask, 1, np.nan), np.ones((2, N, N))
    for each in (mask, tmp_path / "air.npy", str(tmp_path / "air.tif"), f"{tmp_path}/air.h5::/mine"):
        assert np.array_equal(read_air_mask(each), mask)
    assert read_air_mask("auto") is None and read_air_mask(None) is None
    for bad, message in [
        ("atuo", "auto or a mask"),
        (True, "path or an array"),
        (0 * mask, "marks no air"),
        (f"{tmp_path}/air.h5::/two", "2 images"),
    ]:
        with pytest.raises(InputError, match=message):
            read_air_mask(bad)
