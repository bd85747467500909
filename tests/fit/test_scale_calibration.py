import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.fit.scale_calibration import zoom_by_stage
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.lockstep import in_lockstep

NOMINAL = np.random.default_rng(0).uniform(-15, 15, (16, 2))
SMALL = st.floats(-8e-3, 8e-3)


@given(st.floats(1e-3, 8e-3), SMALL, SMALL, SMALL)
def test_the_zoom_is_found_whatever_the_stages_offset_turn_and_shear(down, across, upper, lower):
    found = NOMINAL + NOMINAL @ [[down, upper], [lower, across]] + [30, 40]
    np.testing.assert_allclose(zoom_by_stage(found, NOMINAL, Alone()), np.diag([down, across]), atol=1e-8)


def test_a_loose_stage_counts_for_little_however_many_angles_repeat_its_errors():
    errors, basis = np.random.default_rng(1).normal(0, 0.3, (16, 2)), np.c_[NOMINAL, np.ones(16)]
    found = NOMINAL * 1.006 + errors - basis @ np.linalg.lstsq(basis, errors, rcond=None)[0]
    alone = zoom_by_stage(found, NOMINAL, Alone())
    assert 0 < alone.max() < 0.2 * 0.006
    jobs = dict.fromkeys(range(3), lambda angles: zoom_by_stage(found, NOMINAL, angles))
    np.testing.assert_allclose(in_lockstep(jobs, Alone(), 1), [alone] * 3)


@pytest.mark.parametrize(("factor", "frames"), [(1.02, 16), (1.0, 16), (1.005, 3), (1.005, 1)])
def test_a_faulty_stage_a_true_scale_and_too_few_positions_leave_the_images_alone(factor, frames):
    assert zoom_by_stage(factor * NOMINAL[:frames], NOMINAL[:frames], Alone()) is None


def test_a_line_of_positions_measures_along_itself_only():
    line = NOMINAL * [0, 1]
    np.testing.assert_allclose(zoom_by_stage(1.005 * line, line, Alone()), np.diag([0, 0.005]), atol=1e-8)
