import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bh_solvers.analysis.noise_level import NoiseLevel
from bh_solvers.analysis.residual import distortion, ring_powers
from bh_solvers.fit.verdict import Cause, Verdict, by_angle


@given(st.sampled_from([0.3, 3, 1e2, 1e4]), st.sampled_from([1e-9, 0.07, 1, 40, 1e15]), st.integers(0, 99))
def test_the_noise_is_found_beside_a_smooth_fault_in_any_unit(photons, gain, seed):
    rng = np.random.default_rng(seed)
    light, fault = (ndimage.gaussian_filter(rng.normal(size=(16, 64, 64)), (0, 2, 2)) for _ in "ab")
    mean = photons * np.exp(2 * light)
    measured, true = (np.sqrt(gain * counts).astype(np.float32) for counts in (rng.poisson(mean), mean))
    level = NoiseLevel.of(measured, true * np.exp(fault, dtype=np.float32), poisson=True)
    assert level.mean_variance(measured, true) == pytest.approx(np.square(measured - true).mean(), rel=0.2)


@pytest.mark.parametrize("share", [0.02, 0.1, 0.5])
def test_the_noise_is_found_between_scattered_bad_pixels(share):
    rng, true = np.random.default_rng(0), np.full((16, 64, 64), 100, np.float32)
    measured = np.where(rng.random(true.shape) < share, -1, np.sqrt(rng.poisson(true**2))).astype(np.float32)
    level = NoiseLevel.of(measured, true, poisson=False)
    assert level.mean_variance(measured, true) == pytest.approx(0.25, rel=0.15)


def test_white_noise_has_its_mean_square_in_every_ring():
    np.testing.assert_allclose(
        ring_powers(3 * np.random.default_rng(0).normal(size=(64, 50, 64))), 9, rtol=0.15
    )


@given(st.floats(-0.05, 0.05), st.floats(-0.05, 0.05), st.floats(-170, 170))
def test_scale_and_turn_are_read_off_the_positions(rows, columns, turn):
    nominal = np.random.default_rng(0).uniform(0, 50, (30, 2))
    y, x = (nominal * [1 + rows, 1 + columns]).T
    turned = (x - 1j * y) * np.exp(1j * np.radians(turn))  # Rows run down the picture.
    found = distortion(nominal, np.stack([-turned.imag, turned.real], 1) + 7)
    np.testing.assert_allclose(
        [*found.scale, found.turn_deg, found.shear_deg], [rows, columns, turn, 0], atol=1e-6
    )


def test_random_errors_are_no_distortion_and_a_line_has_none():
    rng = np.random.default_rng(0)
    nominal = rng.uniform(0, 20, (16, 2))
    assert not distortion(nominal, nominal + rng.normal(0, 0.5, (16, 2))).sentence
    assert "sheared by +2.86°" in distortion(nominal, nominal @ [[1, 0.025], [0.025, 1]]).sentence
    assert distortion(nominal * [1, 0], nominal) is None


def test_a_large_gain_is_owned_up_to():
    camera, counter = (Verdict(excess=1.5, noise_misfit=1e-4, gain=gain).summary[0] for gain in (20, 0.9))
    assert "single photons, the residual is about 30 times" in camera and "single photons" not in counter


def test_a_thousand_angles_give_one_warning_for_each_cause():
    def verdict(i):
        cause = Cause("blur" if i % 100 else "distance", 0.9)
        return Verdict(
            excess=1 + i, noise_misfit=1e-6, gain=1, causes=(cause,), repairs=("garbled",) * (i == 7)
        )

    notes, warnings = by_angle({i: verdict(i) for i in range(1000)}, np.arange(1000) / 10)
    assert notes == ["Dropped garbled frames at 1 of 1000 angles (0.7°)."]
    assert len(warnings) == 2 and max(map(len, warnings)) < 400
    assert "990 of 1000" in warnings[0] and "worst at 99.9°" in warnings[0] and "--fit-blur" in warnings[0]
    assert "9 of 1000" in warnings[1] and "--refine-distance" in warnings[1]
