"""Sentences on what the views leave undetermined, however good they are."""

import math

from bh_solvers.tomo.pipeline import Tomogram


def undetermined(found: Tomogram) -> list[str]:
    """For a volume's notes. A missing wedge and missing air have warnings of their own."""
    if not (found.thickness or found.alignment.tilt.is_steep):
        return []
    pitch, notes = abs(found.alignment.tilt.pitch), []
    if found.thickness:
        (_, rows, columns), axis = (
            found.projections.channels[0].shape,
            found.alignment.centres_in(found.projections),
        )
        across = min(axis[:, 1].mean() + 0.5, columns - 0.5 - axis[:, 1].mean())
        along = (rows - found.thickness * math.cos(math.radians(pitch))) / 2 / math.sin(math.radians(pitch))
        notes.append(
            f"laminography of a flat sample, in a slab {found.thickness} voxels thick (--rows). Every view "
            f"sees it up to {max(min(across, along), 0):.0f} voxels from the axis, and fewer do further out. "
            "There is no air, so values are differences from the slab's mean"
        )
    return [
        *notes,
        f"no view measures the frequencies within {pitch:.0f}° of the axis: even layers are missing, and "
        "wide features are drawn out along the axis, with a rim of the opposite sign",
    ]
