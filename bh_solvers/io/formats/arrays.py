"""NumPy's .npy (frames alone) and .npz (named arrays, Tike's among them)."""

from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.hdf5_values import as_number
from bh_solvers.io.numpy_files import StoredArray, open_arrays, pick
from bh_solvers.io.options import PIXELS, Options, Unit
from bh_solvers.io.recording import Positions, Recording, pixel_pair, stored_probe
from bh_solvers.io.stacks import Mapped, Stack
from bh_solvers.io.tables.columns import checked_angles, pairs_of
from bh_solvers.quantities import HC_KEV_M

_FRAMES = ("frames", "data", "patterns", "diffraction", "intensities", "ptychogram")
_POSITIONS: dict[str, Unit | None] = {
    "positions_m": 1.0,
    "positions_px": PIXELS,
    "scan": PIXELS,
    "positions": None,
}


def read(path: Path, options: Options) -> Recording:
    arrays = open_arrays(path)

    def first(*names: str) -> StoredArray | None:
        return next((arrays[name] for name in names if name in arrays), None)

    def number(*names: str) -> float | None:
        array = first(*names)
        return None if array is None else as_number(array.read(), array.name)

    def images(*names: str) -> Stack | None:
        array = first(*names)
        return None if array is None else array.images()

    stacks = [array for array in arrays.values() if len(array.shape) > 2 and array.dtype.kind in "iuf"]
    stored = pick(arrays, options.frames_path, path) if options.frames_path else first("", *_FRAMES)
    if stored is None and len(stacks) != 1:
        raise InputError(f"{path} holds {', '.join(arrays)}: say which are the frames with --frames-path")
    frames = (stored or stacks[0]).images()
    wavelength = number("wavelength_m", "wavelength")
    # These two are a Scan's own fields: the object's pixel, in a parallel beam or in the far field.
    pixel, far_field = number("pixel_size_m", "pixel_size", "pixel"), first("far_field")
    is_far = None if far_field is None else bool(far_field.read().any())
    object_pixel = number("pixel_size_m") if is_far else None
    angles, probe = first("angles", "theta"), first("probe")
    return Recording(
        format="NumPy",
        frames=frames,
        positions=None if options.positions else _positions(arrays, options, path),
        usual_unit=None if options.positions else PIXELS,
        energy_kev=number("energy_kev", "energy") or (HC_KEV_M / wavelength if wavelength else None),
        distance_m=number("distance_m", "distance"),
        detector_pixel_m=None if object_pixel else pixel_pair(pixel, pixel),
        object_pixel_m=object_pixel,
        focus_distance_m=number("focus_distance_m", "focus_distance"),
        far_field=is_far,
        bad=_bad(images("mask"), images("bad_pixels")),
        dark=images("dark", "darks"),
        flat=images("flat", "flats"),
        probe=None if probe is None else stored_probe(probe.read()),
        angles=None if angles is None else _per_frame(angles, len(frames)),
        files=(path,),
    )


def _positions(arrays: dict[str, StoredArray], options: Options, path: Path) -> Positions | None:
    names = (options.positions_path or "").split(",")
    if len(names) == 2:
        x, y = (pick(arrays, name.strip(), path).read().ravel() for name in names)
        if len(x) != len(y):
            raise InputError(f"{path}: {names[0]} has {len(x)} positions but {names[1]} has {len(y)}")
        return Positions(pairs_of(np.stack([y, x], axis=1), str(path)), None)
    name = options.positions_path or next((name for name in _POSITIONS if name in arrays), None)
    if name is None:
        return None
    array = pick(arrays, name, path)
    return Positions(pairs_of(array.read(), array.name), _POSITIONS.get(name))


def _bad(mask: Stack | None, bad_pixels: Stack | None) -> Stack | None:
    """`mask` is used in both senses. Most of a detector works, so the commoner value is the good one."""
    if mask is None or bad_pixels is not None or len(mask) == 0:
        return bad_pixels
    marks_good = np.count_nonzero(mask[0]) > mask[0].size / 2
    return Mapped(mask, np.logical_not, mask.shape[1:], bool) if marks_good else mask


def _per_frame(angles: StoredArray, count: int) -> np.ndarray | None:
    degrees = angles.read().ravel()
    if degrees.size == 0 or count % degrees.size:
        raise InputError(f"{angles.name} has {degrees.size} angles, which do not divide {count} frames")
    return np.repeat(checked_angles(degrees, angles.name), count // degrees.size)
