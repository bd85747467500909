"""Where one image of a sample lies on another that it partly overlaps.

Both are compared by their slopes, which know nothing of a phase ramp or a factor. The correlation at each
shift is normalised over just the pixels that both have there (Padfield, IEEE Trans. Image Process. 21, 2012).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from bh_solvers.acquisition.binning import binned

_SIDE = 512  # pixels. Larger images are binned for the search, and then compared on a part of this size.
_GRAIN = 1.0  # σ in pixels. Finer detail is mostly noise, and depends on the probe's defocus.
_LEAST_PIXELS = 100  # about eight independent ones after that blur, below which any correlation occurs
_SIGNIFICANT = 6.0  # standard deviations; the highest of some 10⁴ independent shifts has about 4 by chance
_RIVAL = 0.9  # of the best correlation; a periodic sample gives as much at other shifts


class Picture(NamedTuple):
    """image: complex. lit: True where it was measured."""

    image: np.ndarray
    lit: np.ndarray


class Placement(NamedTuple):
    """corner: the (row, column) of one image's first pixel on the other.

    is_unique: False if another place suits about as well. The nearer one to that expected is then given.
    """

    corner: np.ndarray
    is_unique: bool


def placement(tile: Picture, ground: Picture, expected: np.ndarray, reach: float) -> Placement | None:
    """Within so many pixels of the expected corner. None if no place stands out."""
    binning = math.ceil(max(tile.image.shape) / _SIDE)
    corners, correlation, pixels = _correlations(_slopes(tile, binning), _slopes(ground, binning))
    distance = np.hypot(*np.ix_(*(binning * along - at for along, at in zip(corners, expected, strict=True))))
    possible = pixels >= _LEAST_PIXELS
    if not (near := possible & (distance <= reach)).any():
        return None
    score = np.arctanh(correlation.clip(-0.999, 0.999)) * np.sqrt(pixels.clip(0))
    spread = 1.48 * np.median(abs(score[possible]))  # the standard deviation, whatever the peaks
    peaks = near & (score > _SIGNIFICANT * spread) & (correlation == ndimage.maximum_filter(correlation, 5))
    if not peaks.any():
        return None
    best = np.where(peaks, score, -np.inf).argmax()
    peaks &= (correlation >= _RIVAL * correlation.flat[best]) & (score > score.flat[best] / 2)
    peak = np.unravel_index(np.where(peaks, distance, np.inf).argmin(), peaks.shape)
    corner = binning * _top(corners, correlation, peak)
    return Placement(corner if binning == 1 else _refined(tile, ground, corner, binning), peaks.sum() == 1)


def window_of(image: np.ndarray, corner: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A copy of the part from this whole-numbered corner on, with zeros beyond the image."""
    out, first = np.zeros(shape, image.dtype), np.clip(corner, 0, image.shape)
    end = np.clip(corner + shape, first, image.shape)
    if (end > first).all():
        out[tuple(map(slice, first - corner, end - corner))] = image[tuple(map(slice, first, end))]
    return out


def _refined(tile: Picture, ground: Picture, corner: np.ndarray, reach: int) -> np.ndarray:
    """In the images' own pixels, around the middle of their overlap."""
    whole = np.rint(corner).astype(int)
    both = tile.lit & window_of(ground.lit, whole, tile.lit.shape)
    first = np.rint(ndimage.center_of_mass(both)).astype(int) - _SIDE // 2
    parts = (
        Picture(*(window_of(each, at, (_SIDE, _SIDE)) for each in picture))
        for picture, at in ((tile, first), (ground, first + whole))
    )
    corners, correlation, _ = _correlations(*(_slopes(part, 1) for part in parts))
    near = np.hypot(*np.ix_(*corners)) <= reach
    return whole + _top(
        corners, correlation, np.unravel_index(np.where(near, correlation, -1).argmax(), near.shape)
    )


def _slopes(picture: Picture, binning: int) -> tuple[np.ndarray, np.ndarray]:
    """(2, rows, columns) of log-amplitude plus i times phase, less their mean; and each pixel's weight."""
    image, lit = picture
    inner = lit[:-1, :-1] & lit[1:, :-1] & lit[:-1, 1:]
    weight, found = binned(inner.astype(np.float32), binning), []
    for after in (image[1:, :-1], image[:-1, 1:]):
        turn = after * image[:-1, :-1].conj() * inner
        turn *= np.exp(-1j * np.angle(turn.sum())).astype(np.complex64)
        more, less = abs(after), abs(image[:-1, :-1])
        slope = (2 * (more - less) / (more + less + 1e-30) + 1j * np.angle(turn)) * inner
        slope = binned(slope - inner * (slope.sum() / np.float32(max(inner.sum(), 1))), binning)
        found.append(ndimage.gaussian_filter(slope, _GRAIN, mode="constant"))
    return np.array(found, np.complex64), weight


def _correlations(
    tile: tuple[np.ndarray, np.ndarray], ground: tuple[np.ndarray, np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The rows and columns of the tile's corner on the ground; and there, correlation and shared pixels."""
    (own, own_weight), (other, other_weight) = tile, ground
    shape = [fft.next_fast_len(m + n) for m, n in zip(own_weight.shape, other_weight.shape, strict=True)]

    def sums(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        found = fft.ifft2(fft.fft2(a, shape).conj() * fft.fft2(b, shape)).real
        return np.roll(found, own_weight.shape, (0, 1))

    products = sum(sums(a * own_weight, b * other_weight) for a, b in zip(own, other, strict=True))
    own_power = sums(np.square(abs(own)).sum(0) * own_weight, other_weight)
    other_power = sums(own_weight, np.square(abs(other)).sum(0) * other_weight)
    # The floor is above the rounding of the transforms.
    norm = np.sqrt(np.prod([np.maximum(p, 1e-4 * p.max()) for p in (own_power, other_power)], 0, float))
    corners = [np.arange(n) - m for n, m in zip(shape, own_weight.shape, strict=True)]
    return corners, products / (norm + 1e-300), sums(own_weight, other_weight)


def _top(corners: list[np.ndarray], values: np.ndarray, peak: tuple) -> np.ndarray:
    """Of the parabola through three pixels, along each axis."""
    found = []
    for along, line, at in zip(corners, (values[:, peak[1]], values[peak[0]]), peak, strict=True):
        before, top, after = line.take([at - 1, at, at + 1], mode="clip")
        found.append(
            along[at] + np.clip((after - before) / max(2 * (2 * top - before - after), 1e-30), -1, 1)
        )
    return np.array(found)
