"""Laminography's volume: the sample's thickness, its place along the axis, and how far the rays reach."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bh_solvers.analysis.surfaces import regions_above
from bh_solvers.tomo.fbp import disc, frequencies
from bh_solvers.tomo.geometry import Alignment, Tilt, sample_radius
from bh_solvers.tomo.least_squares import Block, WeightedRays
from bh_solvers.tomo.projections import Projections
from bh_solvers.tomo.stacks import Stack
from bh_solvers.tomo.workspace import Workspace

_FINE = 0.2  # cycles per pixel
_FAINT = 0.05  # of the detail's power in the richest slice, above that which leaks along the axis
_RIM = 0.04  # of an image, on each side: a 2D solution is dimly lit there, and blurring one is inexact
_MARGIN = 0.15  # of the thickness, on either face


@dataclass(frozen=True, eq=False)
class Binned:
    """The first channel, or another, with pixels and voxels `factor` times as large."""

    projections: Projections
    images: Stack
    factor: int
    space: Workspace

    def centres(self, now: Alignment) -> np.ndarray:
        return (now.centres_in(self.projections) + 0.5) / self.factor - 0.5

    def rays(
        self, now: Alignment, block: Block, *, levelled: bool = False, window: np.ndarray | None = None
    ) -> WeightedRays:
        angles, weights = np.radians(self.projections.angles_deg), now.shares(self.projections)
        geometry = angles, weights, self.centres(now), Tilt(now.tilt.roll).axes()
        rim = 0.0 if levelled else _RIM
        return WeightedRays(
            block, self.images, *geometry, self.space, levelled=levelled, window=window, rim=rim
        )

    def field(self, now: Alignment) -> tuple[int, int]:
        """The (height, width) about the volume's centre that hold the usual image."""
        centre, shape = np.median(self.centres(now), axis=0), np.array(self.images.shape[1:])
        height, width = 2 * np.ceil(np.maximum(centre + 0.5, shape - 0.5 - centre)).astype(int)
        return int(height), int(width)

    def block(self, now: Alignment, thickness: int) -> Block:
        """All rays that cross the cylinder which every view sees, and all that those rays cross."""
        (height, width), pitch = self.field(now), math.radians(now.tilt.pitch)
        sin, cos = abs(math.sin(pitch)), math.cos(pitch)
        if not thickness:  # A pillar in air.
            radius = sample_radius(self.projections, now) or 0
            size = 2 * math.ceil(radius / self.factor + 3)
            return Block(size, math.ceil((height + size * sin) / cos), size + 4, height, now.tilt.pitch)
        rows = math.ceil(thickness / self.factor)
        height = min(height, math.ceil(width * sin + rows * cos))
        size = 2 * math.ceil(math.hypot((height + rows * cos) / sin, width) / 2)
        return Block(size, rows, width, height, now.tilt.pitch, leaky=True)


def power_by_height(level: Binned, now: Alignment) -> np.ndarray:
    """The power of the fine detail that the views agree on, in the slices about the volume's centre.

    Coarser detail is drawn out far along the axis, since no view measures the cone of frequencies about it.
    """
    (height, width), comm = level.field(now), level.space.comm
    size = min(level.images.shape[2], width)
    block = Block(
        size,
        2 * math.ceil(height / math.cos(math.radians(now.tilt.pitch)) / 2),
        width,
        height,
        now.tilt.pitch,
    )
    f = frequencies(width) / _FINE
    rays = level.rays(now, block, window=f**2 * np.exp(-(f**2)))
    images, powers = rays.weighted(rays.images_of(level.images)), []
    # With random signs the views add up to nothing but their own streaks and noise.
    for signs in 1, np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(images), 1, 1, 1)):
        powers.append(np.mean(rays.adjoint(images * signs)[disc(size), 0] ** 2, axis=0, dtype=float))
    return np.concatenate(comm.gather(powers[0] - powers[1]))


def centred_on_slab(level: Binned, now: Alignment) -> tuple[Alignment, int]:
    """With the volume's centre in the sample's middle plane; and the thickness in voxels, with a margin."""
    power = power_by_height(level, now)
    # With few views, streaks cross in ghost layers, which are no stronger than the troughs beside them.
    found = regions_above(power, _FAINT * power.max(), max(-power.min(), _FAINT * power.max()))
    first, last = np.flatnonzero(found)[[0, -1]] if found.any() else (0, len(power) - 1)
    middle = level.factor * (first + last - (len(power) - 1)) / 2
    thickness = level.factor * ((last - first + 1) * (1 + 2 * _MARGIN) + 2)
    return replace(now, centre=now.centre + now.tilt.axes()[:, 0] * middle), 2 * math.ceil(thickness / 2)
