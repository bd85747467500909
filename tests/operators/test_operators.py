"""The built-in operators against closed forms, and the public checks against broken operators."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.operators import (
    FourierShifter,
    FraunhoferPropagator,
    FresnelPropagator,
    SincShifter,
    check_propagator,
    check_shifter,
)

sides, rims, dtypes = st.integers(3, 40), st.integers(0, 9), st.sampled_from([np.complex64, np.complex128])


@given(sides, sides, rims, rims, st.floats(-60, 60), dtypes)
def test_propagators_have_their_adjoints(rows, columns, down, across, fresnel, dtype):
    probe, detector = (rows + 2 * down, columns + 2 * across), (rows, columns)
    check_propagator(FresnelPropagator(probe, detector, fresnel), probe, detector, dtype=dtype)
    check_propagator(FraunhoferPropagator(), detector, detector, dtype=dtype)


@given(st.sampled_from([SincShifter, FourierShifter]), sides, sides, dtypes)
def test_shifters_have_their_adjoints_and_derivatives(shifter, rows, columns, dtype):
    check_shifter(shifter(), (rows, columns), dtype=dtype)


@pytest.mark.parametrize("fresnel", [35.0, -35.0])
def test_a_gaussian_beam_spreads_as_its_closed_form_says(fresnel):
    def beam(shape, variance):
        y, x = (np.arange(n) - (n - 1) / 2 for n in shape)
        return (np.exp(-((y[:, None] - 3) ** 2 + (x + 5) ** 2) / (2 * variance)) / variance)[None]

    out = np.empty((1, 41, 50), np.complex64)
    FresnelPropagator((61, 64), (41, 50), fresnel).forward(beam((61, 64), 6.0).astype(np.complex64), out)
    np.testing.assert_allclose(out, beam((41, 50), 6 + 1j * fresnel / (2 * np.pi)), atol=1e-6)


@pytest.mark.parametrize(("shifter", "error"), [(SincShifter(), 0.005), (FourierShifter(), 0.03)])
def test_a_patch_of_a_wave_is_the_wave_at_its_position(shifter, error):
    def wave(y, x):
        return np.exp(2j * np.pi * (0.125 * y[:, None] - 0.06 * x))

    positions, out = np.array([[10.0, 12.0], [11.3, 9.75]]), np.empty((2, 16, 19), complex)
    shifter.forward(wave(np.arange(40), np.arange(44)), positions, out)
    np.testing.assert_allclose(
        out, [wave(y + np.arange(16), x + np.arange(19)) for y, x in positions], atol=error
    )


@pytest.mark.parametrize("order", [(0, 0), (1, 0), (2, 0), (1, 1)])
def test_the_sinc_shift_is_smooth_across_whole_pixels(order):
    obj, out = np.random.default_rng(0).standard_normal((30, 30)) + 0j, np.empty((2, 9, 9), complex)
    SincShifter().forward(obj, np.array([[10 - 1e-9, 9 - 1e-9], [10.0, 9.0]]), out, order)
    np.testing.assert_allclose(out[0], out[1], atol=1e-5)


def test_the_checks_catch_a_wrong_adjoint_and_a_wrong_derivative():
    class Unconjugated(FresnelPropagator):
        adjoint = FresnelPropagator.forward

    class Halved(SincShifter):
        def forward(self, obj, positions, out, order=(0, 0)):
            super().forward(obj / (1 + (order == (1, 1))), positions, out, order)

        def adjoint(self, patches, positions, obj, order=(0, 0)):
            super().adjoint(patches / (1 + (order == (1, 1))), positions, obj, order)

    with pytest.raises(AssertionError, match="the propagator"):
        check_propagator(Unconjugated((16, 16), (16, 16), 5.0), (16, 16), (16, 16))
    with pytest.raises(AssertionError, match=r"order \(1, 1\) is not the derivative"):
        check_shifter(Halved(), (16, 16))


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="central crop"):
        FresnelPropagator((17, 16), (16, 16), 5.0)
    with pytest.raises(ValueError, match="propagates"):
        FresnelPropagator((16, 16), (16, 16), 5.0).forward(*np.zeros((2, 1, 20, 20), np.complex64))


class Overwriting(SincShifter):
    def adjoint(self, patches, positions, obj, order=(0, 0)):
        obj.fill(0)
        super().adjoint(patches, positions, obj, order)


class AddingPatches(SincShifter):
    def forward(self, obj, positions, out, order=(0, 0)):
        before = out.copy()
        super().forward(obj, positions, out, order)
        out += before


@pytest.mark.parametrize(
    ("shifter", "cause"), [(Overwriting(), "must add"), (AddingPatches(), "must overwrite")]
)
def test_a_shifter_that_mistreats_its_buffer_fails(shifter, cause):
    with pytest.raises(AssertionError, match=cause):
        check_shifter(shifter, (16, 16))


@pytest.mark.parametrize("method", ["forward", "adjoint"])
@pytest.mark.parametrize("cause", ["must overwrite", "changes its input"])
def test_a_propagator_that_accumulates_or_spoils_its_input_fails(method, cause):
    propagator = FraunhoferPropagator()

    def faulty(waves, out, sound=getattr(propagator, method)):  # noqa: B008
        before = out.copy()
        sound(waves, out)
        (out if cause == "must overwrite" else waves)[...] += before + (cause != "must overwrite")

    setattr(propagator, method, faulty)
    with pytest.raises(AssertionError, match=f"{method} {cause}"):
        check_propagator(propagator, (16, 16), (16, 16))
