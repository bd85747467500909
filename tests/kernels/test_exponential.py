"""A view's tile from its logarithm: the fast kernels against NumPy, the adjoint and the derivative."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.kernels.exponential import Tiling

SIDES, RIMS = st.integers(8, 21), st.tuples(*[st.integers(0, 3)] * 4)
MIXES = st.sampled_from([(-1j, -0.1), (-1j - 0.03,)])


def drawn(rows, columns, rims, mix):
    rng, (top, left, bottom, right) = np.random.default_rng(rows), rims
    tiling = Tiling((top + rows + bottom, left + columns + right), (top, left), np.array(mix))
    return tiling, *rng.normal(0, [[[[30]]], [[[1]]]], (2, columns, len(mix), rows)).astype(np.float32)


def tile_of(tiling, logarithm, exposure):
    tile = np.empty(tiling.shape, np.result_type(logarithm, 1j))
    tiling.exponential(logarithm, exposure, tile)
    return tile


@given(SIDES, SIDES, RIMS, MIXES)
def test_the_tile_is_the_exponential_with_air_beside_it_and_its_outer_rows_repeated(rows, columns, rims, mix):
    tiling, logarithm, _ = drawn(rows, columns, rims, mix)
    whole = np.pad(np.einsum("xcy,c->yx", logarithm, mix), [(0, 0), rims[1::2]])
    wanted = np.exp(np.pad(whole, [rims[::2], (0, 0)], "edge") + 0.3)
    for kind in (np.float32, np.float64):
        np.testing.assert_allclose(tile_of(tiling, logarithm.astype(kind), 0.3), wanted, rtol=3e-5, atol=1e-6)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@given(SIDES, SIDES, RIMS, MIXES)
def test_the_tangent_is_the_derivative_and_has_its_adjoint(kind, rows, columns, rims, mix):
    tiling, logarithm, u = drawn(rows, columns, rims, mix)
    logarithm, u = (logarithm / 10).astype(kind), u.astype(kind)
    tile, change = tile_of(tiling, logarithm, 0.3), tile_of(tiling, logarithm, 0)
    tiling.tangent(tile, np.exp(0.3), u, 0.7, change)
    far, near = (
        np.linalg.norm(tile_of(tiling, logarithm + h * u, 0.3 + h * 0.7) - tile - h * change)
        for h in (0.1, 0.01)
    )
    assert near < far / 80
    g, back = tile_of(tiling, u, 0), np.ones_like(u)
    wanted, size = np.vdot(change, g).real, float(np.linalg.norm(change) * np.linalg.norm(g))
    assert 0.7 * tiling.adjoint(tile, g, back) + np.vdot(u, back - 1) == pytest.approx(
        wanted, abs=1e-5 * size
    )
    assert not g.any()
