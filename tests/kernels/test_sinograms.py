import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bh_solvers.kernels.cpu import LineFilter
from bh_solvers.kernels.cpu.sinogram_filter import filter_sinograms
from bh_solvers.kernels.sinograms import filter_across, resample, row_products
from bh_solvers.tomo.geometry import Tilt


def noise(*shape):
    return np.random.default_rng(sum(shape)).standard_normal(shape).astype(np.float32)


@given(st.sampled_from([0, -7.3, 2, 10]), st.floats(8, 12), st.floats(8, 12))
def test_resampling_reads_a_smooth_image_along_the_tilted_axes(roll, row, column):
    def image(y, x):
        return np.sin(0.4 * y + 0.2 * x) + np.cos(0.5 * x - 0.1 * y)

    axes, first, out = Tilt(roll, roll / 2).axes(), np.array([row, column]), np.empty((13, 11), np.float32)
    resample(image(*np.indices((36, 38))), first, axes, 4.0, out)
    places = first[:, None, None] + np.tensordot(axes, np.indices((11, 13)), 1)
    np.testing.assert_allclose(out.T, image(*places), atol=0.02)


def test_beyond_an_image_rows_repeat_and_columns_fade():
    out = np.empty((9, 8), np.float32)
    resample(np.array([[1.0, 1, 1], [2, 2, 2]]), np.array([-3.0, -3]), np.eye(2), 2.0, out)
    np.testing.assert_allclose(out, np.outer([0, 0, 0.5, 1, 1, 1, 0.5, 0, 0], 4 * [1] + 4 * [2]), atol=1e-6)


@given(st.integers(2, 4), st.integers(2, 20), st.integers(1, 19))
def test_the_products_match_plain_ones(count, columns, rows):
    raw, seen = noise(count, columns, rows + 2), np.arange(columns) % 3 != 1
    counted, taps = (noise(columns, rows) > 0).astype(np.float32), np.float32([0.2, 0.5, 0.3])
    images, found = np.empty_like(raw), np.empty((count + 2, count + 2, rows), np.float32)
    for image, target in zip(raw, images, strict=True):
        filter_across(image, taps, target)
    row_products(images, seen, counted, found)

    across = ndimage.correlate1d(raw, taps, axis=1, mode="nearest")
    model, measured, *others = (across[..., :-2] + 2 * across[..., 1:-1] + across[..., 2:]) / 4
    down = (across[0, :, 2:] - across[0, :, :-2]) / 2
    fields = np.stack([down, np.gradient(model, axis=0), model - measured, measured, *others])[:, seen]
    fields[1:] -= fields[1:].mean(axis=1, keepdims=True)
    np.testing.assert_allclose(found, np.einsum("fcr,gcr,cr->fgr", fields, fields, counted[seen]), atol=1e-4)


@given(st.integers(1, 20), st.integers(1, 35))
def test_filtered_sinograms_match_plain_ones(width, rows):
    given, views, rays, k = noise(3, width, rows), noise(3), noise(width), abs(np.fft.fftfreq(40))
    found = np.empty_like(given)
    filter_sinograms(given, views, rays, LineFilter(k), found)
    wanted = np.fft.ifft(np.fft.fft(given * rays[:, None], 40, axis=1) * k[:, None], axis=1)[:, :width]
    np.testing.assert_allclose(found, wanted.real * views[:, None, None], atol=1e-5)
