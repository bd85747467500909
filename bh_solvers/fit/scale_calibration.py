"""The scale of a series' images, from the motor positions.

The angles of a pillar all show the same few edges, so their residual hardly tells the zoom of `fit.zoom`,
and what sampling makes of those edges misleads it. But there are many positions to compare with the stage's.
"""

import numpy as np

from bh_solvers.parallel.communicator import Communicator

STAGE_ERROR = 2e-3
"""The rms error of a calibrated stage's own scale."""
_USUAL = 3e-3  # the zoom that a probe's start leaves
_MOST = 1e-2  # More is a fault of the stage or of the pixel size, which the frames can tell.
_WORTH = 2e-4  # a hundredth of a pixel, fifty pixels from the middle


def zoom_by_stage(positions: np.ndarray, nominal: np.ndarray, angles: Communicator) -> np.ndarray | None:
    """The diagonal (2, 2) matrix by which all angles' images are too large, or None if they are to stay.

    Every angle must call it, with its own frames. The stage counts for less as its random errors grow. They
    may repeat at each angle, so more angles make it no surer. Nor is it asked for a shear, as its axes need
    not be square.
    """
    stated, moves = (each - each.mean(0) for each in (nominal, positions - nominal))
    table = np.column_stack([stated, moves])
    sums = angles.sum(np.append(table.T @ table, len(table) - 3)) / angles.size
    products, spare = sums[:-1].reshape(4, 4), sums[-1]
    spread, drift = products[:2, :2], products[:2, 2:]
    if spare <= 0:  # Any three positions fit some stretch.
        return None
    stretch = np.linalg.lstsq(spread, drift, rcond=None)[0]
    variance = max(np.trace(products[2:, 2:] - drift.T @ stretch), 0) / (2 * spare)
    trusted = np.linalg.lstsq(spread + variance / _USUAL**2 * np.eye(2), drift, rcond=None)[0]
    zoom = np.diagonal(trusted)
    return np.diag(zoom) if abs(np.diagonal(stretch)).max() < _MOST and abs(zoom).max() > _WORTH else None
