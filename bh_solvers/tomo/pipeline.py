"""The one way from projections to a volume: align them, choose the grid, doubt, and make the slices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.quantities import listed
from bh_solvers.tomo.alignment import align, with_mismatch
from bh_solvers.tomo.angles import missing_wedge
from bh_solvers.tomo.blocks import Piece, pieces_of
from bh_solvers.tomo.geometry import Alignment, Tilt, about_axis, sample_radius
from bh_solvers.tomo.projections import Projections
from bh_solvers.tomo.rotation_check import wrong_pitch, wrong_rotation
from bh_solvers.tomo.slab_alignment import align_pitched
from bh_solvers.tomo.volume import doubts, flat_slabs, on_whole_pixels, reconstruct_slabs, volume_shape
from bh_solvers.tomo.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Tomogram:
    """Aligned projections, and the (rows, size) of the volume that is asked of them.

    fault: how the sample has turned otherwise than stated, or "".
    thickness: of laminography's flat sample, in voxels. A pillar has 0. Every rank must make the same calls.
    """

    projections: Projections
    alignment: Alignment
    shape: tuple[int, int]
    space: Workspace
    fault: str = ""
    thickness: int = 0

    @classmethod
    def of(
        cls, projections: Projections, space: Workspace, *,
        axis: float | None = None, rows: int | None = None, size: int | None = None,
        roll: float | None = None, pitch: float | None = None,
    ) -> "Tomogram":  # fmt: skip
        """axis: its column, if it is known and the projections need no alignment. roll, pitch: see `Tilt`."""
        tilt = Tilt(roll or 0.0, pitch or 0.0)
        if axis is not None:
            _check_axis(projections, axis)
        if tilt.is_steep:
            fault = wrong_pitch(projections, tilt.pitch)
            alignment, thickness = align_pitched(projections, space, tilt, rows, axis, is_rough=bool(fault))
            usual = volume_shape(projections, alignment, thickness)
            return cls(projections, alignment, (rows or usual[0], size or usual[1]), space, fault, thickness)
        if fault := wrong_rotation(projections):  # A tilt would be fitted to it.
            roll, pitch = tilt
        if axis is None:
            alignment = align(projections, space, roll, pitch)
        else:
            alignment = with_mismatch(projections, about_axis(projections, axis, tilt), space)
        usual = volume_shape(projections, alignment)
        shape = rows or usual[0], size or usual[1]
        return cls(projections, on_whole_pixels(alignment, shape[0]), shape, space, fault)

    @property
    def usual_shape(self) -> tuple[int, int]:
        return volume_shape(self.projections, self.alignment, self.thickness)

    @property
    def in_air(self) -> bool:
        """Whether the whole sample is seen, with air around it."""
        return sample_radius(self.projections, self.alignment) is not None

    @property
    def is_levelled(self) -> bool:
        """Whether the projections' offsets are known: from the air, or from the flats of radiographs."""
        return self.in_air or (self.projections.radiographs and not self.thickness)

    @property
    def wedge(self) -> float:
        """The degrees that no view covers, or 0."""
        angles = self.projections.angles_deg[self.alignment.trusted]
        return missing_wedge(angles, steep=self.alignment.tilt.is_steep)

    def pieces(self) -> list[Piece]:
        """For a least-squares solve."""
        return pieces_of(self.projections, self.alignment, self.shape, self.thickness, self.space)

    def warnings(self, names: Sequence[str]) -> list[str]:
        """names: of all the input's angles."""
        if self.fault:  # All other doubts follow from it, and would name wrong causes.
            return [*self.projections.warnings, self.fault]
        found = doubts(self.projections, self.alignment, self.shape[0])
        if self.thickness * self.alignment.tilt.axes()[0, 0] > self.projections.channels[0].shape[1]:
            found.append(
                f"a slab of {self.thickness} voxels is thicker than the field is high, so the slices are "
                "poorly determined: if the sample is thinner, give its thickness as --rows"
            )
        if odd := [names[index] for index in self.projections.indices[~self.alignment.trusted]]:
            found.append(f"left out, for contradicting the other projections: {listed(odd)}")
        return found

    def slabs(self, engine: str, window: str) -> Iterator[tuple[int, int, np.ndarray]]:
        """By filtered back-projection. See `reconstruct_slabs`."""
        if self.thickness:
            return flat_slabs(self.projections, self.alignment, self.shape, self.space, window)
        return reconstruct_slabs(
            self.projections, self.alignment, self.shape, self.space, engine=engine, window=window
        )


def _check_axis(projections: Projections, axis: float) -> None:
    first = projections.origins[:, 1].mean()
    last = first + projections.channels[0].shape[2] - 1
    if not first <= axis <= last:
        raise InputError(f"--axis {axis:g} is outside the field, whose columns are {first:.0f} to {last:.0f}")
