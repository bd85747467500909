"""Positions move only as far as the data support: a Gaussian prior around the stage's readings.

Its width is not given. The most likely one, σ² = floor² + the mean squared correction, is put in, which
leaves 2 v K log σ² for K frames and amplitudes of variance v. So a loose stage loosens its own prior.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.optimize import Expansion, Problem

_FLOOR = 0.2  # pixels; a narrower prior would hold the positions of a dim scan on a loose stage


@dataclass(frozen=True, eq=False)
class PositionPrior(Problem):
    """nominal: this rank's rows. frames: how many all ranks have. algebra: the model's.

    restrained: the orthogonal projection of corrections onto those that it applies to.
    """

    nominal: np.ndarray
    frames: int
    variance: float
    algebra: Algebra
    restrained: Callable[[np.ndarray], np.ndarray] = np.asarray

    def expand(self, point: Blocks) -> "_AroundPoint":
        return _AroundPoint(self, point)


class _AroundPoint(Expansion):
    """The Hessian is that at a fixed width, which is never negative."""

    def __init__(self, prior: PositionPrior, point: Blocks) -> None:
        self.point, self._dot, self._restrained = point, prior.algebra.dot, prior.restrained
        self._moves = {"positions": prior.restrained(point["positions"] - prior.nominal)}
        squared_width = _FLOOR**2 + self._dot(self._moves, self._moves) / (2 * prior.frames)
        self.value = 2 * prior.variance * prior.frames * math.log(squared_width / _FLOOR**2)
        self._curvature = 2 * prior.variance / squared_width

    def gradient(self) -> Blocks:
        return self.hessian_operator(self._moves)

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self._dot(self.hessian_operator(u), v)

    def hessian_operator(self, u: Blocks) -> Blocks:
        return {"positions": self._curvature * self._restrained(u["positions"])}


def noise_variance(amplitudes: np.ndarray) -> float:
    """About 1/4 for photon counts. From the roughness of (frames, rows, columns) where they hold light."""
    rough = np.diff(np.diff(np.where(amplitudes < 0, np.nan, amplitudes), 2, axis=1), 2, axis=2) / 6
    rough = np.abs(rough[(amplitudes[:, 1:-1, 1:-1] > 0) & np.isfinite(rough)])
    # The lower quartile of a unit Gaussian's modulus is 0.319. It keeps clear of the speckle.
    return float(np.quantile(rough, 0.25) / 0.319) ** 2 if rough.size else 0.0
