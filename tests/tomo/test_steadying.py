import numpy as np

from bh_solvers.tomo.geometry import Alignment
from bh_solvers.tomo.steadying import steadied


def test_leaps_and_lost_angles_take_their_neighbours_shift_and_the_jitter_stays():
    degrees, jitter = np.arange(60) * 3.0, np.random.default_rng(0).uniform(-1, 1, (60, 2))
    shifts, trusted = jitter + np.outer(4 * np.sin(np.radians(degrees)) - 2, [0, 1]), np.arange(60) != 40
    shifts[[7, 30, 40]] += 60
    found = steadied(Alignment(np.array([0, 50.0]), shifts, trusted), degrees)
    assert found.trusted.all() and abs(found.centre[1] - 48) < 0.5 and abs(found.shifts).max() < 1.5
    assert np.median(abs(found.shifts - jitter)) < 0.2
