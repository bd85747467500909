"""The joint problem: the 2D model of each angle's projection of a volume, plus the penalty.

Its blocks are the 2D model's, with `volume` and each angle's `exposures` in place of `object`. Points and
directions also carry `projections`, this rank's band of the volume's. They are no unknowns: projection is
linear, so sums keep them true, and an iteration projects once and back-projects once.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from bh_solvers.kernels.exponential import Tiling
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.objects.by_view import with_object_for_each_view
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.model.objects.volume.projection import adjoint_of, projections_of
from bh_solvers.model.preconditioner import Scaling
from bh_solvers.model.problem import Model, ModelExpansion
from bh_solvers.model.terms.total_variation import Penalty, TotalVariation
from bh_solvers.optimize import Composition, Expansion, Problem, Sum
from bh_solvers.optimize.combinations import CompositionExpansion, SumExpansion
from bh_solvers.optimize.lazy import lazy
from bh_solvers.parallel.slabs import regroup
from bh_solvers.tomo.fbp import disc

IN_SLABS = ("volume", "projections")
_OWN = (*IN_SLABS, "exposures")
LOCAL = (*_OWN, "object")
"""The blocks of which each rank holds its own part, besides the frames' tables."""
_IMAGE = ("logarithms", "exposures", "object")


@dataclass(frozen=True, eq=False, kw_only=True)
class Joint:
    """The map from the joint unknowns to the 2D model's.

    model: of this rank's frames, with an object for each angle.
    mix: (channels,), what a unit of each channel's projection adds to the logarithm of the transmission.
    counts: (this rank's angles,), which precondition the exposures as `scale_volume` does the volume.
    """

    model: Model
    grid: Grid
    mix: np.ndarray
    counts: np.ndarray
    scale_volume: Callable[[np.ndarray], np.ndarray] = np.asarray

    @classmethod
    def of(cls, model: Model, frames: np.ndarray, grid: Grid, mix: np.ndarray, counts: np.ndarray) -> "Joint":
        """model: with one object. frames: how many each of this rank's angles has."""
        model = replace(model, preconditioner=replace(cast(Scaling, model.preconditioner), mapped=_IMAGE))
        model = with_object_for_each_view(model, frames.tolist(), Tiling(grid.tile, grid.corner, mix))
        return cls(model=model, grid=grid, mix=mix, counts=counts)

    @lazy
    def inside(self) -> np.ndarray:
        return self.model.algebra.kernels.xp.asarray(disc(self.grid.size)[..., None, None].astype(np.float32))

    def problem(self, penalty: Penalty, others: Sequence[Problem] = ()) -> Sum:
        penalties = [TotalVariation(penalty, self.model.algebra)] if penalty.weight else []
        return Sum(_Frames(self.model, self), [*penalties, *others])

    def dot(self, u: Blocks, v: Blocks) -> float:
        return self.model.dot(_without(u, "projections"), v)

    def combine(self, a: float, u: Blocks, b: float, v: Blocks) -> Blocks:
        if not ("projections" in u and "projections" in v):
            u, v = _without(u, "projections"), _without(v, "projections")
        return self.model.combine(a, u, b, v)

    def accumulate(self, a: float, u: Blocks, b: float, v: Blocks) -> Blocks:
        """The slabs are overwritten. Other blocks are small, and several vectors may share them."""
        large = {name: u[name] for name in IN_SLABS if name in u and name in v}
        for name, block in large.items():
            self.model.algebra.combine_into(block, a, block, b, v[name])
        return self.combine(a, _without(u, *large), b, _without(v, *large)) | large

    def at(self, point: Blocks) -> "Projected":
        return Projected(self, self.projected(point))

    def projected(self, vector: Blocks) -> Blocks:
        if "projections" in vector:
            return vector
        return vector | {"projections": projections_of(vector["volume"], self.grid, self.model.algebra)}


class Projected:
    """The map around one point. It is linear. `image` is the 2D model's point."""

    def __init__(self, joint: Joint, point: Blocks) -> None:
        self.joint, self._point, self._algebra = joint, point, joint.model.algebra
        self.image = self.tangent(point)
        self.image["object"] = self._typical_tile()

    def tangent(self, u: Blocks) -> Blocks:
        band = self.joint.projected(u)["projections"]
        return _without(u, *_OWN) | {
            "logarithms": regroup(self._algebra.comm, band, split=0, join=-1),
            "exposures": np.repeat(u["exposures"], self.joint.model.views)[:, None],
        }

    def adjoint(self, g: Blocks) -> Blocks:
        """It takes the logarithms out of g, to free them."""
        band = regroup(self._algebra.comm, g.pop("logarithms"), split=-1, join=0)
        volume, views = adjoint_of(band, self.joint.grid, self._algebra), self.joint.model.views
        exposures = np.add.reduceat(g["exposures"][:, 0], np.cumsum(views) - views)
        return _without(g, *_IMAGE) | {"volume": volume, "exposures": exposures}

    def second_order_term(self, du: Blocks, g: Blocks) -> Blocks:
        return {}

    def _typical_tile(self) -> Any:
        """The first angle's, at the mean exposure, and so the same on any number of ranks."""
        algebra, grid = self._algebra, self.joint.grid
        exposure = algebra.comm.sum(np.array([self._point["exposures"].sum()]))[0] / len(grid.angles)
        first = algebra.comm.sum(self.image["logarithms"][0] * np.float32(algebra.comm.rank == 0))
        tile = algebra.kernels.empty(grid.tile, np.complex64)
        Tiling(grid.tile, grid.corner, self.joint.mix).exponential(first, exposure, tile)
        return tile

    def precondition(self, gradient: Blocks, inner: Expansion) -> Blocks:
        """The result is zero outside the disc that stays in the projections, and so the volume remains."""
        joint, inside = self.joint, self.joint.inside
        volume = joint.scale_volume(gradient["volume"] * inside)
        volume *= inside
        others = inner.precondition(_without(gradient, *_OWN))
        return joint.projected(others | {"volume": volume, "exposures": gradient["exposures"] / joint.counts})

    def point_of(self, image: Blocks) -> Blocks:
        return self._point | _without(image, *_IMAGE)


class _Frames(Composition):
    """The 2D model of a volume."""

    def expand(self, point: Blocks) -> CompositionExpansion:
        around = self.map.at(point)
        return FramesExpansion(self, around, self.inner.expand(around.image))

    def arrive(self, here: Any, direction: Any, length: float, point: Blocks) -> CompositionExpansion:
        here.inner.last_step = None  # Its projections make room for the new ones.
        around = self.map.at(point)
        return FramesExpansion(self, around, self.inner.arrive(here.inner, None, length, around.image))


class FramesExpansion(CompositionExpansion):
    inner: ModelExpansion

    def gradient(self) -> Blocks:
        return self.around.adjoint(self.gradient_by_angle())

    def under(self, problem: Sum, last_step: Blocks | None) -> SumExpansion:
        """As the main term of a problem that has other weights, without a pass over the frames."""
        main, around = cast(_Frames, problem.main), copy(cast(Projected, self.around))
        around.joint = cast(Joint, main.map)
        return SumExpansion(problem, FramesExpansion(main, around, self.inner), last_step)

    def gradient_by_angle(self) -> Blocks:
        """The 2D model's, whose `logarithms` are the projections of this rank's angles.

        They are not kept once they are back-projected. From then on this takes a pass over the frames.
        """
        found = self.inner.gradient()
        everything = np.ones(len(self.inner.frame_residuals), bool)
        return found if "logarithms" in found else self.inner.gradient_of(everything)


def _without(vector: Blocks, *names: str) -> Blocks:
    return {name: block for name, block in vector.items() if name not in names}
