import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

from bh_solvers.analysis import overlap
from bh_solvers.analysis.overlap import Picture, placement, window_of


def sample(seed, side=160):
    noise = np.random.default_rng(seed).standard_normal((side, side))
    return np.exp((0.3 + 2j) * ndimage.gaussian_filter(noise, 1.5, mode="wrap"))


def picture(image, corner=(0, 0), side=64):
    part = fft.ifft2(ndimage.fourier_shift(fft.fft2(image), np.negative(corner)))[:side, :side]
    return Picture(part.astype(np.complex64), np.ones(part.shape, bool))


@given(st.integers(0, 99), st.tuples(*[st.floats(-30, 30)] * 2), st.floats(-1, 1))
def test_a_tile_is_found_whatever_its_factor_and_ramp(seed, corner, slope):
    image = sample(seed)
    tile = picture(image, corner)
    tile = tile._replace(image=tile.image * 3j * np.exp(1j * slope * np.arange(64)).astype(np.complex64))
    found = placement(tile, picture(image), np.add(corner, [9, -12]), 32)
    assert found.is_unique and abs(found.corner - corner).max() < 0.25


@given(st.integers(0, 99))
def test_another_sample_is_found_nowhere(seed):
    assert placement(picture(sample(seed)), picture(sample(seed + 100)), np.zeros(2), 32) is None


def test_a_periodic_sample_is_laid_at_the_nearest_match_with_a_doubt():
    image = np.tile(sample(0, 20), (8, 8))
    found = placement(picture(image, (23, 4)), picture(image), np.array([20, 0]), 32)
    assert not found.is_unique and abs(found.corner - [23, 4]).max() < 0.25


def test_large_images_are_binned_and_then_refined(monkeypatch):
    monkeypatch.setattr(overlap, "_SIDE", 48)
    image = sample(1, 256)
    found = placement(picture(image, (40.3, -21.6), 128), picture(image, side=128), np.array([30, 0]), 64)
    assert abs(found.corner - [40.3, -21.6]).max() < 0.25


@given(st.tuples(*[st.integers(-9, 9)] * 2))
def test_a_window_has_zeros_beyond_the_image(corner):
    image, (y, x) = np.arange(1, 31).reshape(5, 6), np.add(corner, 20)
    assert np.array_equal(window_of(image, np.array(corner), (4, 7)), np.pad(image, 20)[y : y + 4, x : x + 7])
