import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.errors import InputError
from bh_solvers.tomo.angles import angle_weights, check_angles


@given(st.lists(st.floats(-720, 720), min_size=1, max_size=30))
def test_weights_fill_the_half_turn_in_any_order(angles):
    weights = angle_weights(np.array(angles))
    assert weights.sum() == pytest.approx(np.pi)
    assert weights.min() > 0
    np.testing.assert_allclose(angle_weights(np.array(angles[::-1])), weights[::-1])


def test_neighbours_stand_in_for_a_missing_angle():
    np.testing.assert_allclose(
        np.degrees(angle_weights(np.array([0, 30, 90, 120, 150]))), [30, 45, 45, 30, 30]
    )


def test_opposite_angles_divide_one_share():
    np.testing.assert_allclose(np.degrees(angle_weights(np.array([0, 90, 180, 360]))), [30, 90, 30, 30])


@pytest.mark.parametrize(
    ("angles", "message"),
    [
        (np.linspace(0, np.pi, 50), "radians"),
        (np.linspace(-np.pi, np.pi, 50), "radians"),
        ([0, 90, 180, 270], "3 directions"),
        ([0, 60, np.nan], "finite"),
    ],
)
def test_impossible_angles_are_refused(angles, message):
    with pytest.raises(InputError, match=message):
        check_angles(np.array(angles, float))


def test_only_a_missing_wedge_is_warned_of():
    assert "the 62° after 118°" in check_angles(np.arange(0, 120, 2.0))[0]
    assert check_angles(np.arange(0, 180, 20.0)) == check_angles(np.arange(0, 360, 7.0)) == []
