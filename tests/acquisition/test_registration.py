from dataclasses import replace

import numpy as np
import pytest

from bh_solvers.acquisition.preprocess import Amplitudes, flat_counts
from bh_solvers.acquisition.registration import coarse_positions
from bh_solvers.simulation.accuracy import position_error
from bh_solvers.simulation.scans import simulate
from tests.fit.reference_scans import misleading_scans, p25, pillar, stage_errors, star


def register(scan, errors=0.0):
    """The positions given, and those returned."""
    given = scan.positions + errors
    return given, coarse_positions(Amplitudes(scan), given, flat_counts(scan))


@pytest.mark.parametrize("seed", range(4))
def test_a_far_off_stage_is_corrected(reference, seed):
    scan = star(reference, 256, 0)
    given, found = register(scan, stage_errors(scan, 8, seed))
    assert position_error(found, scan.positions) < 0.2
    np.testing.assert_allclose(found.mean(0), given.mean(0))


@pytest.mark.parametrize(
    "options",
    [
        {"size": (75, 101), "flat": False, "photons": 100},
        {"size": (340, 400), "frames": 8},
        {"size": 96, "frames": 150, "fresnel": -30.0},
        {"size": 96, "modes": 2, "probe_variation": 0.1, "flux_drift": 0.2},
    ],
)
def test_other_scans_are_corrected(options):
    scan = simulate(**options)[0]
    assert position_error(register(scan, stage_errors(scan, 5))[1], scan.positions) < 0.4


def test_one_far_off_frame_is_corrected():
    scan = simulate(96)[0]
    errors = np.zeros((16, 2))
    errors[11] = (6, -5)
    assert position_error(register(scan, errors)[1], scan.positions) < 0.5


def test_blank_frames_keep_their_positions_and_gaps_do_no_harm():
    scan = simulate(128)[0]
    frames = scan.frames.copy()
    frames[3], frames[9], frames[:, 60:68] = 0, np.nan, np.nan
    given, found = register(replace(scan, frames=frames), stage_errors(scan, 6))
    np.testing.assert_array_equal(found[[3, 9]], given[[3, 9]])
    assert position_error(np.delete(found, [3, 9], 0), np.delete(scan.positions, [3, 9], 0)) < 0.3


def test_good_positions_are_left_alone(reference):
    exact = [star(reference, 256, 0), *pillar(reference, 4, 100), *pillar(reference, 16, 100)]
    cases = [(scan, stage_errors(scan, limit)) for scan in exact for limit in (0, 1)] + [(p25(reference), 0)]
    for scan, errors in cases:
        np.testing.assert_array_equal(*register(scan, errors))


@pytest.mark.parametrize("name", ["empty", "grid", "lines", "drifting beam"])
def test_frames_that_do_not_tell_change_nothing(name):
    scan = misleading_scans()[name]
    np.testing.assert_array_equal(*register(scan, stage_errors(scan, 3)))
