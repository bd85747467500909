"""A Gauss-Newton step of the axis's roll and pitch."""

from dataclasses import replace

import numpy as np

from bh_solvers.fit.volume.pose.coarse import Coarse, Move
from bh_solvers.model.objects.volume.projection import Projection
from bh_solvers.tomo.geometry import Tilt

_NUDGE = 0.1  # voxels at the projections' edge, for a central difference


def tilt_slopes(coarse: Coarse) -> np.ndarray:
    """(2, *projections), their derivatives by a degree of roll and of pitch."""
    grid, slopes = coarse.grid, []
    for nudge in np.eye(2) * np.degrees(2 * _NUDGE / max(grid.height, grid.columns)):
        more, less = (
            Projection(replace(grid, tilt=Tilt(*(grid.tilt + each)))).forward(coarse.volume)
            for each in (nudge, -nudge)
        )
        slopes.append((more - less) / np.float32(2 * nudge.max()))
    return np.array(slopes)


def tilt_step(coarse: Coarse) -> tuple[Move, np.ndarray]:
    """Also the standard errors, from how the views' shares of the gradient scatter."""
    slopes = tilt_slopes(coarse)
    volumes = np.array([coarse.volume_for(coarse.curvature(slope)) for slope in slopes])
    slopes += [*map(coarse.projection.forward, volumes)]
    weighted = np.array([*map(coarse.curvature, slopes)])
    inverse = np.linalg.pinv(np.einsum("iaxcz,jaxcz->ij", slopes, weighted, dtype=float))
    gradient = np.einsum("iaxcz,axcz->i", slopes, coarse.unexplained, dtype=float)
    step = -inverse @ gradient
    change, volume, pull = (np.tensordot(step.astype("f"), each, 1) for each in (slopes, volumes, weighted))
    shares = np.einsum("iaxcz,axcz->ai", slopes, coarse.unexplained + pull, dtype=float) @ inverse
    distance = np.radians(np.hypot(*step)) * np.hypot(coarse.grid.height, coarse.grid.columns) / 12**0.5
    return coarse.move(step, volume, change, distance), np.linalg.norm(shares, axis=0)
