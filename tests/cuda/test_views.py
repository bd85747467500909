"""The CUDA twins of the magnifying resampler and of a view's tile, against the plain ones in float64."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bh_solvers.kernels.magnifying import Line, add_turned, read_turned
from tests.kernels.test_exponential import MIXES, RIMS, drawn


@settings(max_examples=40)
@given(st.integers(1, 20), st.sampled_from([1, 9, 1100]), st.floats(-40, 30), st.floats(1, 3))
def test_the_resamplers_passes(cupy, rows, columns, first, pitch):
    rng = np.random.default_rng(rows)
    image, values = (rng.standard_normal((*n, 2)) @ [1, 1j] for n in ((rows, columns), (columns, 11)))
    series = rng.standard_normal((4, 8))
    series[:-1] -= series[:-1].mean(1, keepdims=True)  # The taps' sum is the same at any fraction of a pixel.

    def both(xp, dtype):
        added, read = xp.asarray(image.astype(dtype)), xp.empty(values.shape, dtype)
        read_turned(added, Line(first, pitch, series), read)
        add_turned(xp.asarray(values.astype(dtype)), Line(first, pitch, series), added)
        return read, added

    for found, wanted in zip(both(cupy, np.complex64), both(np, complex), strict=True):
        np.testing.assert_allclose(found.get(), wanted, atol=1e-4)


@settings(max_examples=40)
@given(st.integers(1, 21), st.integers(1, 21), RIMS, MIXES)
def test_the_tile_its_tangent_and_its_adjoint(cupy, rows, columns, rims, mix):
    tiling, logarithm, u = drawn(rows, columns, rims, mix)
    g = np.random.default_rng(0).standard_normal((*tiling.shape, 2)) @ [1, 1j]

    def everything(xp, real, whole):
        tile, change = xp.empty(tiling.shape, whole), xp.empty(tiling.shape, whole)
        back, g_tile = xp.asarray(u.astype(real)), xp.asarray(g.astype(whole))
        tiling.exponential(xp.asarray((logarithm / 3).astype(real)), 0.3, tile)
        tiling.tangent(tile, np.exp(0.3), back, xp.asarray([0.7])[0], change)
        return tiling.adjoint(tile, g_tile, back), tile, change, back, g_tile

    (g_exposure, *images), plain = everything(cupy, np.float32, np.complex64), everything(np, float, complex)
    assert float(g_exposure) == pytest.approx(plain[0], abs=1e-5 * abs(plain[1]).sum())
    for found, wanted in zip(images, plain[1:], strict=True):
        np.testing.assert_allclose(found.get(), wanted, atol=1e-5 * abs(wanted).max())
