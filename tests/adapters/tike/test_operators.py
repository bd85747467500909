"""Tike's operators, wrapped, pass the public checks and give Tike's own forward model."""

import numpy as np
import pytest

from bh_solvers.operators import check_propagator, check_shifter


@pytest.fixture
def wrappers(bh_tike):
    return bh_tike.operators


def operator(**changes):
    from tike.operators import Ptycho

    return Ptycho(**{"detector_shape": 16, "probe_shape": 16, "nz": 48, "n": 48} | changes)


@pytest.mark.parametrize("norm", ["ortho", "forward", "backward"])
@pytest.mark.parametrize("detector", [16, 21])
def test_propagator_has_its_adjoint_and_keeps_the_norm(cupy, wrappers, norm, detector):
    with operator(detector_shape=detector, norm=norm) as op:
        propagator = wrappers.TikePropagator(op)
        check_propagator(propagator, (16, 16), (detector, detector), xp=cupy)
        waves, out = (
            cupy.ones((1, 1, 16, 16), np.complex64),
            cupy.empty((1, 1, detector, detector), np.complex64),
        )
        propagator.forward(waves, out)
        assert float((abs(out) ** 2).sum()) == pytest.approx(256)
        psi, scan = cupy.ones((1, 48, 48), np.complex64), cupy.ones((1, 2), np.float32)
        own = op.fwd(probe=waves[None], scan=scan, psi=psi)
        np.testing.assert_allclose(propagator.gain * out.get(), own[0].get(), atol=1e-4 * propagator.gain)


def test_tikes_fresnel_propagation_is_recognised(cupy, bh_tike, wrappers):
    from tike.operators import FresnelSpectProp

    op = operator()
    assert bh_tike.fresnel.fresnel_of(op) is None
    op.propagation = FresnelSpectProp(pixel_size=16 * 1e-7, distance=5e-4, wavelength=1e-10)
    assert bh_tike.fresnel.fresnel_of(op) == pytest.approx(5)
    with op:
        check_propagator(wrappers.TikePropagator(op), (16, 16), (16, 16), xp=cupy)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_shifter_has_its_adjoints_and_derivatives(cupy, wrappers, dtype):
    check_shifter(wrappers.TikeShifter(operator()), (16, 16), dtype=dtype, xp=cupy)


def test_slopes_at_the_last_position_stay_inside_the_object(cupy, ptycho, wrappers):
    bounds = np.array(wrappers.position_bounds((40, 48), 16))
    ptycho.position.check_allowed_positions(bounds.astype(np.float32), np.empty((40, 48)), (16, 16))
    guarded = np.full((42, 48), np.nan, np.complex64)
    guarded[:40] = np.arange(40)[:, None] + 2j * np.arange(48)
    out = cupy.empty((2, 16, 16), np.complex64)
    for order, slope in (((1, 0), 1), ((0, 1), 2j)):
        wrappers.TikeShifter(operator()).forward(cupy.asarray(guarded)[:40], bounds, out, order)
        np.testing.assert_allclose(out.get(), slope, atol=1e-4)
