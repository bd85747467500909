"""Where the volume, its projections and the frames lie with respect to one another.

    volume        (size, size, channels, rows), the projector's layout. A rank holds a slab of the rows.
    projections   (angles, columns, channels, rows), with the axis in the middle column
    mosaic        (angles · tile rows, tile columns), the model's object: a tile for each of a rank's angles

A projection has the same place in every tile: the axis's offset and the jitter are in the positions.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from bh_solvers.model.layout import EDGE
from bh_solvers.parallel.communicator import Communicator, share
from bh_solvers.tomo.geometry import UPRIGHT, Tilt

_ROOM = 6  # pixels by which the outermost positions may still move outwards
_MARGIN = 2  # rows beside the lit ones, whose fringes still reach the detector
_LIT = 0.02  # of the best-lit row


@dataclass(frozen=True, eq=False)
class Grid:
    """angles: in radians. tile: (rows, columns). corner: a projection's first pixel in its tile."""

    angles: np.ndarray
    size: int
    rows: int
    tile: tuple[int, int]
    corner: tuple[int, int]
    tilt: Tilt = UPRIGHT

    @property
    def columns(self) -> int:
        return _columns(self.size, self.rows, self.tilt)

    @property
    def centre(self) -> np.ndarray:
        """The volume's centre in a tile."""
        return self.corner + (np.array([self.rows, self.columns]) - 1) / 2

    def slab(self, comm: Communicator) -> range:
        return range(self.rows)[share(self.rows, comm.rank, comm.size)]

    def own_angles(self, comm: Communicator) -> range:
        return range(len(self.angles))[share(len(self.angles), comm.rank, comm.size)]


def _columns(size: int, rows: int, tilt: Tilt) -> int:
    """Of a projection, which leans with the roll."""
    return size + 2 + 2 * math.ceil(rows / 2 * abs(math.sin(math.radians(tilt.roll))))


def grid_for(
    angles: np.ndarray, size: int, rows: int, windows: np.ndarray, beam: np.ndarray, tilt: Tilt = UPRIGHT
) -> Grid:
    """A grid that holds the middle `rows` and every row that the frames see.

    windows: (frames, 2), the first pixel of each frame's probe, from the volume's centre.
    beam: (h, w), the intensity on the probe's grid that reaches the detector.
    """
    first, light = exposure(windows, beam, 0)
    lit = first + np.flatnonzero(light > _LIT * light.max())
    rows += 2 * max(0, math.ceil(abs(lit).max() + _MARGIN - rows / 2))
    # Quick to transform, and if it can be in whole cache lines, of which the projector takes one at a time.
    rows = min(range(rows, rows + 10, 2), key=lambda n: (next_fast_len(n) != n, n % 8 != 0))
    half = (np.array([rows, _columns(size, rows, tilt)]) - 1) / 2
    before = np.ceil(np.maximum(EDGE + _ROOM - windows.min(0) - half, 0)).astype(int)
    after = np.ceil(np.maximum(windows.max(0) + beam.shape + EDGE + _ROOM, half + 1) + half).astype(int)
    (height, width), (top, left) = (before + after).tolist(), before.tolist()
    return Grid(angles, size, rows, (height, width), (top, left), tilt)


def exposure(windows: np.ndarray, beam: np.ndarray, axis: int) -> tuple[int, np.ndarray]:
    """Each row's or column's share of all frames' light, and where the first of them lies."""
    corners = np.rint(windows[:, axis]).astype(int)
    light = np.convolve(np.bincount(corners - corners.min()), beam.sum(1 - axis, dtype=float))
    return int(corners.min()), light / light.sum()
