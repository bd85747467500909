"""How far a result is from the truth of a simulated scan, apart from what no scan can determine."""

from dataclasses import dataclass

import numpy as np

from bh_solvers.analysis.matching import match
from bh_solvers.fit.result import Result
from bh_solvers.simulation.scans import Truth


@dataclass(frozen=True)
class Accuracy:
    """Root mean square errors; those of the object are over `Truth.region`.

    phase: in radians, less an offset and a ramp.
    amplitude: relative to the true mean amplitude, less a common factor.
    position: in pixels per axis, less a common shift.
    """

    phase: float
    amplitude: float
    position: float


def accuracy(result: Result, truth: Truth) -> Accuracy:
    """All three errors."""
    found, true = aligned_object(result, truth), truth.object[truth.region]
    return Accuracy(
        phase=float(np.std(np.angle(found * true.conj()))),
        amplitude=float(np.std(np.abs(found) - np.abs(true)) / np.abs(true).mean()),
        position=position_error(result.positions, truth.positions),
    )


def position_error(positions: np.ndarray, true_positions: np.ndarray) -> float:
    """The rms difference per axis of two (K, 2) sets of positions, less a common shift."""
    return float(np.sqrt(np.var(positions - true_positions, axis=0).mean()))


def aligned_object(result: Result, truth: Truth) -> np.ndarray:
    """The result's object on the pixels of `truth.object[truth.region]`, with its offset, ramp and scale.

    The positions give the shift between the two. The images then refine it, because object and probe can
    move together without changing a frame: freely in the far field, along with a tilt in the near field.
    """
    detector = np.array(truth.detector_shape)
    found = result.positions + (result.probe.shape[-2:] - detector) // 2
    true = truth.positions + (truth.probe.shape[-2:] - detector) // 2
    corner = (found - true).mean(0) + [axis.start for axis in truth.region]
    return match(result.object, corner, truth.object[truth.region])
