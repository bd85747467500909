"""Find the air beside the sample in a projection, and the background that it reveals.

A 2D solution fixes neither its phase's offset and ramp nor its amplitude's scale, and its slowest
phase is the least certain. All of these are measured where the truth is known to be zero.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage

_MARGIN = 0.04  # of the width, on either side: where air is looked for first
_STEEPEST_AIR = 0.5  # a margin's own slope × half the width / contrast; 2 or more inside a round sample
_PLANE = np.array([[1, 1], [1, 0]], bool)  # [degree along the axis, degree across it]
# Air on both sides shows how the background varies along the axis, but little of its shape across.
_SURFACE = np.array([[1, 1, 1], [1, 1, 1], [1, 1, 0], [1, 1, 0], [1, 1, 0]], bool)
_STIFFNESS = 1e-3  # holds terms beyond the plane at zero unless the air determines them


@dataclass(frozen=True, eq=False)
class Air:
    """weight: (rows, columns), how far each pixel counts as air. Without air it holds the two margins.
    extent: the sample's first and last column, or None if there is no air on both sides of it.
    """

    weight: np.ndarray
    extent: tuple[int, int] | None

    def background(self, image: np.ndarray) -> np.ndarray:
        """The smooth surface that `image` follows in the air; without air, the plane through its margins."""
        return _fit(image, self.weight, _SURFACE if self.extent else _PLANE)


def find_air(image: np.ndarray, lit: np.ndarray) -> Air:
    """image: a line integral that grows with matter, plus any background. lit: ≥ 0, each pixel's weight."""
    left, right = _margins(lit)
    # Smoothing would bend a steep ramp at the edges, so most of it goes first.
    smooth = _smoothed(image - _fit(image, left + right, _PLANE), lit)
    # A base or a stray part may cross some rows of the margins, so the first plane is one of least modulus.
    weight, tiny = left + right, 1e-6 * np.ptp(smooth) + 1e-12
    for _ in range(8):
        rest = smooth - _fit(smooth, weight, _PLANE)
        spread = _spread(rest, weight) + tiny
        weight = (left + right) / (abs(rest) + 0.2 * spread)
    weight = (left + right) * (abs(rest) <= 4 * spread)
    contrast = np.percentile(abs(rest[lit > 0]), 99.5)
    if not _margins_are_air(rest, left * (weight > 0), right * (weight > 0), contrast):
        return Air(left + right, None)

    rim = max(2, image.shape[1] // 50)
    margins = weight
    for terms in (_PLANE, _SURFACE, _SURFACE, _SURFACE):
        rest = (smooth - _fit(smooth, weight, terms)) * (lit > 0)
        threshold = max(4 * _spread(rest, weight), 0.003 * contrast)
        sample = _solid(rest, threshold, 2 * threshold)
        weight = np.maximum(lit * ~ndimage.maximum_filter(sample, 2 * rim + 1), margins)
    # What is faint is kept out of the air, but may be a slow error, and so does not count for the extent.
    threshold = max(threshold, 0.02 * contrast)
    columns = np.flatnonzero(_solid(rest, threshold, max(2 * threshold, 0.1 * contrast)).any(axis=0))
    if not columns.size:
        return Air(weight, (0, image.shape[1] - 1))
    return Air(weight, (int(columns[0]), int(columns[-1])))


def _smoothed(image: np.ndarray, lit: np.ndarray) -> np.ndarray:
    scale = max(1.0, image.shape[1] / 200)
    total, weight = (ndimage.gaussian_filter(part, scale, mode="constant") for part in (image * lit, lit))
    return total / np.maximum(weight, 1e-12)


def _margins(lit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    heights = np.count_nonzero(lit, axis=0)
    columns = np.flatnonzero(heights >= heights.max() / 2)
    width = max(3, round(_MARGIN * len(columns)))
    index = np.arange(lit.shape[1])
    return lit * np.isin(index, columns[:width]), lit * np.isin(index, columns[-width:])


def _margins_are_air(rest: np.ndarray, left: np.ndarray, right: np.ndarray, contrast: float) -> bool:
    """In air both margins are flat and lie in one plane; inside a sample they slope or are rough."""
    if not (left.any() and right.any()):
        return False
    half = rest.shape[1] // 2
    for margin in (left, right):
        plane = _fit(rest, margin, _PLANE)
        if abs(plane[0, half] - plane[0, 0]) > _STEEPEST_AIR * contrast:
            return False
    return _spread(rest, left + right) <= 0.15 * contrast


def _solid(rest: np.ndarray, low: float, high: float) -> np.ndarray:
    """Regions above `low` that somewhere exceed `high`, and all that lies between them in a row."""
    labels, _ = ndimage.label(rest > low)
    found = np.isin(labels, np.unique(labels[rest > high]))
    return np.logical_or.accumulate(found, 1) & np.logical_or.accumulate(found[:, ::-1], 1)[:, ::-1]


def _spread(rest: np.ndarray, weight: np.ndarray) -> float:
    """A standard deviation about zero that outliers do not inflate."""
    return 1.48 * float(np.median(abs(rest[weight > 0]))) if weight.any() else 0.0


def _fit(image: np.ndarray, weight: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Weighted least squares by products of Legendre polynomials, which keep the sums separable."""
    (down, down_pairs), (across, across_pairs) = map(_basis, image.shape, terms.shape)
    gram = (down_pairs.T @ weight @ across_pairs).reshape(np.repeat(terms.shape, 2)).transpose(0, 2, 1, 3)
    gram = gram[terms][:, terms]
    curved = np.add(*np.nonzero(terms)) > 1
    gram += np.diag(_STIFFNESS * gram[0, 0] * curved)
    coefficients = np.zeros(terms.shape)
    coefficients[terms] = np.linalg.lstsq(gram, (down.T @ (weight * image) @ across)[terms], rcond=1e-10)[0]
    return (down @ coefficients @ across.T).astype(np.float32)


@lru_cache(16)
def _basis(size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(size, count) polynomials, and (size, count²) products of two."""
    basis = legendre.legvander(np.linspace(-1, 1, size), count - 1)
    return basis, (basis[:, :, None] * basis[:, None, :]).reshape(size, -1)
