"""Where the volume lies in each projection, and how much each of their rays counts."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bh_solvers.tomo.angles import angle_weights
from bh_solvers.tomo.projections import Projections

SMALL_TILT, LARGEST_PITCH = 10.0, 60.0  # degrees


class Tilt(NamedTuple):
    """How tilted the axis is, in degrees.

    roll: about the beam. If it is positive, the axis runs to higher columns down the rows.
    pitch: towards the beam. If it is positive, a point at the depth x sin(angle) + y cos(angle) is seen that
        much times sin(pitch) further down the rows.
    """

    roll: float = 0.0
    pitch: float = 0.0

    @property
    def is_steep(self) -> bool:
        """Whether this is laminography, and no longer a tomography whose axis leans a little."""
        return abs(self.pitch) > SMALL_TILT

    def axes(self, factors: np.ndarray | tuple[int, int] = (1, 1)) -> np.ndarray:
        """(2, 2): from voxels along and across the axis to (rows, columns), both binned by `factors`."""
        roll, pitch = np.radians(self)
        turn = np.array([[np.cos(roll), -np.sin(roll)], [np.sin(roll), np.cos(roll)]])
        return turn * [np.cos(pitch), 1] * factors / np.reshape(factors, (2, 1))

    def slope(self, factors: np.ndarray | tuple[int, int] = (1, 1)) -> float:
        """What is left once the images are read along `axes`: rows for each voxel of depth."""
        return math.tan(math.radians(self.pitch)) * factors[1] / factors[0]


UPRIGHT = Tilt()
_SAMPLING = 0.03  # pixels by which sampled edges move the axis, however steady the stage


@dataclass(frozen=True, eq=False)
class Alignment:
    """In projection i the volume's centre lies at `centre + shifts[i]`.

    These are (row, column) in pixels of the scan's own frame, in which a frame's first detector pixel
    (not its probe grid's) lies at its `Scan.positions`. For radiographs that is the detector itself.

    centre: the middle of the scanned rows, and the axis's column there.
    shifts: (angles, 2), the stage's jitter. No part of it could be explained by moving the volume.
    trusted: (angles,), False for a projection that contradicts the others and is left out.
    mismatch: the norm of what the volume does not explain, relative to the projections' variation.
    tilt_errors: the standard errors of roll and pitch, in degrees, where they were fitted.
    """

    centre: np.ndarray
    shifts: np.ndarray
    trusted: np.ndarray
    mismatch: float | None = None
    settled: bool = True
    tilt: Tilt = UPRIGHT
    tilt_errors: tuple[float, float] = (math.nan, math.nan)

    def standard_errors(self, degrees: np.ndarray) -> np.ndarray:
        """Of the axis's column, the roll and the pitch. The axis is the mean of the sample's path."""
        turn = np.radians(degrees[self.trusted])
        path = np.column_stack([np.ones(len(turn)), np.cos(turn), np.sin(turn)])
        variance = self.shifts[self.trusted, 1].var() * np.linalg.pinv(path.T @ path)[0, 0]
        return np.array([math.sqrt(variance + _SAMPLING**2), *self.tilt_errors])

    def centres_in(self, projections: Projections) -> np.ndarray:
        """The same points in the images of `projections`."""
        return self.centre + self.shifts - projections.origins

    def weights(self, projections: Projections) -> np.ndarray:
        """Of each view. They sum to π. In a half acquisition no view stands in for its opposite."""
        weights, angles = np.zeros(len(self.trusted)), projections.angles_deg[self.trusted]
        weights[self.trusted] = angle_weights(angles if projections.edge_axis is None else angles / 2)
        return weights

    def shares(self, projections: Projections) -> np.ndarray:
        """The weights for a least-squares fit, in which no view stands in for a missing wedge.

        About a steep axis, opposite views see different rays, and share a whole turn.
        """
        shares, angles = np.zeros(len(self.trusted)), projections.angles_deg[self.trusted]
        is_whole = projections.edge_axis is not None or self.tilt.is_steep
        shares[self.trusted] = angle_weights(angles / 2 if is_whole else angles, bridged=False)
        return shares


def about_axis(projections: Projections, column: float, tilt: Tilt = UPRIGHT) -> Alignment:
    """No shifts, and an axis that is known."""
    count, row = len(projections.angles_deg), projections.middle[0]
    return Alignment(np.array([row, column]), np.zeros((count, 2)), np.ones(count, bool), tilt=tilt)


def sinusoids(angles_deg: np.ndarray) -> np.ndarray:
    """(angles, 3): any point's column is a sum of these, and the first one's factor is the axis."""
    angles = np.radians(angles_deg)
    return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)


def least_jitter(
    projections: Projections, centres: np.ndarray, now: Alignment, *, keep_row: bool = False
) -> Alignment:
    """Of all the places for the volume that fit these centres, take the one with the least jitter.

    keep_row: it stays where it is along the axis, and does not move to the middle of the field.
    """
    (rows, columns), trusted = (centres + projections.origins).T, now.trusted
    path = sinusoids(projections.angles_deg)
    axis, x, y = fit = np.linalg.lstsq(path[trusted], columns[trusted], rcond=None)[0]
    # About a tilted axis, the point that becomes the volume's centre also rises and falls.
    pitch = math.radians(now.tilt.pitch)
    # A point at (y, x) lies x cos − y sin across the axis, and sin(pitch) (x sin + y cos) along it.
    across, along = np.array([[1.0, 0], [0, 1]]), math.sin(pitch) * np.array([[0.0, -1], [1, 0]])
    down, right = (a * along + b * across for a, b in Tilt(now.tilt.roll).axes())
    rows = rows - path[:, 1:] @ down @ np.linalg.solve(right, [x, y])
    row = rows[trusted].mean()
    shifts = np.stack([rows - row, columns - path @ fit], axis=1) * trusted[:, None]
    centre = np.array([row if keep_row else projections.middle[0], axis])
    return Alignment(centre, shifts, trusted, tilt=now.tilt)


def sample_radius(projections: Projections, alignment: Alignment) -> float | None:
    """How far the sample reaches from the axis, or None if it leaves the field."""
    known = projections.in_air & alignment.trusted
    if known.sum() < 0.9 * alignment.trusted.sum():
        return None
    reach = abs(projections.extents - alignment.centres_in(projections)[:, 1:])[known].max(axis=1)
    return float(np.percentile(reach, 90))


def sinogram_width(projections: Projections, alignment: Alignment) -> tuple[int, float]:
    """A width about the axis that holds all of the field, and the length over which its edges fade.

    A sample that leaves the field is continued smoothly, which spares the slices a bright rim.
    """
    columns = projections.channels[0].shape[2]
    axis = np.median(alignment.centres_in(projections)[:, 1]).clip(0, columns - 1)
    fade = 4.0 if sample_radius(projections, alignment) else columns / 4
    return 2 * int(max(axis, columns - 1 - axis) + fade + 1), fade


def ray_weights(projections: Projections, alignment: Alignment, width: int, pitch: int = 1) -> np.ndarray:
    """(width,) for columns `pitch` pixels apart about the axis: 1 where a view and its opposite both see a
    ray, 2 where the view alone does, and 0 where it does not. They change smoothly, as the ramp filter
    would turn a step into a ring."""
    if projections.edge_axis is None:
        return np.ones(width, np.float32)
    _, rows, columns = projections.channels[0].shape
    axes = alignment.centres_in(projections)[alignment.trusted, 1]
    side = 1 if axes.mean() > (columns - 1) / 2 else -1
    lean = abs(math.sin(math.radians(alignment.tilt.roll))) * rows / 2
    overlap = max(np.percentile(columns - 1 - axes if side > 0 else axes, 5) - lean, pitch)
    depth = overlap - side * pitch * (np.arange(width) - (width - 1) / 2)
    seen = np.sin(np.pi / 2 * (depth / min(2 * overlap, columns / 4)).clip(0, 1)) ** 2
    return (2 * seen / (seen + seen[::-1])).astype(np.float32)
