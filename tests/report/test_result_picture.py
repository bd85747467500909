from dataclasses import replace

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.image import imread

from bh_solvers.analysis import phase as object_view
from bh_solvers.report import drawing
from bh_solvers.workflows.reconstruct import ScanRequest, write_result
from tests.made_results import EVERY_EFFECT, made_result

RESULT = made_result((80, 96))
Y, X = np.indices(RESULT.object.shape)
HILL = 9 * np.exp(-((Y - Y.mean()) ** 2 + (X - X.mean()) ** 2) / 25**2)


def level(image, lit):
    terms = np.column_stack([np.ones(lit.sum()), *np.nonzero(lit)])
    return image[lit] - terms @ np.linalg.lstsq(terms, image[lit], rcond=None)[0]


def with_phase(phase):
    """Where no frame looks, the object is noise."""
    noise = np.random.default_rng(0).uniform(-np.pi, np.pi, phase.shape)
    seen = np.zeros(phase.shape, bool)
    for top, left in np.rint(RESULT.positions + 5).astype(int):
        seen[max(top - 3, 0) : top + 83, max(left - 3, 0) : left + 99] = True
    return replace(RESULT, object=np.where(seen, np.exp(1j * phase), 5 * np.exp(1j * noise)).astype("c8"))


@given(
    down=st.floats(-2, 2), right=st.floats(-2, 2), offset=st.floats(-4, 4), side=st.sampled_from([800, 70])
)
def test_any_ramp_and_all_wraps_are_removed_and_the_rim_is_not_shown(monkeypatch, down, right, offset, side):
    monkeypatch.setattr(object_view, "SIDE", side)
    result = with_phase(HILL + down * Y + right * X + offset)
    view = object_view.view_of(result)
    assert max(view.phase.shape) <= side
    assert view.lit.sum() * view.binning**2 > 0.8 * 80 * 96
    np.testing.assert_allclose(view.amplitude[view.lit], 1, atol=1e-5)
    hill = object_view.binned(HILL[view.window], view.binning)
    np.testing.assert_allclose(view.phase[view.lit], level(hill, view.lit), atol=0.01)
    lit = view.lit.repeat(view.binning, 0).repeat(view.binning, 1)
    full = object_view.full_phase(result, view)[view.window]
    np.testing.assert_allclose(full[lit], level(HILL[view.window], lit), atol=0.02)


def test_the_tiffs_hold_the_object_and_its_pixel_size(tmp_path):
    result = with_phase(HILL + 0.3 * X)
    write_result(result, ScanRequest(output=tmp_path / "a.h5", picture=False, tiff=True), "")
    assert {path.name for path in tmp_path.iterdir()} == {"a.h5", "a_phase.tif", "a_amplitude.tif"}
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a_amplitude.tif"), np.abs(result.object))
    with tifffile.TiffFile(tmp_path / "a_phase.tif") as tiff:
        phase = tiff.asarray()
        assert tiff.imagej_metadata["unit"] == "um"
        assert np.divide(*tiff.pages[0].tags["XResolution"].value) == pytest.approx(1 / 0.025)
    assert phase.dtype == np.float32
    assert np.ptp((phase - HILL)[30:-30, 30:-30]) < 0.2


def test_a_number_in_the_name_is_not_taken_for_a_suffix(tmp_path):
    assert list(ScanRequest(output=tmp_path / "z_3.65mm").written)[1].name == "z_3.65mm.png"
    assert list(ScanRequest(output=tmp_path / "z_3.65mm.h5").written)[1].name == "z_3.65mm.png"


def test_fitted_effects_add_panels_and_odd_results_draw_without_warnings(tmp_path, recwarn):
    far = made_result(far_field=True, frames=1)
    bare = replace(far, object=np.ones_like(far.object), pixel_size_m=None, misfit=np.zeros(1))
    heights = []
    for result in (bare, made_result(**EVERY_EFFECT | {"modes": 7})):
        write_result(result, ScanRequest(output=tmp_path / "a.h5"), "$\\nonsense{$ 星 \udcff.cxi")
        heights.append(len(imread(tmp_path / "a.png")))
    assert heights[1] > 1.5 * heights[0]
    assert not [warning for warning in recwarn if warning.category in (RuntimeWarning, UserWarning)]


@pytest.mark.parametrize(
    ("pixel", "binning", "label", "pixels"),
    [
        (25e-9, 1, "500 nm", 20),
        (25e-9, 4, "2 µm", 20),
        (4.1e-8, 1, "1 µm", 1 / 0.041),
        (None, 2, "50 px", 25),
    ],
)
def test_the_scale_bar_is_as_long_as_it_says(pixel, binning, label, pixels):
    axes = Figure().subplots()
    drawing.show(axes, np.eye(100), "")
    drawing.scale_bar(axes, pixel, binning)
    (bar,) = axes.artists
    assert bar.txt_label.get_text() == label
    assert bar.size_bar.get_children()[0].get_width() == pytest.approx(pixels)
