"""The joint problem: the 2D model of exp(projection(volume)), plus the penalty, by the chain rule.

Its blocks are the 2D model's, with `volume` and each angle's `exposures` in place of `object`. Points and
directions also carry `projections`, this rank's slab of the volume's. They are no unknowns: projection is
linear, so sums keep them true, and an iteration projects once and back-projects once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bh_solvers.kernels.projector import backproject, project
from bh_solvers.model.blocks import PER_FRAME, Blocks
from bh_solvers.model.problem import Model
from bh_solvers.optimize import Expansion, Problem
from bh_solvers.parallel.slabs import regroup
from bh_solvers.tomo.fbp import disc
from bh_solvers.tomo.joint.grid import Grid
from bh_solvers.tomo.joint.penalty import Penalty, Variation
from bh_solvers.tomo.joint.transmission import Exponential

IN_SLABS = ("volume", "projections")
_OWN = (*IN_SLABS, "exposures")
LOCAL = (*PER_FRAME, *_OWN, "object")
"""The blocks of which each rank holds its own part."""


@dataclass(eq=False, kw_only=True)
class Joint(Problem):
    """model: of this rank's frames, on the mosaic.
    mix: (channels,), what a unit of each channel's projection adds to the logarithm of the transmission.
    counts: (this rank's angles,), which precondition the exposures as `scale_volume` does the volume.
    """

    model: Model
    grid: Grid
    mix: np.ndarray
    counts: np.ndarray
    penalty: Penalty = Penalty(0.0, 1.0)
    scale_volume: Callable[[np.ndarray], np.ndarray] = np.asarray

    def dot(self, u: Blocks, v: Blocks) -> float:
        return self.model.dot(_without(u, "projections"), v)

    def combine(self, a: float, u: Blocks, b: float, v: Blocks) -> Blocks:
        if not ("projections" in u and "projections" in v):
            u, v = _without(u, "projections"), _without(v, "projections")
        return self.model.combine(a, u, b, v)

    def expand(self, point: Blocks) -> "JointExpansion":
        return JointExpansion(self, self.projected(point))

    def advance(self, here: Any, direction: Blocks, length: float) -> "JointExpansion":
        point = self.projected(self.combine(1.0, here.point, length, direction))
        return JointExpansion(self, point, (here.frames, direction, length))

    def projected(self, vector: Blocks) -> Blocks:
        if "projections" in vector:
            return vector
        grid, threads = self.grid, self.model.algebra.team.size
        return vector | {"projections": project(vector["volume"], grid.angles, grid.columns, threads=threads)}

    def by_angle(self, vector: Blocks) -> tuple[np.ndarray, np.ndarray]:
        """The linear stage: whole projections of this rank's angles, and their exposures."""
        slab = self.projected(vector)["projections"]
        return regroup(self.model.algebra.comm, slab, split=0, join=-1), vector["exposures"]

    def by_angle_adjoint(self, projections: np.ndarray, exposures: np.ndarray) -> Blocks:
        grid, algebra = self.grid, self.model.algebra
        slab = regroup(algebra.comm, projections, split=-1, join=0)
        volume = backproject(slab, grid.angles, (grid.size, grid.size), threads=algebra.team.size)
        return {"volume": volume, "exposures": exposures}

    def on_mosaic(self, point: Blocks) -> tuple[Exponential, Blocks]:
        """The exponential at a point, and the 2D model's point."""
        stage = Exponential(self.grid, self.mix, self.model.algebra, *self.by_angle(point))
        return stage, _without(point, *_OWN) | {"object": stage.mosaic}


class JointExpansion(Expansion):
    """frames: the 2D model's expansion. step: the one before it, and the direction and length from it."""

    def __init__(self, joint: Joint, point: Blocks, step: tuple[Any, Blocks, float] | None = None) -> None:
        self.joint, model = joint, joint.model
        self._stage, flat = joint.on_mosaic(point)
        self._came_by: tuple[Blocks, Blocks] | None = None
        if step is None:
            self.frames = model.expand(flat)
        else:
            origin, direction, length = step
            self._came_by = direction, _without(direction, *_OWN)
            self.frames = model.arrive(origin, self._came_by[1], length, flat)
        self.point = point | _without(self.frames.point, "object")  # The model keeps positions in bounds.
        self._variation = Variation(joint.penalty, model.algebra, point["volume"])
        self._gradient = self._pulled_back(self.frames.gradient())
        self.value = self.frames.value + self._variation.add_gradient(self._gradient["volume"])

    def gradient(self) -> Blocks:
        return self._gradient

    def precondition(self, gradient: Blocks) -> Blocks:
        """The result is zero outside the disc that stays in the projections, and so the volume remains."""
        joint, outside, volume = self.joint, ~disc(self.joint.grid.size), gradient["volume"].copy()
        volume[outside] = 0
        volume = joint.scale_volume(volume)
        volume[outside] = 0
        others = self.frames.precondition(_without(gradient, *_OWN))
        return joint.projected(others | {"volume": volume, "exposures": gradient["exposures"] / joint.counts})

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self.hessian_pair(u, v)[1]

    def hessian_pair(self, u: Blocks, v: Blocks) -> tuple[float, float, float]:
        exact, du = self.joint.model.exact, self._pushed(u)
        if self._came_by and v is self._came_by[0] and self.frames.arrival and not exact:
            dv = self._came_by[1]  # The model knows it again, and takes its tangent from the waves' change.
        else:
            dv = du if v is u else self._pushed(v)
        forms = self._variation.hessian_pair(u["volume"], v["volume"]) + self.frames.hessian_pair(du, dv)
        if exact:
            bent_u, bent_v = self._bent(du), self._bent(dv)
            forms += [self.joint.dot(*pair) for pair in ((bent_u, u), (bent_u, v), (bent_v, v))]
        return float(forms[0]), float(forms[1]), float(forms[2])

    def hessian_operator(self, u: Blocks) -> Blocks:
        du = self._pushed(u)
        image = self._pulled_back(self.frames.hessian_operator(du))
        if self.joint.model.exact:
            image = self.joint.combine(1.0, image, 1.0, self._bent(du))
        self._variation.add_operator(u["volume"], image["volume"])
        return image

    def _pushed(self, u: Blocks) -> Blocks:
        """A direction of the 2D model."""
        return _without(u, *_OWN) | {"object": self._stage.tangent(*self.joint.by_angle(u))}

    def _pulled_back(self, g: Blocks) -> Blocks:
        """The adjoint of `_pushed`."""
        return _without(g, "object") | self.joint.by_angle_adjoint(*self._stage.adjoint(g["object"]))

    def _bent(self, du: Blocks) -> Blocks:
        """The exponential's second derivative, as an operator."""
        return self.joint.by_angle_adjoint(
            *self._stage.adjoint(self.frames.gradient()["object"], du["object"])
        )


def _without(vector: Blocks, *names: str) -> Blocks:
    return {name: block for name, block in vector.items() if name not in names}
