"""From a rank's slab of the volume to its band of the projections, and back, about any axis."""

from typing import Any

from bh_solvers.kernels.projector import backproject, project
from bh_solvers.model.blocks import Algebra
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.tomo.tilted_projector import TiltedProjector, Views


def projections_of(volume: Any, grid: Grid, algebra: Algebra) -> Any:
    """Every rank must call it."""
    if any(grid.tilt):
        return TiltedProjector(views_of(grid), algebra.team.size, algebra.comm).forward(volume)
    return project(volume, grid.angles, grid.columns, threads=algebra.team.size)


def adjoint_of(projections: Any, grid: Grid, algebra: Algebra) -> Any:
    if any(grid.tilt):
        return TiltedProjector(views_of(grid), algebra.team.size, algebra.comm).adjoint(projections)
    return backproject(projections, grid.angles, (grid.size, grid.size), threads=algebra.team.size)


def views_of(grid: Grid) -> Views:
    """The volume is zero outside its disc."""
    shapes = grid.size, grid.rows, grid.columns, grid.height
    return Views(grid.angles, *shapes, grid.tilt, continued=not grid.is_flat, radius=grid.size / 2)
