import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.kernels.filtering import filtered, plainly_filtered


@given(st.integers(1, 20), st.integers(1, 20), st.integers(0, 12), st.sampled_from([0, 1]), st.booleans())
def test_it_is_the_plain_filter_and_its_own_adjoint(rows, columns, reach, axis, wrap):
    rng = np.random.default_rng(rows)
    u, v = rng.standard_normal((2, 3, 1, rows, columns), np.float32)
    half = rng.standard_normal(reach + 1)
    taps = np.r_[half[:0:-1], half]
    found = filtered(u, taps, axis, wrap=wrap)
    np.testing.assert_allclose(found, plainly_filtered(u, taps, axis, wrap=wrap), atol=1e-4)
    assert np.vdot(found, v) == pytest.approx(np.vdot(u, filtered(v, taps, axis, wrap=wrap)), abs=1e-2)
