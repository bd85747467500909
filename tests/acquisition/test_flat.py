"""A flat's noise, and a beam that has moved or changed since."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

from bh_solvers.acquisition.flat import mean_flat, noise_of, only_refracted, registered, usable_flat
from bh_solvers.parallel.communicator import Alone


def beam(seed, move=(0, 0)):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(96, 112)), 2, mode="wrap")
    field = fft.ifft2(ndimage.fourier_shift(fft.fft2(field), move)).real
    return (1e4 * np.exp(0.3 * field / field.std()))[16:-16, 16:-16].astype(np.float32)


@given(st.floats(-5, 5), st.floats(0.5, 5), st.integers(0, 100))
def test_a_flat_is_moved_onto_the_frames_beam(down, across, seed):
    moved, move, share = registered(3 * beam(seed, (down, across)), beam(seed))
    assert move == pytest.approx([-down, -across], abs=0.2) and share > 0.8
    assert np.nanstd(moved / (3 * beam(seed))) < 0.025
    assert np.isnan(moved[:, -1]).all() and not np.isnan(moved[6:-6, 6:-6]).any()


def test_a_flat_that_fits_is_left_as_it_is_and_one_of_another_beam_is_refused():
    flat = beam(0)
    flat[10, 10] = np.nan
    assert usable_flat(flat, beam(0), register=True).counts is flat
    other = usable_flat(beam(1), beam(0), register=True)
    assert other.counts is None and "do not show" in other.notes[0]


@pytest.mark.parametrize(("move", "stayed"), [((0, 0), True), ((0, 0.4), False), ((0.4, 0), False)])
def test_a_pillars_refraction_is_told_from_a_move_of_the_beam(move, stayed):
    def striped_more_on_the_left(left, right):
        return np.hstack([beam(0, left)[:, :40], 100 * beam(0, right)[:, 40:] ** 0.5])

    flat = striped_more_on_the_left((0, 0), (0, 0))
    mean = striped_more_on_the_left(np.add(move, (0, 0.5)), np.add(move, (0, -0.5)))
    assert np.hypot(*registered(flat, mean)[1]) > 0.15 and only_refracted(flat, mean) == stayed


def test_the_mean_of_flats_shows_no_trace_of_ones_bad_pixel_though_their_fluxes_differ():
    dim, bright = beam(0), 5 * beam(0)
    dim[3, 3] = bright[3, 3] = bright[10, 10] = np.nan
    found = mean_flat([dim, None, bright], dim.shape, Alone())
    np.testing.assert_allclose(found, 3 * dim, rtol=1e-3)
    assert mean_flat([None], dim.shape, Alone()) is None


@pytest.mark.parametrize("gain", [1.0, 0.07])
def test_the_noise_is_found_under_the_beams_pattern_in_any_unit(gain):
    amplitudes = np.sqrt(gain * np.random.default_rng(0).poisson(beam(0)))
    amplitudes[20] = -1
    assert noise_of(amplitudes) == pytest.approx(gain / 4, rel=0.2)
