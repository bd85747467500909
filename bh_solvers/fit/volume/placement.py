"""Which frames a joint run fits, and where they lie on the volume."""

from dataclasses import dataclass, fields, replace

import numpy as np

from bh_solvers.tomo.first_guess import sinusoids
from bh_solvers.tomo.geometry import UPRIGHT, Alignment, Tilt


@dataclass(frozen=True, eq=False)
class Placement:
    """Frames are listed angle after angle. Positions are in the scans' own frame, as in `Alignment`.

    indices, degrees, frames: (angles,), each one's place among the inputs, its angle and its count of frames.
    centres: (angles, 2), where the volume's centre lies.
    positions: (frames, 2), of each frame's first detector pixel.
    shape: the (rows, size) to write. size: of the slices that are solved for, which hold the whole sample.
    thickness: of a flat sample, in rows. A pillar has 0, and is solved for in the rows that are lit.
    """

    indices: np.ndarray
    degrees: np.ndarray
    frames: np.ndarray
    centres: np.ndarray
    positions: np.ndarray
    shape: tuple[int, int]
    size: int
    tilt: Tilt = UPRIGHT
    tilt_errors: tuple[float, float] = Alignment.tilt_errors
    thickness: int = 0

    @property
    def from_centre(self) -> np.ndarray:
        """The positions, measured from the volume's centre."""
        return self.positions - np.repeat(self.centres, self.frames, axis=0)

    @property
    def detector_left(self) -> float:
        """As in `Projections`."""
        firsts, columns = np.cumsum(self.frames) - self.frames, self.positions[:, 1]
        return float(np.mean(np.minimum.reduceat(columns, firsts) + np.maximum.reduceat(columns, firsts)) / 2)

    def frames_of(self, angles: range) -> slice:
        return slice(int(self.frames[: angles.start].sum()), int(self.frames[: angles.stop].sum()))

    def moved_to(self, from_centre: np.ndarray) -> "Placement":
        """What an angle's frames have moved in common is taken for a move of the sample."""
        moves = per_angle(from_centre - self.from_centre, self.frames) / self.frames[:, None]
        centres = self.centres - moves
        return replace(self, centres=centres, positions=from_centre + np.repeat(centres, self.frames, axis=0))

    def centred(self) -> tuple["Placement", np.ndarray]:
        """The frames do not fix where the volume lies. Take the voxel that moves least with the angle as its
        centre, and return that voxel's (y, x) from the present one too."""
        path = sinusoids(self.degrees)
        _, along_cos, along_sin = np.rint(np.linalg.lstsq(path, self.centres[:, 1], rcond=None)[0])
        centres = self.centres - np.outer(path @ [0, along_cos, along_sin], [0, 1])
        roll, pitch = np.sin(np.radians(self.tilt))  # About a tilted axis that voxel also rises and falls.
        centres[:, 0] += path @ [
            0,
            along_cos * roll + along_sin * pitch,
            along_sin * roll - along_cos * pitch,
        ]
        return replace(self, centres=centres), np.array([along_sin, -along_cos])

    def alignment(self) -> Alignment:
        axis = np.linalg.lstsq(sinusoids(self.degrees), self.centres[:, 1], rcond=None)[0][0]
        centre = np.array([self.centres[:, 0].mean(), axis])
        trusted = np.ones(len(self.degrees), bool)
        return Alignment(centre, self.centres - centre, trusted, tilt=self.tilt, tilt_errors=self.tilt_errors)

    def arrays(self) -> dict[str, np.ndarray]:
        return {f"placement/{field.name}": np.asarray(getattr(self, field.name)) for field in fields(self)}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray]) -> "Placement":
        # Earlier releases had none.
        arrays = {"placement/tilt": np.zeros(2), "placement/tilt_errors": np.full(2, np.nan)} | arrays
        arrays = {"placement/thickness": np.array(0)} | arrays
        *tables, (rows, size), solved, tilt, errors, thickness = (
            arrays[f"placement/{field.name}"] for field in fields(Placement)
        )
        indices, degrees, frames, centres, positions = tables
        grid = (int(rows), int(size)), int(solved), Tilt(*tilt.tolist()), tuple(errors.tolist())
        return Placement(indices, degrees, frames, centres, positions, *grid, int(thickness))


def per_angle(values: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """The sums over each angle's frames."""
    return np.add.reduceat(values, np.cumsum(frames) - frames)
