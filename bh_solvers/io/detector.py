"""From frames as stored to frames as the model sees them: upright, centred, cropped and binned."""

from dataclasses import dataclass, replace

import numpy as np

from bh_solvers.acquisition.binning import block_sums
from bh_solvers.acquisition.scan import SMALLEST_FRAME, counts_of
from bh_solvers.errors import InputError
from bh_solvers.io.options import Options
from bh_solvers.io.recording import Orientation
from bh_solvers.io.stacks import Stack


@dataclass(frozen=True)
class View:
    """The steps in their order: corners to the centre, turn upright, cut a window, bin.

    The window starts at `origin` on the upright frame and has `size` pixels before binning.
    Where it reaches past the detector, pixels are bad.
    """

    from_corners: bool
    orientation: Orientation
    origin: tuple[int, int]
    size: tuple[int, int]
    bin: int = 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.size[0] // self.bin, self.size[1] // self.bin

    def keeps(self, stored: tuple[int, ...]) -> bool:
        """Whether frames of this shape come through unchanged."""
        return self == View(False, Orientation(), (0, 0), (stored[0], stored[1]))

    def counts(self, raw: np.ndarray) -> np.ndarray:
        """(n, H, W) raw values as float32. A bin with a bad pixel is bad."""
        return np.ascontiguousarray(block_sums(self._window(counts_of(raw), np.nan), self.bin))

    def good(self, good: np.ndarray) -> np.ndarray:
        return ~block_sums(~self._window(good[None], False), self.bin)[0]

    def _window(self, images: np.ndarray, fill: float) -> np.ndarray:
        images = upright(np.fft.fftshift(images, (1, 2)) if self.from_corners else images, self.orientation)
        (top, left), (height, width) = self.origin, self.size
        inside = images[:, max(top, 0) : max(top + height, 0), max(left, 0) : max(left + width, 0)]
        if inside.shape[1:] == self.size:
            return inside
        window = np.full((len(images), height, width), fill, images.dtype)
        row, column = max(-top, 0), max(-left, 0)
        window[:, row : row + inside.shape[1], column : column + inside.shape[2]] = inside
        return window


def upright(images: np.ndarray, orientation: Orientation) -> np.ndarray:
    images = images.swapaxes(-1, -2) if orientation.transpose else images
    return images[..., :: -1 if orientation.reverse_rows else 1, :: -1 if orientation.reverse_columns else 1]


def turned(orientation: Orientation) -> Orientation:
    """The same, and then a turn by 180°."""
    return replace(
        orientation,
        reverse_rows=not orientation.reverse_rows,
        reverse_columns=not orientation.reverse_columns,
    )


def near_field_view(stored: tuple[int, ...], orientation: Orientation, options: Options) -> View:
    if options.beam_centre:
        raise InputError("--beam-centre is for --far-field; in the near field choose a region with --crop")
    origin, size = _crop(stored, orientation, options)
    return View(False, orientation, origin, _whole_bins(size, options.bin), options.bin)


def far_field_view(
    pattern: np.ndarray, orientation: Orientation, options: Options, *, square: bool, find_centre: bool
) -> tuple[View, list[str]]:
    """The view that has the beam at (H // 2, W // 2), and notes. `pattern` is a mean frame as stored."""
    notes = []
    from_corners = has_beam_in_corners(pattern)
    if from_corners:
        notes.append("The frames have the zero frequency in the corners; it was moved to the centre.")
    stored = pattern.shape
    origin, size = _crop(stored, orientation, options)
    pattern = upright(np.fft.fftshift(pattern) if from_corners else pattern, orientation)
    ranges = options.crop is not None and len(options.crop) == 4
    centre = np.add(origin, np.array(size) // 2) if ranges else np.array(pattern.shape) // 2
    if options.beam_centre:
        given = np.rint(options.beam_centre).astype(int)
        if (given >= stored).any():
            raise InputError(f"--beam-centre lies outside the frames of {stored[0]} × {stored[1]} pixels")
        centre = _upright_pixel(
            (given + from_corners * (np.array(stored) // 2)) % stored, stored, orientation
        )
    elif find_centre and not from_corners:
        found = _beam_centre(pattern)
        # A pixel or two is only a gentle phase ramp on the probe, and within the estimate's own error.
        if found is not None and np.abs(found - centre).max() > 2:
            centre = np.rint(found).astype(int)
            row, column = _stored_pixel(centre, stored, orientation)
            notes.append(f"The beam was found at row {row}, column {column} (--beam-centre) and centred.")
    if square and size[0] != size[1]:
        size = (min(size), min(size))
        notes.append(f"The frames were cut to {size[0]} × {size[1]}, so that object pixels are square.")
    size = _whole_bins(size, options.bin)
    # The beam falls in the middle of the central bin.
    top, left = (centre - np.array(size) // options.bin // 2 * options.bin - options.bin // 2).tolist()
    return View(from_corners, orientation, (top, left), size, options.bin), notes


def mean_pattern(frames: Stack, good: np.ndarray | None, dark: np.ndarray | None) -> np.ndarray:
    """The typical frame, from a few spread over the scan; zero at bad pixels."""
    chosen = np.unique(np.linspace(0, len(frames) - 1, min(16, max(3, frames.block))).astype(int))
    pattern = np.median(np.nan_to_num(counts_of(frames[chosen]), copy=False), axis=0)
    if dark is not None:
        pattern -= np.nan_to_num(dark).min(axis=0)  # One may hold the beam.
    return np.maximum(pattern, 0) * (1 if good is None else good)


def has_beam_in_corners(pattern: np.ndarray) -> bool:
    """Whether the corners have far more light than the middle, of the same area, and each has its share."""
    rows, columns = max(1, pattern.shape[0] // 4), max(1, pattern.shape[1] // 4)
    corners = [float(pattern[::i, ::j][:rows, :columns].sum()) for i in (1, -1) for j in (1, -1)]
    middle = float(pattern[rows:-rows, columns:-columns].sum())
    return sum(corners) > max(3 * middle, 0.35 * float(pattern.sum())) and min(corners) > 0.02 * max(corners)


def _beam_centre(pattern: np.ndarray) -> np.ndarray | None:
    """The centroid of the bright part. Clipping keeps a hot pixel from pulling it."""
    bright = np.partition(pattern.ravel(), -5)[-5]
    weights = np.where(pattern > 0.05 * bright, np.minimum(pattern, bright), 0).astype(float)
    weights = np.maximum(weights - np.median(pattern), 0)
    if weights.sum() == 0:
        return None
    profiles = weights.sum(axis=1), weights.sum(axis=0)
    return np.array([profile @ np.arange(len(profile)) for profile in profiles]) / weights.sum()


def _crop(
    stored: tuple[int, ...], orientation: Orientation, options: Options
) -> tuple[tuple[int, int], tuple[int, int]]:
    """Origin and size on the upright frame."""
    crop = options.crop or stored
    if any(np.greater(crop[1::2] if len(crop) == 4 else crop, stored)):
        raise InputError(f"--crop reaches past the frames, which have {stored[0]} × {stored[1]} pixels")
    order = slice(None, None, -1 if orientation.transpose else 1)
    if len(crop) == 2:
        size = np.array(crop[order])
        origin = (np.array(stored[order]) - size) // 2
    else:
        ends = [
            _upright_pixel(p, stored, orientation) for p in (np.array(crop[::2]), np.array(crop[1::2]) - 1)
        ]
        origin, size = np.minimum(*ends), np.abs(ends[1] - ends[0]) + 1
    return (int(origin[0]), int(origin[1])), (int(size[0]), int(size[1]))


def _whole_bins(size: tuple[int, int], bin: int) -> tuple[int, int]:
    rows, columns = size[0] // bin, size[1] // bin
    if min(rows, columns) < SMALLEST_FRAME:
        raise InputError(
            f"--crop and --bin leave {rows} × {columns} pixels; each side needs {SMALLEST_FRAME}"
        )
    return rows * bin, columns * bin


def _upright_pixel(pixel: np.ndarray, stored: tuple[int, ...], orientation: Orientation) -> np.ndarray:
    pixel, shape = (pixel[::-1], stored[::-1]) if orientation.transpose else (pixel, stored)
    reverse = (orientation.reverse_rows, orientation.reverse_columns)
    return np.where(reverse, np.array(shape) - 1 - pixel, pixel)


def _stored_pixel(pixel: np.ndarray, stored: tuple[int, ...], orientation: Orientation) -> np.ndarray:
    order = slice(None, None, -1 if orientation.transpose else 1)
    return _upright_pixel(pixel, stored[order], replace(orientation, transpose=False))[order]
