"""A penalty on a volume's negative values: weight · Σ min(x, 0)² / 2."""

from dataclasses import dataclass

import numpy as np

from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.optimize.problem import Expansion, Forms, Problem


@dataclass(frozen=True)
class Positivity(Problem):
    """As a term of a sum, on the block `volume`. Every rank must make the same calls."""

    weight: float
    algebra: Algebra

    def expand(self, point: Blocks) -> "Shortfall":
        return Shortfall(self.weight, self.algebra, point)


class Shortfall(Expansion):
    def __init__(self, weight: float, algebra: Algebra, point: Blocks) -> None:
        self.point, self._weight, self._algebra = point, weight, algebra
        self._negative = point["volume"] < 0
        self.value = self.hessian(point, point) / 2

    def gradient(self) -> Blocks:
        return self.hessian_operator(self.point)

    def hessian_operator(self, u: Blocks) -> Blocks:
        return {"volume": np.float32(self._weight) * (u["volume"] * self._negative)}

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self._algebra.dot(self.hessian_operator(u), v)

    def hessian_pair(self, u: Blocks, v: Blocks) -> Forms:
        along = self.hessian_operator(u)
        return self._algebra.dot(along, u), self._algebra.dot(along, v), self.hessian(v, v)
