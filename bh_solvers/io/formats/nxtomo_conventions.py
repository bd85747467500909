"""What an NXtomo entry's version says of its axes, flips and pixel. The facts are from ESRF's tomoscan."""

import math
import re
from dataclasses import dataclass

import h5py
import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.hdf5 import Source
from bh_solvers.io.hdf5_values import as_text, read_all, read_numbers, scale_of
from bh_solvers.io.recording import Orientation
from bh_solvers.quantities import format_length

SAME_PIXEL = 0.01
"""Writers round the lengths that two pixels follow from to three digits."""


@dataclass(frozen=True)
class Conventions:
    """axes: the letters of the vertical axis, the horizontal one, and the one along the beam.
    pixel_is_samples: whether the detector's group holds the pixel on the sample, as it did before 1.5.
    """

    axes: str
    pixel_is_samples: bool

    @classmethod
    def of(cls, source: Source, entry: str) -> "Conventions":
        """An entry without a version is not from ESRF's library, and follows the standard."""
        attrs = source.get(entry).attrs
        stated = re.match(r"[0-9]+(\.[0-9]+)?", as_text(attrs.get("version")))
        version = round(float(stated[0]), 3) if stated else math.inf
        system = as_text(attrs.get("NeXus_Coordinate_System")) or ("ESRF" if version < 2 else "McStas")
        if system not in ("ESRF", "McStas"):
            raise InputError(f"{source.path} has axes of the unknown system {system!r:.40}")
        return cls("zyx" if system == "ESRF" else "yxz", version < 1.5)

    def orientation(self, source: Source, detector: str) -> tuple[Orientation, tuple[str, ...]]:
        """How to undo the flips that the detector declares, and notes. A half turn about an axis is one."""
        rows, columns = (_is_true(source.dataset(f"{detector}/{axis}_flipped")) for axis in "yx")
        notes = []
        for name in source.members(f"{detector}/transformations"):
            turn = source.dataset(f"{detector}/transformations/{name}")
            if turn is None or as_text(turn.attrs.get("transformation_type")) != "rotation" or not turn.size:
                continue
            degrees = read_numbers(turn).flat[0] * (scale_of(turn, "angle", 1.0) or 1.0) % 360
            vector = np.abs(np.ravel(turn.attrs.get("vector", ())))
            if abs(degrees - 180) < 0.01 and vector.shape == (3,) and np.count_nonzero(vector) == 1:
                about = self.axes.index("xyz"[vector.argmax()])
                rows, columns = rows ^ (about != 0), columns ^ (about != 1)
            elif min(degrees, 360 - degrees) >= 0.01:
                notes.append(f"The detector's turn by {degrees:g}° ({name}) is no flip, and was not applied.")
        if ways := " and ".join(["upside down"] * rows + ["from left to right"] * columns):
            notes.append(f"The frames were flipped {ways}, as the file declares.")
        return Orientation(reverse_rows=rows, reverse_columns=columns), tuple(notes)


def pixel_conflict(at_sample: float, pitch: float, magnification: float) -> str:
    """Empty if the stated pixel on the sample is what the detector's and the distances give."""
    if math.isclose(at_sample * magnification, pitch, rel_tol=SAME_PIXEL):
        return ""
    return (
        f"sample/x_pixel_size is {format_length(at_sample)}, but the detector's pixel over a magnification "
        f"of {magnification:.4g} is {format_length(pitch / magnification)}"
    )


def _is_true(dataset: h5py.Dataset | None) -> bool:
    return dataset is not None and as_text(read_all(dataset)).lower() in ("true", "1", "1.0")
