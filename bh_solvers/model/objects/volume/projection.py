"""From a rank's slab of the volume to its band of the projections, and back, about any axis."""

from typing import Any

import numpy as np

from bh_solvers.kernels.device import namespace
from bh_solvers.kernels.projector import backproject, project
from bh_solvers.model.blocks import Algebra
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.parallel.communicator import Alone, Communicator
from bh_solvers.tomo.tilted_projector import TiltedProjector, Views


def projections_of(volume: Any, grid: Grid, algebra: Algebra) -> Any:
    """Every rank must call it."""
    return Projection(grid, algebra.comm, algebra.team.size).forward(volume)


def adjoint_of(projections: Any, grid: Grid, algebra: Algebra) -> Any:
    return Projection(grid, algebra.comm, algebra.team.size).adjoint(projections)


class Projection:
    """Of the volume as the grid's warp has it at each view's time."""

    def __init__(self, grid: Grid, comm: Communicator | None = None, threads: int = 1) -> None:
        self._grid, self._comm, self._threads = grid, comm or Alone(), threads

    def forward(self, volume: Any) -> Any:
        grid, xp = self._grid, namespace(volume)
        if grid.warp is None:
            return self.rigid(volume, grid.angles)
        out = xp.zeros((len(grid.angles), grid.columns, volume.shape[2], len(grid.band(self._comm))), "f")
        for time, views, shares in grid.warp.shares():
            found = self.rigid(grid.warp.applied(volume, time, self._comm, self._threads), grid.angles[views])
            found *= xp.asarray(shares)
            out[xp.asarray(views)] += found
        return out

    def adjoint(self, projections: Any) -> Any:
        grid, xp = self._grid, namespace(projections)
        if grid.warp is None:
            return self.rigid(projections, grid.angles, back=True)
        out = xp.zeros((grid.size, grid.size, projections.shape[2], len(grid.slab(self._comm))), "f")
        for time, views, shares in grid.warp.shares():
            found = self.rigid(
                projections[xp.asarray(views)] * xp.asarray(shares), grid.angles[views], back=True
            )
            out += grid.warp.applied(found, time, self._comm, self._threads, back=True)
        return out

    def rigid(self, array: Any, angles: np.ndarray, *, back: bool = False) -> Any:
        """Without the warp, at these angles."""
        grid = self._grid
        if any(grid.tilt) or grid.is_flat:
            projector = TiltedProjector(views_of(grid, angles), self._threads, self._comm)
            return projector.adjoint(array) if back else projector.forward(array)
        if back:
            return backproject(array, angles, (grid.size, grid.size), threads=self._threads)
        return project(array, angles, grid.columns, threads=self._threads)


def views_of(grid: Grid, angles: np.ndarray) -> Views:
    """The volume is zero outside its disc."""
    shapes = grid.size, grid.rows, grid.columns, grid.height
    return Views(angles, *shapes, grid.tilt, continued=not grid.is_flat, radius=grid.size / 2)
