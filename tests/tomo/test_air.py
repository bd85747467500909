import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.tomo.air import find_air
from tests.tomo.phantom import Pillar

SHAPE = (60, 100)
Z, U = np.meshgrid(np.linspace(-1, 1, 60), np.linspace(-1, 1, 100), indexing="ij")
NOISE = 0.01 * np.random.default_rng(0).standard_normal(SHAPE)


def lag(radius=0.3, column=49.5):
    return Pillar.random(100, radius=radius).projection(SHAPE, 20, (30, column)) / (50 * radius)


def levelled(image):
    air = find_air(image, np.ones(SHAPE))
    return image - air.background(image), air


@given(st.floats(-50, 50), st.floats(-20, 20), st.floats(-20, 20), st.floats(38, 62))
def test_any_offset_and_ramp_are_removed(offset, down, across, column):
    truth = lag(column=column)
    found, air = levelled(truth + NOISE + offset + down * Z + across * U)
    assert abs(found - NOISE - truth).max() < 0.02
    np.testing.assert_allclose(air.extent, [column - 30, column + 30], atol=3)


def test_slow_errors_are_removed_across_the_sample():
    slow = 0.2 * U**2 + 0.15 * np.sin(2.5 * Z) * (1 + U)
    found, _ = levelled(lag() + NOISE + slow)
    assert np.std(found - NOISE - lag()) < 0.15 * np.std(slow)


def test_a_base_across_the_field_is_not_taken_for_air():
    truth = lag(0.2) + 3.0 * (Z > 0.7)
    found, air = levelled(truth + NOISE + 2 * Z - U)
    assert air.extent is not None
    assert abs(found - NOISE - truth).max() < 0.05


def test_a_faint_part_beside_a_strong_one_is_kept():
    truth = lag(0.1, 30) + 0.03 * lag(0.15, 65)
    found, _ = levelled(truth + NOISE)
    assert abs(found - NOISE - truth).max() < 0.02


@pytest.mark.parametrize(("radius", "column"), [(0.55, 49.5), (1.5, 49.5), (0.3, 15), (0.3, 74)])
def test_a_sample_that_leaves_the_field_has_no_air(radius, column):
    assert levelled(lag(radius, column) + NOISE + 3 * U)[1].extent is None


def test_a_curling_rim_is_not_continued_below_the_sample():
    found, _ = levelled(lag() + NOISE + 0.2 * U**4)
    assert abs((found - lag())[:, 30:70].mean()) < 0.03
