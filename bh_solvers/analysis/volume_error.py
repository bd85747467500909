"""The expected error of a volume's δ. See docs/errors.md."""

import math
from typing import Any, NamedTuple

import numpy as np

_SLICES = 8
_EDGES = 0.2  # voxels (rms) by which sampling misplaces a sharp edge


class VolumeError(NamedTuple):
    """rms shares. delta: the whole error, in the L2 norm. level: of δ's scale. size: of the voxel's."""

    delta: float
    level: float
    size: float

    @classmethod
    def of(cls, delta: Any, noise: float, level: float, size: float) -> "VolumeError":
        """delta: (z, y, x), of which a few middle slices are read. noise: its part of the error."""
        rows, side = delta.shape[:2]
        sums, offsets = np.zeros(3), np.arange(side) - (side - 1) / 2
        for row in (np.linspace(0.25, 0.75, _SLICES) * (rows - 1)).astype(int).tolist() * (side > 1):
            plane = np.asarray(delta[row], float)
            down, across = np.gradient(plane)
            outwards = offsets[:, None] * down + offsets * across
            sums += (
                np.vdot(plane, plane),
                np.vdot(down, down) + np.vdot(across, across),
                np.vdot(outwards, outwards),
            )
        steepness, growth = np.sqrt(sums[1:] / (sums[0] or 1))
        # The frames show a sample's whole phase at its edge, so a misplaced edge changes the level too.
        level = math.hypot(level, 2 * _EDGES * steepness**2)
        return cls(math.hypot(noise, level, _EDGES * steepness, size * growth), level, size)

    @property
    def sentence(self) -> str:
        return (
            f"δ is off by about {self.delta:.1%} (rms), its level by {self.level:.1%} and the voxel's size "
            f"by {self.size:.2%}."
        )
