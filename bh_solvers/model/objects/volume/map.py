"""The joint problem: the 2D model composed with exp(projection(volume)), plus the penalty.

Its blocks are the 2D model's, with `volume` and each angle's `exposures` in place of `object`. Points and
directions also carry `projections`, this rank's slab of the volume's. They are no unknowns: projection is
linear, so sums keep them true, and an iteration projects once and back-projects once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.model.objects.volume.projection import adjoint_of, projections_of
from bh_solvers.model.objects.volume.transmission import Exponential
from bh_solvers.model.problem import Model
from bh_solvers.model.terms.total_variation import Penalty, TotalVariation
from bh_solvers.optimize import Composition, Expansion, Sum
from bh_solvers.optimize.lazy import lazy
from bh_solvers.parallel.slabs import regroup
from bh_solvers.tomo.fbp import disc

IN_SLABS = ("volume", "projections")
_OWN = (*IN_SLABS, "exposures")
LOCAL = (*_OWN, "object")
"""The blocks of which each rank holds its own part, besides the frames' tables."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Joint:
    """The map from the joint unknowns to the 2D model's.

    model: of this rank's frames, on the mosaic.
    mix: (channels,), what a unit of each channel's projection adds to the logarithm of the transmission.
    counts: (this rank's angles,), which precondition the exposures as `scale_volume` does the volume.
    """

    model: Model
    grid: Grid
    mix: np.ndarray
    counts: np.ndarray
    scale_volume: Callable[[np.ndarray], np.ndarray] = np.asarray

    @lazy
    def inside(self) -> np.ndarray:
        return self.model.algebra.kernels.xp.asarray(disc(self.grid.size)[..., None, None].astype(np.float32))

    def problem(self, penalty: Penalty) -> Sum:
        penalties = [TotalVariation(penalty, self.model.algebra)] if penalty.weight else []
        return Sum(Composition(self.model, self, self.model.exact), penalties)

    def dot(self, u: Blocks, v: Blocks) -> float:
        return self.model.dot(_without(u, "projections"), v)

    def combine(self, a: float, u: Blocks, b: float, v: Blocks) -> Blocks:
        if not ("projections" in u and "projections" in v):
            u, v = _without(u, "projections"), _without(v, "projections")
        return self.model.combine(a, u, b, v)

    def at(self, point: Blocks) -> "OnMosaic":
        return OnMosaic(self, self.projected(point))

    def projected(self, vector: Blocks) -> Blocks:
        if "projections" in vector:
            return vector
        return vector | {"projections": projections_of(vector["volume"], self.grid, self.model.algebra)}

    def by_angle(self, vector: Blocks) -> tuple[np.ndarray, np.ndarray]:
        """The linear part: whole projections of this rank's angles, and their exposures."""
        slab = self.projected(vector)["projections"]
        return regroup(self.model.algebra.comm, slab, split=0, join=-1), vector["exposures"]

    def by_angle_adjoint(self, projections: np.ndarray, exposures: np.ndarray) -> Blocks:
        slab = regroup(self.model.algebra.comm, projections, split=-1, join=0)
        return {"volume": adjoint_of(slab, self.grid, self.model.algebra), "exposures": exposures}


class OnMosaic:
    """The map around one point. `image` is the 2D model's point."""

    def __init__(self, joint: Joint, point: Blocks) -> None:
        self._joint, self._point = joint, point
        self._exponential = Exponential(joint.grid, joint.mix, joint.model.algebra, *joint.by_angle(point))
        self.image = _without(point, *_OWN) | {"object": self._exponential.mosaic}

    def tangent(self, u: Blocks) -> Blocks:
        return _without(u, *_OWN) | {"object": self._exponential.tangent(*self._joint.by_angle(u))}

    def adjoint(self, g: Blocks) -> Blocks:
        return _without(g, "object") | self._joint.by_angle_adjoint(*self._exponential.adjoint(g["object"]))

    def second_order_term(self, du: Blocks, g: Blocks) -> Blocks:
        return self._joint.by_angle_adjoint(*self._exponential.adjoint(g["object"], du["object"]))

    def precondition(self, gradient: Blocks, inner: Expansion) -> Blocks:
        """The result is zero outside the disc that stays in the projections, and so the volume remains."""
        joint, inside = self._joint, self._joint.inside
        volume = joint.scale_volume(gradient["volume"] * inside)
        volume *= inside
        others = inner.precondition(_without(gradient, *_OWN))
        return joint.projected(others | {"volume": volume, "exposures": gradient["exposures"] / joint.counts})

    def point_of(self, image: Blocks) -> Blocks:
        return self._point | _without(image, "object")


def _without(vector: Blocks, *names: str) -> Blocks:
    return {name: block for name, block in vector.items() if name not in names}
