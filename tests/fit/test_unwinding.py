"""Vortices in the object: how they are counted, and that a run gets rid of them."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.release_worker import scan_of
from bh_solvers import iterate
from bh_solvers.fit.unwinding import unwound, winding_numbers
from bh_solvers.simulation.scans import simulate
from tests.reference import gallery


def vortex(shape, row, column):
    y, x = np.indices(shape)
    return np.exp(1j * np.arctan2(y - row - 0.5, x - column - 0.5)).astype(np.complex64)


@given(st.integers(0, 10), st.integers(0, 14), st.sampled_from([1, -1]), st.floats(-1, 1))
def test_a_vortex_is_found_where_it_is_whatever_the_slope(row, column, charge, slope):
    expected = np.zeros((11, 15))
    expected[row, column] = charge
    image = vortex((12, 16), row, column) ** charge * np.exp(1j * slope * np.arange(16))
    np.testing.assert_array_equal(winding_numbers(image), expected)


def test_a_pair_in_the_lit_part_is_taken_out_exactly_and_a_sound_object_is_left_alone():
    run = iterate(simulate(32)[0], iterations=0, threads=1)
    obj = run.point["object"]
    row, column = (n // 2 for n in obj.shape)
    pair = vortex(obj.shape, row - 4, column) / vortex(obj.shape, row + 5, column + 2)
    np.testing.assert_allclose(
        unwound(run.setup, run.point | {"object": obj * pair})["object"], obj, atol=1e-5
    )
    assert unwound(run.setup, run.point | {"object": obj * vortex(obj.shape, 2, 2)}) is None


def test_thick_cells_that_trap_a_pair_come_out_right():
    """Without it this scan stays 0.8 rad off."""
    made = gallery.make(128, 2, **gallery.CASES["thick-cells"])
    run = iterate(scan_of(made), iterations=40, threads=1, check_geometry=False)
    list(run)
    obj, probe, positions = (run.point[name] for name in ("object", "probe", "positions"))
    assert gallery.error(obj, probe.shape[-1], positions, made) < 0.1 and (np.diff(run.misfits) < 0).all()
