"""The level of δ, which the frames hardly fix.

The slow part of the projections that all frames see alike could as well be the probe's. Only what differs
between the positions resists a change of the level, and so does a flat. The penalty pulls against them.
"""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from bh_solvers.fit.volume.setup import JointSetup
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.terms.total_variation import TotalVariation
from bh_solvers.optimize import Sum
from bh_solvers.parallel.devices import beside, on_host
from bh_solvers.tomo.fbp import disc

_BLUR = 0.1  # of the slices' side: what is left has the level, and no edge
_WINDOWS = 64  # frames from which the mean view is taken


def level_doubt(setup: JointSetup, problem: Sum, here: Any, noise: float) -> float:
    """By what share the penalty and the noise can move the blurred volume. Every rank must call it.

    It is how far the penalty pulls against the data's curvature, plus one standard deviation.
    """
    direction = _with_probe(setup, problem, here.point)
    curvature, pull = here.inner.hessian(direction, direction), 0.0
    for term in problem.others:
        if isinstance(term, TotalVariation):
            pull += problem.dot(term.expand(here.point).gradient(), direction)
        else:
            curvature += term.expand(here.point).hessian(direction, direction)
    return (abs(pull) + noise * math.sqrt(2 * curvature)) / curvature if curvature > 0 else math.inf


def _with_probe(setup: JointSetup, problem: Any, point: Blocks) -> Blocks:
    """The blurred δ as a direction, with the probe taking back the phase that the mean frame gains by it."""
    grid, slow = setup.grid, np.zeros(point["volume"].shape, np.float32)
    lag = ndimage.gaussian_filter(
        on_host(point["volume"][:, :, 0]), _BLUR * grid.size, mode="constant", axes=(0, 1)
    )
    slow[:, :, 0] = lag * disc(grid.size)[..., None]
    direction = problem.main.map.projected({"volume": beside(point["volume"], slow)})
    direction["exposures"] = np.zeros_like(point["exposures"])
    if not setup.flat.settings.refine_probe:
        return direction
    mean = np.concatenate(
        setup.comm.gather(on_host(direction["projections"][:, :, 0].mean(axis=0))), axis=1
    ).T
    corners = setup.placement.from_centre + setup.origin - grid.corner
    chosen = np.random.default_rng(0).permutation(len(corners))[:_WINDOWS]
    seen = np.zeros(point["probe"].shape[-2:], np.float32)
    for corner in np.rint(corners[chosen]).astype(int):
        rows, columns = (first + np.arange(n) for first, n in zip(corner, seen.shape, strict=True))
        seen += mean.take(rows, 0, mode="clip").take(columns, 1, mode="clip") / len(chosen)
    return direction | {"probe": point["probe"] * beside(point["probe"], 1j * seen)}
