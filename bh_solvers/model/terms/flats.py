"""Flats as data: frames that see no object, and pass the same stages as the others.

Slow phase in the object could as well be the probe's. But in the probe it would move the beam's pattern on
the detector, which a flat shows.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.model.problem import Model
from bh_solvers.model.stage import Stage
from bh_solvers.optimize import Expansion, Problem
from bh_solvers.optimize.problem import Forms
from bh_solvers.parallel.communicator import Alone, Communicator


@dataclass(frozen=True, eq=False)
class Flats(Problem):
    """A further term of a sum. Every rank computes all of it.

    weight: in frames, such as the number of flats in a mean.
    frame_residual: a frame's squared residual R, if the flats' error is to be taken from their own, r. The
        term is then R log(1 + weight · r / R). So they count for about R / r frames, and never for more than
        `weight`: a noisy flat counts little, and so does one of another beam.
    """

    model: Model
    comm: Communicator
    weight: float
    frame_residual: float | None = None

    @classmethod
    def beside(cls, frames: Model, amplitudes: Any, weight: float, residual: float | None = None) -> "Flats":
        """amplitudes: (planes, rows, columns) √counts at the probe's exposure, negative at a bad pixel."""
        algebra, stages = frames.algebra, list(filter(_serves_flats, frames.stages))
        model = Model(
            amplitudes=algebra.kernels.xp.asarray(amplitudes),
            stages=stages,
            algebra=Algebra(algebra.kernels, algebra.team, Alone()),
            fixed=frames.fixed,
            exact=frames.exact,
            radial=not frames.exact,
        )
        return cls(model, algebra.comm, weight, residual)

    def expand(self, point: Blocks) -> "_FlatsExpansion":
        return _FlatsExpansion(self, point)


def _serves_flats(stage: Stage) -> bool:
    return stage.place not in ("sample", "exit") and all(x.layout != "per_frame" for x in stage.unknowns)


class _FlatsExpansion(Expansion):
    """The Hessian is that at a fixed `weight`. The model ignores a direction's other blocks."""

    def __init__(self, term: Flats, point: Blocks) -> None:
        self.point, self._comm = point, term.comm
        self._inner = term.model.expand({name: point[name] for name in term.model.unknowns})
        self.value, self.weight = term.weight * self._agreed(self._inner.value)[0], term.weight
        if term.frame_residual:
            share = max(self.value, 0.0) / term.frame_residual
            self.value, self.weight = term.frame_residual * math.log1p(share), term.weight / (1 + share)

    def gradient(self) -> Blocks:
        return {name: self.weight * block for name, block in self._inner.gradient().items()}

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self.hessian_pair(u, v)[1]

    def hessian_pair(self, u: Blocks, v: Blocks) -> Forms:
        uu, uv, vv = (self.weight * form for form in self._agreed(*self._inner.hessian_pair(u, v)))
        return uu, uv, vv

    def hessian_operator(self, u: Blocks) -> Blocks:
        return {name: self.weight * block for name, block in self._inner.hessian_operator(u).items()}

    def _agreed(self, *numbers: float) -> list[float]:
        """The first rank's, so that all take the same branches."""
        return self._comm.sum(np.array(numbers) * (self._comm.rank == 0)).tolist()
