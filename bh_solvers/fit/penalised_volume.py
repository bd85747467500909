"""A volume from aligned projections by least squares, with the penalty and the solver of a joint fit."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from bh_solvers.kernels import cpu
from bh_solvers.model.blocks import Algebra
from bh_solvers.model.terms.positivity import Positivity
from bh_solvers.model.terms.total_variation import Penalty, TotalVariation
from bh_solvers.optimize import Problem, State, Sum, steps
from bh_solvers.parallel.threads import Team
from bh_solvers.tomo.blocks import Piece, within_outlines
from bh_solvers.tomo.consistency import pixel_noise
from bh_solvers.tomo.fbp import disc
from bh_solvers.tomo.least_squares import Misfit, WeightedRays
from bh_solvers.tomo.pipeline import Tomogram
from bh_solvers.tomo.slab import Binned

_MOST_ITERATIONS = 100
_SETTLED, _RECENT = 0.0004, 5  # a step's share of the volume, and the iterations over which it is averaged
_WEIGHT = 0.5  # of the noise's pull on a voxel
_LEAST_NOISE = 0.02  # of the volume's rms: what sampling and slow errors leave in the brightest data
_EPSILON = 0.3  # of that noise, as in a joint fit
_STIFFNESS = 1.0  # against negative values. It is the data's own curvature, so it does not slow the solve.


@dataclass(frozen=True)
class Constraints:
    """What the solve holds the volume to.

    smoothing: the penalty's weight relative to what suits the noise. iterations: or None, until it settles.
    positive: whether δ or the attenuation is held at zero or above; None, if the sample stands in air.
    support: the radius in voxels beyond which the volume is zero; "auto", the sample's outlines; or "none".
    """

    smoothing: float = 1.0
    iterations: int | None = None
    positive: bool | None = None
    support: float | str = "auto"


@dataclass(eq=False)
class PenalisedVolume:
    """Every rank must make the same calls. `slabs` adds to `counts` each block's iterations."""

    tomogram: Tomogram
    constraints: Constraints
    counts: list[int] = field(default_factory=list)

    @property
    def is_positive(self) -> bool:
        wanted = self.constraints.positive
        return self.tomogram.in_air if wanted is None else wanted and self.tomogram.is_levelled

    @property
    def has_outlines(self) -> bool:
        return self.constraints.support == "auto" and self.tomogram.in_air

    def slabs(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """As `Tomogram.slabs`."""
        tomogram, space, pieces = self.tomogram, self.tomogram.space, self.tomogram.pieces()
        projections, block = tomogram.projections, pieces[0].block
        space.require(block.bytes(len(projections.angles_deg), space))
        support, algebra = (
            self._support(block.size),
            Algebra(cpu, Team(space.threads), space.comm, {"volume"}),
        )
        most, solves = (
            self.constraints.iterations or _MOST_ITERATIONS,
            len(pieces) * len(projections.channels),
        )
        for channel, stack in enumerate(projections.channels):
            level, noise = Binned(projections, stack, 1, space), pixel_noise(stack)
            is_positive = self.is_positive and channel == 0  # β is mostly noise, which this would lift.
            for piece in pieces:
                rays = level.rays(tomogram.alignment, piece.block, levelled=tomogram.is_levelled)
                misfit = Misfit(rays, rays.weighted(rays.images_of(stack)), support, space.comm)
                terms = (
                    self._penalties(misfit, rays, noise, algebra)
                    + [Positivity(_STIFFNESS, algebra)] * is_positive
                )
                volume = self._solved(misfit, terms, piece, most, solves)
                yield (
                    channel,
                    *piece.slices(volume.clip(0) if is_positive else volume, tomogram.shape[1], space),
                )

    def _support(self, size: int) -> np.ndarray:
        if self.has_outlines:
            return within_outlines(self.tomogram.projections, self.tomogram.alignment, size)
        if isinstance(radius := self.constraints.support, str):
            return disc(size)
        offsets = np.arange(size) - (size - 1) / 2
        return np.hypot(offsets[:, None], offsets) <= min(radius, size / 2)

    def _penalties(self, misfit: Misfit, rays: WeightedRays, noise: float, algebra: Algebra) -> list[Problem]:
        # The weighted images have about the volume's norm.
        voxels = np.count_nonzero(disc(rays.block.size)) * rays.block.rows
        usual = math.sqrt(misfit.product(misfit.target, misfit.target) / voxels)
        pull = math.hypot(noise * rays.noise_gain, _LEAST_NOISE * usual)
        penalty = Penalty(self.constraints.smoothing * _WEIGHT * pull, _EPSILON * pull)
        return [TotalVariation(penalty, algebra)] if penalty.weight else []

    def _solved(
        self, misfit: Misfit, terms: list[Problem], piece: Piece, most: int, solves: int
    ) -> np.ndarray:
        problem, space, moves = Sum(misfit, terms), self.tomogram.space, deque[float](maxlen=_RECENT)
        state = State(problem.expand(misfit.point(None, len(piece.block.own_rows(space.comm)))))
        for state in islice(steps(problem, state), most):  # noqa: B020
            if state.direction is None:  # It has stalled.
                break
            point, step = state.here.point, state.direction
            moves.append(abs(state.length) * math.sqrt(misfit.dot(step, step) / misfit.dot(point, point)))
            if self.constraints.iterations is None and np.mean(moves) < _SETTLED:
                break
            space.report("iterations", most * len(self.counts) + state.iteration - 1, most * solves)
        self.counts.append(state.iteration)
        space.report("iterations", most * len(self.counts), most * solves)
        return state.here.point["volume"]
