"""When a joint fit refines the tilt and the warp, and what it keeps of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from bh_solvers.fit.volume.pose.coarse import Coarse, Move
from bh_solvers.fit.volume.pose.deformation import WarpSteps
from bh_solvers.fit.volume.pose.levels import coarse_model, followed, newton_length
from bh_solvers.fit.volume.pose.tilt import tilt_step
from bh_solvers.fit.volume.setup import JointSetup
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.model.objects.volume.warp import Warp
from bh_solvers.significance import is_significant
from bh_solvers.tomo.geometry import Tilt

T = TypeVar("T")

RIGID, SCALE, FIELD = range(3)
_SIDES = 50, 100  # pixels of a coarse projection: at first, and once the pose is within one of them
_FAR = 0.15
"""Voxels (rms). A shorter move blurs nothing: it starts no warp, and the volume may settle after it."""
_NEAR = 0.04  # voxels (rms), below which a move is not worth losing the conjugate direction
_PAUSE = 4  # iterations for the volume to settle
_FIRST, _CLEAN, _LAST = 1, 8, 40
"""Iterations: the first mends the start's gross faults. By the second it no longer hides a small move."""
_NEVER = -1
_CLEAR = 2
"""Times its error, for a field that was asked for. Hundreds of numbers do not all err that far by chance."""
_FEWEST = (
    12  # views: four for each number of the warp's course in time, so that their scatter gives its error
)


class PoseFit:
    """It replaces the set-up's grid as it goes. Every rank makes the same calls, and the first computes.

    deformation: whether the sample may change. saved: a checkpoint's `arrays`.
    model: RIGID, SCALE or FIELD. stretches: see `WarpSteps`. travel: from the first view to the last, as rms.
    """

    def __init__(
        self, setup: JointSetup, deformation: bool, saved: dict[str, np.ndarray] | None = None
    ) -> None:
        self._setup, grid = setup, setup.grid
        self._may_warp = len(grid.angles) >= _FEWEST
        self._due = [_FIRST if each else _NEVER for each in (grid.is_flat, deformation and self._may_warp)]
        self.model, self.travel, self._last = RIGID, 0.0, np.inf
        self.tilt_errors, self.stretches = setup.placement.tilt_errors, np.zeros((0, 2))
        if saved and "pose/due" in saved:
            self._due, self.stretches = saved["pose/due"].tolist(), saved["pose/stretches"]
            model, self.travel, self._last = saved["pose/numbers"].tolist()
            tilt, errors = saved["pose/tilt"].tolist()
            self.model, self.tilt_errors = int(model), tuple(errors)
            setup.grid = _posed(grid, tilt=Tilt(*tilt), warp=Warp.from_arrays(saved))

    def arrays(self) -> dict[str, np.ndarray]:
        grid = self._setup.grid
        return (grid.warp.arrays() if grid.warp else {}) | {
            "pose/due": np.array(self._due),
            "pose/numbers": np.array([self.model, self.travel, self._last]),
            "pose/tilt": np.array([grid.tilt, self.tilt_errors], float),
            "pose/stretches": self.stretches,
        }

    @property
    def is_settled(self) -> bool:
        return max(self._due) == _NEVER

    def refined(self, iteration: int, frames: Any, point: Blocks) -> Blocks | None:
        """The point for a new grid, or None if both stay. frames: their loss's expansion at the point."""
        which = next((i for i, due in enumerate(self._due) if _NEVER != due <= iteration), None)
        if which is None:
            return None
        setup, grid = self._setup, self._setup.grid
        side = _SIDES[self._last < max(grid.height, grid.columns) / _SIDES[0] / 4]
        coarse = self._coarse(frames, point, side, warped=bool(which))
        move, finish = (self._warp_move if which else self._tilt_move)(coarse)
        if move and move.distance > _NEAR:
            move = move.times(newton_length(setup, frames, coarse, move))
        self._last = distance = float(move.distance) if move else 0.0
        later = iteration + (1 if distance > _FAR else _PAUSE) if distance > _NEAR else _CLEAN
        self._due[which] = later if iteration < later <= _LAST else _NEVER
        if not move or distance <= _NEAR:
            return None
        finish(move)
        return followed(setup, point, coarse, move)

    def unfitted_change(self, frames: Any, point: Blocks) -> Move | None:
        """The first step of a warp, if it is significant. Nothing is changed."""
        if not self._may_warp:
            return None
        coarse = self._coarse(frames, point, _SIDES[0], warped=True)
        return self._on_first_rank(lambda: _warp_step(WarpSteps(coarse), RIGID, asked=False))[0]

    def _coarse(self, frames: Any, point: Blocks, side: int, *, warped: bool) -> Coarse:
        grid, indices = self._setup.grid, self._setup.placement.indices
        if warped and not grid.warp:
            times = (indices - indices.min()) / max(np.ptp(indices), 1)
            grid = _posed(grid, warp=Warp.still(grid.size, grid.rows, times))
        longest = max(grid.height, grid.columns)
        # Detail of under four voxels adds little, and costs eight times as much.
        factor = max(longest / side, min(longest / _SIDES[0], 2), 1)
        self._warp = grid.warp
        return coarse_model(self._setup, grid, point, frames.gradient_by_angle()["logarithms"], factor)

    def _tilt_move(self, coarse: Coarse) -> tuple[Move | None, Callable[[Move], None]]:
        move, errors = self._on_first_rank(partial(tilt_step, coarse))
        # A step that is too short to take still counts.
        self.tilt_errors = tuple(np.hypot(errors, move.numbers).tolist())

        def finish(move: Move) -> None:
            grid, self.tilt_errors = self._setup.grid, tuple(errors.tolist())
            self._setup.grid = _posed(grid, tilt=Tilt(*(grid.tilt + move.numbers).tolist()))

        return move, finish

    def _warp_move(self, coarse: Coarse) -> tuple[Move | None, Callable[[Move], None]]:
        steps, warp = WarpSteps(coarse), self._warp
        move, model = self._on_first_rank(partial(_warp_step, steps, self.model, asked=True))

        def finish(move: Move) -> None:
            assert warp
            found = warp.coefficients + coarse.factor * move.numbers
            way = np.tensordot(warp.course(1.0) - warp.course(0.0), found, 1)
            knots, stretches, self.travel = self._on_first_rank(
                lambda: (steps.knots_for(found), steps.stretches(found / coarse.factor), steps.distance(way))
            )
            self.model, self.stretches = model, stretches
            self._setup.grid = _posed(self._setup.grid, warp=replace(warp, coefficients=found, knots=knots))

        return move, finish

    def _on_first_rank(self, job: Callable[[], T]) -> T:
        comm = self._setup.comm
        found: Any = comm.gather(job() if comm.rank == 0 else None)
        return found[0]


def _posed(grid: Grid, **pose: Any) -> Grid:
    """The projections keep their shape."""
    return replace(grid, image=(grid.height, grid.columns), **pose)


def _warp_step(steps: WarpSteps, model: int, *, asked: bool) -> tuple[Move | None, int]:
    """A step of the present model, or, once that has little left to do, a significant one of a freer."""
    move = steps.step(field=model == FIELD) if model != RIGID else None
    if move and move.distance > _FAR:
        return move, model
    for freer in range(model + 1, FIELD + 1):
        tried = steps.step(field=freer == FIELD)
        if tried.distance > _FAR:
            error = steps.chance_step(tried, field=freer == FIELD).distance
            if is_significant(tried.distance, error) or (
                asked and freer == FIELD and tried.distance > _CLEAR * error
            ):
                return tried, freer
    return move, model
