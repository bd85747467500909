import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers import load, reconstruct
from bh_solvers.model.stretch import without_stretch
from bh_solvers.parallel.communicator import Alone
from tests.reference import far_beamline


@given(st.integers(1, 30), st.integers(0, 100))
def test_the_scaling_is_symmetric_and_its_steps_stretch_nothing(count, seed):
    rng = np.random.default_rng(seed)
    stated, u, v = rng.standard_normal((3, count, 2))
    scaled = without_stretch(rng.uniform(0.5, 2, (count, 2)), stated, Alone())
    moments = (stated - stated.mean(0)).T @ scaled(u)
    np.testing.assert_allclose(moments + moments.T, 0, atol=1e-8)
    assert np.vdot(scaled(u), v) == pytest.approx(np.vdot(u, scaled(v)), abs=1e-8)
    assert np.vdot(scaled(u), u) > -1e-8


def test_exact_far_field_positions_of_a_pillar_keep_their_scale(tmp_path):
    far_beamline.write("pillar", tmp_path, angles=1)
    result = reconstruct(load(tmp_path / "scan_0.cxi", far_field=True), iterations=45, threads=1)
    assert np.abs(result.verdict.distortion.scale).max() < 0.01
