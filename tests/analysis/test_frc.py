import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bh_solvers.acquisition.scan import part_of
from bh_solvers.analysis.resolution import half_bit_threshold, ring_correlation, split
from bh_solvers.errors import InputError
from bh_solvers.simulation.phantoms import spiral
from bh_solvers.simulation.scans import simulate

SHAPE, CORNER = (240, 280), np.array([20.0, 20.0])
INNER = np.s_[20:-20, 20:-20]
ROWS, COLUMNS = np.indices(SHAPE)
LIT = np.ones(SHAPE, bool)[INNER]


def white(rng):
    return 0.02 * (rng.standard_normal(SHAPE) + 1j * rng.standard_normal(SHAPE))


def signal_to_noise(frequency, width):
    return 30 * np.exp(-((frequency / width) ** 2))


def halves(width, seed=0):
    """Two fields whose FRC is snr / (snr + 1); the second is shifted, tilted and scaled."""
    rng = np.random.default_rng(seed)
    frequency = np.hypot(*np.ix_(*map(np.fft.fftfreq, SHAPE)))
    spectrum = np.fft.fft2(white(rng)) * np.sqrt(signal_to_noise(frequency, width))
    first = 1 + np.fft.ifft2(spectrum) + white(rng)
    second = 1 + np.fft.ifft2(ndimage.fourier_shift(spectrum, (3.4, -1.7))) + white(rng)
    return (first * np.exp(0.03j * COLUMNS))[INNER], 2.5 * second * np.exp(1j * (2 + 0.05 * ROWS))


@pytest.mark.parametrize("width", [0.07, 0.16])
def test_known_correlation_is_found_through_shift_and_ramp(width):
    found = ring_correlation(*halves(width), CORNER, LIT)
    ratio = signal_to_noise(found.frequencies, width)
    assert np.sqrt(np.mean((found.correlation - ratio / (ratio + 1)) ** 2)) < 0.045
    expected = found.frequencies[np.argmax(ratio / (ratio + 1) < found.threshold)]
    assert found.cutoff == pytest.approx(expected, abs=0.012)
    assert found.half_period == pytest.approx(0.5 / expected, rel=0.08)


def test_disagreement_in_slow_phase_is_not_the_resolution():
    first, second = halves(0.16)
    slow = np.hypot(*np.ix_(*map(np.fft.fftfreq, SHAPE))) > 0.015
    slow &= np.hypot(*np.ix_(*map(np.fft.fftfreq, SHAPE))) < 0.04
    haze = np.fft.ifft2(60 * np.fft.fft2(white(np.random.default_rng(3))) * slow).real
    hazy = ring_correlation(first * np.exp(1j * haze[INNER]), second, CORNER, LIT)
    assert (hazy.correlation < hazy.threshold)[3:7].all()
    assert hazy.cutoff == pytest.approx(ring_correlation(first, second, CORNER, LIT).cutoff, rel=0.1)


def test_unlit_rim_is_left_out():
    first, second = halves(0.12)
    lit = np.hypot(ROWS - 120, COLUMNS - 140)[INNER] < 85
    clean = ring_correlation(first, second, CORNER, lit)
    spoilt = ring_correlation(
        np.where(lit, first, 100 * white(np.random.default_rng(5))[INNER]), second, CORNER, lit
    )
    assert spoilt.cutoff == pytest.approx(clean.cutoff, rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_unrelated_images_have_no_resolution(seed):
    assert ring_correlation(halves(0.1, seed)[0], halves(0.1, seed + 9)[1], CORNER, LIT).cutoff is None


def test_equal_images_are_limited_by_the_pixel():
    image = halves(0.1)[1]
    assert ring_correlation(image[INNER], image, CORNER, LIT).half_period == 1


def test_threshold_has_the_published_constants():
    n = np.array([1, 30, 1e8])
    np.testing.assert_allclose(
        half_bit_threshold(n), (0.2071 + 1.9102 / n**0.5) / (1.2071 + 0.9102 / n**0.5), 1e-4
    )


def test_a_raster_is_split_like_a_chessboard():
    positions = np.indices((6, 8)).reshape(2, -1).T
    assert [set(positions[half].sum(1) % 2) for half in split(1.0 * positions)] == [{0}, {1}]


@given(st.integers(8, 150), st.integers(0, 99))
def test_halves_are_equal_and_each_covers_the_field(count, seed):
    positions = np.random.default_rng(seed).permutation(spiral(count, np.sqrt(count / np.pi)))
    first, second = split(positions)
    assert sorted([*first, *second]) == list(range(count))
    assert abs(len(first) - len(second)) <= 1
    apart = np.linalg.norm(positions[first, None] - positions[second], axis=-1)
    assert max(apart.min(0).max(), apart.min(1).max()) < 2.5


def test_too_few_frames_are_refused():
    with pytest.raises(InputError, match="at least 8 frames"):
        split(spiral(5, 3))


def test_a_part_holds_the_chosen_frames():
    scan = simulate(32)[0]
    part = part_of(scan, np.array([1, 4, 9]))
    np.testing.assert_array_equal(part.frames[1:], scan.frames[[4, 9]])
    np.testing.assert_array_equal(part.positions, scan.positions[[1, 4, 9]])
