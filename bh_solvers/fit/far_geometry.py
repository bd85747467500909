"""Check a far-field scan's axes: the beam's deflection raises a suspicion, and a short trial must confirm it.

Deflection alone can mislead, as with an absorbing sample between the two foci of an astigmatic beam.
A scan that raises no suspicion costs no trial.
"""

from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.binning import BinnedFrames
from bh_solvers.acquisition.deflection import central_frames, orientations
from bh_solvers.acquisition.geometry_check import GeometryCheck, axes_and_turn
from bh_solvers.acquisition.preprocess import Amplitudes
from bh_solvers.acquisition.scan import Scan
from bh_solvers.fit.setup import set_up
from bh_solvers.fit.start.far_field import far_field_probe, tried
from bh_solvers.parallel.communicator import Alone
from bh_solvers.settings import Settings

_TURN_TOLERANCE = 5.0  # degrees; refining the positions mends less
_TELLING = 0.25  # Noise leaves half of curl² + divergence² as curl, whatever the axes.
_SUSPECT = 1.5  # times the best orientation's curl
_CONFIRMED = 0.97  # of the misfit as loaded; with few photons, noise is most of both
_TRIAL_FRAMES, _TRIAL_PIXELS, _TRIAL_PASSES = 96, 1 << 22, 5


def check_far_geometry(scan: Scan) -> GeometryCheck:
    """It tells axes and turn, but no scale. Every rank finds the same, with no collective call."""
    found = orientations(scan)
    telling = [each for each in found[1:] if each.curl < _TELLING]
    if not telling:
        return GeometryCheck(far_field=True)
    checks: list[GeometryCheck] = []
    for each in sorted(telling, key=lambda each: each.curl):
        axes, turn = axes_and_turn(each.matrix)
        check = GeometryCheck(
            far_field=True, conclusive=True, axes=axes, turn_degrees=turn, confidence=1 - 2 * each.curl,
            wrong_turn=abs(turn) > _TURN_TOLERANCE,
        )  # fmt: skip
        if not check.disagrees or found[0].curl < _SUSPECT * each.curl:
            if not checks:
                return replace(check, axes="y,x", wrong_turn=False, turn_degrees=turn * (axes == "y,x"))
        else:
            checks.append(check)
    loaded, *misfits = _misfits(scan, [np.eye(2), *(check.matrix for check in checks)])
    if min(misfits) < _CONFIRMED * loaded:
        return checks[int(np.argmin(misfits))]
    return GeometryCheck(far_field=True)


def _misfits(scan: Scan, matrices: list[np.ndarray]) -> list[float]:
    """Of the central frames after a few passes, with their positions in each orientation."""
    count, rows, columns = scan.frames.shape
    most = int(np.clip(_TRIAL_PIXELS // (rows * columns), 16, _TRIAL_FRAMES))
    chosen = central_frames(scan.positions, np.arange(count), most)
    frames, misfits = BinnedFrames(Amplitudes(scan), 1, chosen)[:], []
    for matrix in matrices:
        part = Scan(frames, scan.positions[chosen] @ matrix.T, far_field=True)
        setup = set_up(part, Settings(threads=1, remove_zingers=False), None, Alone())
        probe = far_field_probe(setup, setup.store.filled_mean)
        misfits.append(tried(setup, [probe], most, _TRIAL_PASSES)[0][1])
    return misfits
