"""Where the volume, its projections and the frames lie with respect to one another.

    volume        (size, size, channels, rows), the projector's layout. A rank holds a slab of the rows.
    projections   (angles, columns, channels, height), centred on the volume. A rank holds a band of the rows.
    tile          (rows, columns), the 2D model's object at one angle

A pillar has a row for each of a projection's, and goes on above and below them. A flat sample has only the
rows of its thickness, and is as wide as the rays need.
A projection has the same place in every tile: the axis's offset and the jitter are in the positions.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from bh_solvers.model.layout import EDGE
from bh_solvers.model.objects.volume.warp import Warp
from bh_solvers.parallel.communicator import Communicator, share
from bh_solvers.tomo.geometry import UPRIGHT, Tilt

_ROOM = 6  # pixels by which the outermost positions may still move outwards
_MARGIN = 2  # rows beside the lit ones, whose fringes still reach the detector
_LIT = 0.02  # of the best-lit row


@dataclass(frozen=True, eq=False)
class Grid:
    """angles: in radians. tile: (rows, columns). corner: a projection's first pixel in its tile.

    image: a projection's (height, columns), by default those of a pillar.
    """

    angles: np.ndarray
    size: int
    rows: int
    tile: tuple[int, int]
    corner: tuple[int, int]
    tilt: Tilt = UPRIGHT
    image: tuple[int, int] | None = None
    is_flat: bool = False
    warp: Warp | None = None

    @property
    def height(self) -> int:
        return self.image[0] if self.image else self.rows

    @property
    def columns(self) -> int:
        return self.image[1] if self.image else _columns(self.size, self.rows, self.tilt)

    @property
    def centre(self) -> np.ndarray:
        """The volume's centre in a tile."""
        return self.corner + (np.array([self.height, self.columns]) - 1) / 2

    def slab(self, comm: Communicator) -> range:
        return range(self.rows)[share(self.rows, comm.rank, comm.size)]

    def band(self, comm: Communicator) -> range:
        return range(self.height)[share(self.height, comm.rank, comm.size)]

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
    rows += 2 * max(0, math.ceil(_lit_reach(windows, beam, 0) + _MARGIN - rows / 2))
    # Quick to transform, and if it can be in whole cache lines, of which the projector takes one at a time.
    rows = min(range(rows, rows + 10, 2), key=lambda n: (next_fast_len(n) != n, n % 8 != 0))
    image = rows, _columns(size, rows, tilt)
    return Grid(angles, size, rows, *_tile(image, windows, beam), tilt)


def flat_grid(
    angles: np.ndarray, size: int, rows: int, windows: np.ndarray, beam: np.ndarray, tilt: Tilt, fringes: int
) -> Grid:
    """For a flat sample, whose projections fill all that the frames see.

    fringes: further pixels on each side, whose light still reaches the frames. See `grid_for` for the rest.
    """
    rows += 2 * _MARGIN  # for what stands out of the thickness that was found
    height, columns = (
        2 * math.ceil(_lit_reach(windows, beam, axis) + max(fringes, _MARGIN)) for axis in (0, 1)
    )
    return Grid(angles, size, rows, *_tile((height, columns), windows, beam), tilt, (height, columns), True)


def flat_size(field: tuple[float, float], rows: int, tilt: Tilt) -> int:
    """The side of slices that hold every ray of a field of (height, columns) about the volume's centre."""
    roll, pitch = np.abs(np.radians(tilt))
    along, across = np.array([[np.cos(roll), np.sin(roll)], [np.sin(roll), np.cos(roll)]]) @ field
    return 2 * math.ceil(math.hypot((along + rows * np.cos(pitch)) / np.sin(pitch), across) / 2)


def _lit_reach(windows: np.ndarray, beam: np.ndarray, axis: int) -> int:
    """How far from the volume's centre the frames see."""
    first, light = exposure(windows, beam, axis)
    return int(abs(first + np.flatnonzero(light > _LIT * light.max())).max())


def _tile(
    image: tuple[int, int], windows: np.ndarray, beam: np.ndarray
) -> tuple[tuple[int, int], tuple[int, int]]:
    """Its shape, and the projection's corner in it."""
    half = (np.array(image) - 1) / 2
    before = np.ceil(np.maximum(EDGE + _ROOM - windows.min(0) - half, 0)).astype(int)
    after = np.ceil(np.maximum(windows.max(0) + beam.shape + EDGE + _ROOM, half + 1) + half).astype(int)
    (height, width), (top, left) = (before + after).tolist(), before.tolist()
    return (height, width), (top, left)


def exposure(windows: np.ndarray, beam: np.ndarray, axis: int) -> tuple[int, np.ndarray]:
    """Each row's or column's share of all frames' light, and where the first of them lies."""
    corners = np.rint(windows[:, axis]).astype(int)
    light = np.convolve(np.bincount(corners - corners.min()), beam.sum(1 - axis, dtype=float))
    return int(corners.min()), light / light.sum()
