"""The smoothed total variation of a volume that is split in slabs: weight · Σ √(|∇x|² + ε²)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bh_solvers.kernels import variation
from bh_solvers.model.blocks import Algebra
from bh_solvers.parallel.slabs import pass_on

_WEIGHT, _EPSILON = 0.5, 0.3  # in units of the noise: see `penalty_for`


@dataclass(frozen=True)
class Penalty:
    weight: float
    epsilon: float


def penalty_for(noise: float, photons: float, smoothing: float) -> Penalty:
    """noise: of a pixel's amplitude, ½ for counted photons. photons: through a pixel, over all angles.

    The noise pulls on a voxel with about noise · √photons, and moves it by about noise / √photons.
    """
    return Penalty(smoothing * _WEIGHT * noise * photons**0.5, _EPSILON * noise / photons**0.5)


class Variation:
    """The penalty around one volume. Every rank must make the same calls."""

    def __init__(self, penalty: Penalty, algebra: Algebra, volume: np.ndarray) -> None:
        self._weight, self._algebra = penalty.weight, algebra
        self._at = (*self._with_next(volume), penalty.epsilon)

    def add_gradient(self, out: np.ndarray) -> float:
        """Returns the value."""
        if not self._weight:
            return 0.0
        values = self._add(partial(variation.add_gradient, *self._at, self._weight), out)
        return self._weight * float(self._algebra.comm.sum(np.array([sum(values)]))[0])

    def add_operator(self, u: np.ndarray, out: np.ndarray) -> None:
        if self._weight:
            arguments = (*self._at, self._weight, *self._with_next(u))
            self._add(partial(variation.add_operator, *arguments), out)

    def hessian_pair(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        if not self._weight:
            return np.zeros(3)
        forms = partial(variation.forms, *self._at, *self._with_next(u), *self._with_next(v))
        sums = self._algebra.in_bands(u.size, len(u), lambda band: forms(band.start, band.stop))
        return self._weight * self._algebra.comm.sum(np.sum(sums, 0))

    def _with_next(self, slab: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        following = pass_on(self._algebra.comm, slab[..., 0].copy(), -1)
        return slab, slab[..., -1].copy() if following is None else np.array(following)

    def _add(self, kernel: Callable[..., Any], out: np.ndarray) -> list[Any]:
        """A band's last row reaches into the next band, so it waits until the threads have ended."""
        spill = np.empty(out.shape[:-1], np.float32)
        seams: list[int] = []

        def most(band: slice) -> Any:
            seams.extend(range(len(out))[band][-1:])
            return kernel(out, spill, band.start, band.stop - 1)

        found = self._algebra.in_bands(out.size, len(out), most)
        found += [kernel(out, spill, row, row + 1) for row in sorted(seams)]
        if (from_before := pass_on(self._algebra.comm, spill, 1)) is not None:
            out[..., 0] += from_before
        return found
