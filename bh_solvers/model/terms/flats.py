"""Flats as data: frames that see no object, and pass the same stages as the others.

Slow phase in the object could as well be the probe's. But in the probe it would move the beam's pattern on
the detector, which a flat shows.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bh_solvers.acquisition.flat_frames import FlatFrames
from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.model.problem import Model, ModelExpansion
from bh_solvers.optimize import Expansion, Problem
from bh_solvers.optimize.problem import Forms
from bh_solvers.parallel.communicator import Alone, Communicator


@dataclass(frozen=True, eq=False)
class Flats(Problem):
    """A further term of a sum. Every rank computes all of it.

    tables: the flats' rows of the per-frame unknowns, as they were measured.
    weight: of each, in frames, such as the number of flats that it is the mean of.
    frame_residual: a frame's squared residual R, if the flats' error is to be taken from their own, r. The
        term is then R log(1 + weight · r / R). So they count for about R / r frames, and never for more than
        `weight`: a noisy flat counts little, and so does one of another beam.
    """

    model: Model
    tables: Blocks
    comm: Communicator
    weight: float = 1.0
    frame_residual: float | None = None

    @classmethod
    def beside(
        cls, frames: Model, flats: FlatFrames, weight: float = 1.0, frame_residual: float | None = None
    ) -> "Flats":
        """flats: at the probe's exposure. With several planes, they are listed as frames are."""
        algebra, stages = frames.algebra, []
        tables: Blocks = {}
        for stage in (stage for stage in frames.stages if stage.place not in ("sample", "exit")):
            rows = stage.for_flats(flats)
            if all(each.name in rows for each in stage.unknowns if each.layout == "per_frame"):
                stages.append(stage)
                tables |= rows
        model = Model(
            amplitudes=algebra.kernels.xp.asarray(
                np.nan_to_num(np.sqrt(flats.counts, dtype=np.float32), nan=-1)
            ),
            stages=stages,
            algebra=Algebra(algebra.kernels, algebra.team, Alone()),
            fixed=[*frames.fixed, *tables],
            exact=frames.exact,
            radial=not frames.exact,
        )
        return cls(model, tables, algebra.comm, weight, frame_residual)

    def expand(self, point: Blocks) -> "FlatsExpansion":
        return FlatsExpansion(self, point, self.model.expand(self._own(point)))

    def arrive(self, here: Any, direction: Blocks | None, length: float, point: Blocks) -> "FlatsExpansion":
        return FlatsExpansion(self, point, self.model.arrive(here.inner, None, length, self._own(point)))

    def _own(self, point: Blocks) -> Blocks:
        return {name: point[name] for name in self.model.unknowns} | self.tables


class FlatsExpansion(Expansion):
    """The Hessian is that at a fixed `weight`."""

    def __init__(self, term: Flats, point: Blocks, inner: ModelExpansion) -> None:
        self.point, self.inner, self._term = point, inner, term
        self.value, self.weight = self._agreed(term.weight, inner.value)[0], term.weight
        if term.frame_residual:
            share = self.value / term.frame_residual
            self.value, self.weight = term.frame_residual * math.log1p(share), term.weight / (1 + share)

    def gradient(self) -> Blocks:
        return {name: self.weight * block for name, block in self.inner.gradient().items()}

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self.hessian_pair(u, v)[1]

    def hessian_pair(self, u: Blocks, v: Blocks) -> Forms:
        du = self._shared(u)
        return self._agreed(self.weight, *self.inner.hessian_pair(du, du if v is u else self._shared(v)))

    def hessian_pair_with_last_step(self, u: Blocks) -> Forms | None:
        forms = self.inner.hessian_pair_with_last_step(self._shared(u))
        return forms and self._agreed(self.weight, *forms)

    def hessian_operator(self, u: Blocks) -> Blocks:
        return {
            name: self.weight * block for name, block in self.inner.hessian_operator(self._shared(u)).items()
        }

    def _shared(self, direction: Blocks) -> Blocks:
        """A frame's own unknowns say nothing of a flat's."""
        return {name: block for name, block in direction.items() if name not in self._term.tables}

    def _agreed(self, factor: float, *numbers: float) -> Any:
        """The first rank's, so that all take the same branches."""
        comm = self._term.comm
        return tuple(comm.sum(np.array(numbers) * factor * (comm.rank == 0)).tolist())
