"""What a file says, before options and geometry turn it into a Scan. Every reader returns one."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bh_solvers.io.options import Unit
from bh_solvers.io.stacks import Selected, Stack


@dataclass(frozen=True)
class Orientation:
    """How to turn stored frames upright: first transpose, then reverse."""

    transpose: bool = False
    reverse_rows: bool = False
    reverse_columns: bool = False


@dataclass(frozen=True, eq=False)
class Positions:
    """(K, 2) as (row, column) of the probe's window on the object. The unit is None if nothing states it."""

    values: np.ndarray
    unit: Unit | None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    """Images are as stored; positions refer to upright frames. None is what the file does not say.

    detector_pixel_m: (height, width).
    object_pixel_m: for radiographs, or a far-field file that gives this in place of the detector's pixel.
    focus_distance_m: focus to sample.
    usual_unit: the format's custom for a table of positions that names no unit.
    bad, also_bad: the file's mask and the user's: one image, or one a frame, non-zero at bad pixels.
    frames_before_flats: for each flat, how many frames had been taken.
    angles: (K,) degrees, the rotation angle of each frame.
    frame_names: their files' names, if each has its own.
    entries: the names of all scans in the file, if it has several; this is the first or the chosen one.
    warnings: reasons to doubt radiographs.
    files: every file that was or will be read.
    """

    format: str
    frames: Stack
    positions: Positions | None = None
    usual_unit: Unit | None = None
    energy_kev: float | None = None
    distance_m: float | None = None
    detector_pixel_m: tuple[float, float] | None = None
    object_pixel_m: float | None = None
    focus_distance_m: float | None = None
    far_field: bool | None = None
    orientation: Orientation = Orientation()
    bad: Stack | None = None
    also_bad: Stack | None = None
    dark: Stack | None = None
    flat: Stack | None = None
    frames_before_flats: np.ndarray | None = None
    probe: np.ndarray | None = None
    angles: np.ndarray | None = None
    frame_names: tuple[str, ...] = ()
    entries: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()


def stored_probe(array: np.ndarray) -> np.ndarray | None:
    """(modes, h, w). Axes before the modes are a host's angles or eigenprobes: the first is the main one."""
    if array.ndim < 2 or array.size == 0:
        return None
    return array[(0,) * (array.ndim - 3)].reshape(-1, *array.shape[-2:])


def pixel_pair(height: float | None, width: float | None) -> tuple[float, float] | None:
    """A file that gives one side of the pixel has square pixels."""
    either = height or width
    return (height or either, width or either) if either else None


def select(recording: Recording, frames: np.ndarray) -> Recording:
    """Some of the frames. Positions for fewer than all frames are those of every angle."""
    count, positions = len(recording.frames), recording.positions
    if positions is not None and len(positions.values) == count:
        positions = replace(positions, values=positions.values[frames])

    def masks(bad: Stack | None) -> Stack | None:
        return Selected(bad, frames) if bad and len(bad) == count > 1 else bad

    return replace(
        recording,
        frames=Selected(recording.frames, frames),
        positions=positions,
        bad=masks(recording.bad),
        also_bad=masks(recording.also_bad),
        angles=None,
    )
