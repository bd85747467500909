import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bh_solvers.kernels import counts


def everything(real, waves):
    """Some counts are negative, and one is zero."""
    (a, b, c), (u, v) = real, waves
    one, gains, g_gains = u[:, :1].copy(), c[0, 0], c[1, 0].copy()
    return [
        counts.overlap(u, v, 2.0, np.empty_like(a)),
        counts.overlap_adjoint(u, a, np.empty_like(u)),
        counts.root(a, None, np.empty_like(one)),
        counts.root(a, b, np.empty_like(one)),
        counts.root_adjoint(a, one, np.empty_like(a)),
        counts.product_tangent(a, gains, b, c[1, 0], np.empty_like(a)),
        counts.product_adjoint(a, gains, b, g_gains, np.empty_like(a)),
        g_gains,
        counts.with_blocks(counts.block_sums(a), 0.5, b, 0.0, np.nan * c, np.empty_like(a)),
        counts.with_blocks(counts.block_sums(a), 0.5, b, -2.0, c, np.empty_like(a)),
    ]


@settings(max_examples=40)
@given(st.integers(1, 11), st.integers(6, 30), st.integers(1, 3))
def test_the_fast_kernels_are_the_plain_ones(rows, columns, modes):
    rng = np.random.default_rng(rows)
    real = rng.standard_normal((3, 2, 1, rows, columns), np.float32)
    real[0, 0, 0, 0, 0] = 0
    waves = rng.standard_normal((2, 2, modes, rows, 2 * columns), np.float32).view(np.complex64)
    plain = everything(real.astype(float), waves.astype(complex))
    for found, wanted in zip(everything(real, waves), plain, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5, equal_nan=False)
