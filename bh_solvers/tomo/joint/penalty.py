"""The smoothed total variation of a volume that is split in slabs: weight · Σ √(|∇x|² + ε²)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bh_solvers.kernels import variation
from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.optimize.problem import Expansion, Forms, Problem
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


@dataclass(frozen=True)
class TotalVariation(Problem):
    """The penalty as a term of a sum, on the block `volume`. Every rank must make the same calls."""

    penalty: Penalty
    algebra: Algebra

    def expand(self, point: Blocks) -> "Variation":
        return Variation(self.penalty, self.algebra, point)


class Variation(Expansion):
    """The gradient is computed on each call, and with it the value."""

    def __init__(self, penalty: Penalty, algebra: Algebra, point: Blocks) -> None:
        self.point, self._weight, self._algebra = point, penalty.weight, algebra
        self._at = (*self._with_next(point["volume"]), penalty.epsilon)
        self._value: float | None = None

    @property
    def value(self) -> float:  # type: ignore[override]
        if self._value is None:
            self.gradient()
        return self._value or 0.0

    def gradient(self) -> Blocks:
        out = np.zeros_like(self.point["volume"])
        values = self._add(partial(variation.add_gradient, *self._at, self._weight), out)
        self._value = self._weight * float(self._algebra.comm.sum(np.array([sum(values)]))[0])
        return {"volume": out}

    def hessian_operator(self, u: Blocks) -> Blocks:
        out = np.zeros_like(u["volume"])
        self._add(
            partial(variation.add_operator, *self._at, self._weight, *self._with_next(u["volume"])), out
        )
        return {"volume": out}

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self.hessian_pair(u, v)[1]

    def hessian_pair(self, u: Blocks, v: Blocks) -> Forms:
        first, second = u["volume"], v["volume"]
        forms = partial(variation.forms, *self._at, *self._with_next(first), *self._with_next(second))
        sums = self._algebra.in_bands(first.size, len(first), lambda band: forms(band.start, band.stop))
        uu, uv, vv = self._weight * self._algebra.comm.sum(np.sum(sums, 0))
        return uu, uv, vv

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
