import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.kernels import plain
from bh_solvers.kernels.cpu import whole_pixels
from bh_solvers.kernels.cpu.descent import descend

SIDES = st.integers(8, 21)


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


@given(st.integers(0, 999), st.integers(1, 3), SIDES, SIDES)
def test_whole_pixels_are_slices_and_have_their_adjoint(seed, modes, h, w):
    rng = np.random.default_rng(seed)
    obj, probe, waves = noise(rng, h + 5, w + 5), noise(rng, 1, modes, h, w), noise(rng, 4, modes, h, w)
    corners = rng.integers(0, 6, (4, 2))

    def exit_waves(obj, probe):
        return probe * np.stack([obj[None, y : y + h, x : x + w] for y, x in corners])

    out, g_obj, g_probe = np.empty_like(waves), np.zeros_like(obj), np.zeros_like(probe)
    whole_pixels.exit_waves(obj, probe, corners, out)
    np.testing.assert_allclose(out, exit_waves(obj, probe), atol=1e-5)

    whole_pixels.exit_adjoint(obj, probe, corners, waves, g_obj, g_probe)
    d_obj, d_probe = noise(rng, *obj.shape), noise(rng, *probe.shape)
    assert np.vdot(d_obj, g_obj) == pytest.approx(np.vdot(exit_waves(d_obj, probe), waves), abs=2e-3)
    assert np.vdot(d_probe, g_probe) == pytest.approx(np.vdot(exit_waves(obj, d_probe), waves), abs=2e-3)


@pytest.mark.parametrize("corner", [(-1, 0), (0, 3), (3, 0)])
def test_a_window_beyond_the_object_is_refused(corner):
    obj, wave = np.ones((10, 10), np.complex64), np.ones((1, 1, 8, 8), np.complex64)
    with pytest.raises(AssertionError):
        whole_pixels.exit_waves(obj, wave, np.array([corner]), wave.copy())


@given(st.integers(0, 999), SIDES, SIDES)
def test_the_fast_descent_is_the_plain_one(seed, h, w):
    rng = np.random.default_rng(seed)
    obj, g, light = noise(rng, h, w), noise(rng, h, w), rng.random((h, w), np.float32)
    wanted = obj.copy()
    assert descend(obj, g, light, 0.1, 0.7) == pytest.approx(
        plain.descend(wanted, g, light, 0.1, 0.7), rel=1e-5
    )
    np.testing.assert_allclose(obj, wanted, atol=1e-5)
