"""Find the air beside the sample in a projection, and the background that it reveals.

A 2D solution fixes neither its phase's offset and ramp nor its amplitude's scale, and its slowest
phase is the least certain. All of these are measured where the truth is known to be zero.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage

from bh_solvers.acquisition.binning import binned

_MARGIN = 0.04  # of the width, on either side: where air is looked for first
_INSETS = 3
_ENOUGH, _FEWEST_ROWS = 128, 8  # Air and its background are broad, so larger images are binned to these.
_STEEPEST_AIR = 0.5  # a margin's own slope × half the width / contrast; 2 or more inside a round sample
_PLANE = np.array([[1, 1], [1, 0]], bool)  # [degree along the axis, degree across it]
# Air on both sides shows how the background varies along the axis, but little of its shape across.
# The quartic takes up a rim that curls, which a parabola alone would continue deep below the sample.
_SURFACE = np.array(3 * [[1, 1, 1, 1, 1]] + 2 * [[1, 1, 0, 0, 0]], bool)
_STIFFNESS = 1e-3  # holds terms beyond the plane at zero unless the air determines them


@dataclass(frozen=True, eq=False)
class Air:
    """weight: (rows, columns), how far each pixel counts as air. Without air it holds the two margins.
    extent: the sample's first and last column, or None if there is no air on both sides of it.
    bend: how far the background behind the sample is from a plane, relative to the sample's contrast.
    """

    weight: np.ndarray
    extent: tuple[int, int] | None
    bend: float = 0.0

    def background(self, image: np.ndarray) -> np.ndarray:
        """The smooth surface that `image` follows in the air; without air, the plane through its margins."""
        return _fit(image, self.weight, _SURFACE if self.extent else _PLANE)

    def plane(self, image: np.ndarray) -> np.ndarray:
        """The plane that `image` follows in the air."""
        return _fit(image, self.weight, _PLANE)

    def lean(self, image: np.ndarray) -> np.ndarray:
        """That plane's value in the middle, and how much it rises down all rows and across all columns."""
        plane = self.plane(image).astype(float)
        return np.array([plane.mean(), plane[-1, 0] - plane[0, 0], plane[0, -1] - plane[0, 0]])

    def level(self, image: np.ndarray) -> float:
        """The mean of `image` in the air."""
        return float(np.average(image, weights=self.weight)) if self.weight.any() else 0.0


def margins_only(image: np.ndarray, lit: np.ndarray) -> Air:
    """`find_air` where there is known to be none on one side."""
    return Air(np.add(*_margins(lit, 0)), None)


def find_air(image: np.ndarray, lit: np.ndarray) -> Air:
    """image: a line integral that grows with matter, plus any background. lit: ≥ 0, each pixel's weight."""
    if (factor := image.shape[1] // _ENOUGH) > 1:
        return _from_binned(image, lit, factor)
    outermost = np.add(*_margins(lit, 0))
    # Smoothing would bend a steep ramp at the edges, so most of it goes first.
    smooth = _smoothed(image - _fit(image, outermost, _PLANE), lit)
    # A 2D solution may curl up where it is dimly lit, so there the margins are also tried further in.
    for step in range(_INSETS if image.shape[1] >= 32 else 1):
        left, right = _margins(lit, step)
        if air := _air_from(smooth, lit * _between((left + right).any(axis=0)[None]), left, right):
            return air
        if (left + right).max() > 0.9 * lit.max():
            break
    return Air(outermost, None)


def strip_fit(image: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The surface that `image` follows in a strip of columns. It is straight along each row."""
    return _fit(image, weight, np.ones((min(len(_SURFACE), len(image)), 2), bool))


def _from_binned(image: np.ndarray, lit: np.ndarray, factor: int) -> Air:
    factors = max(1, min(factor, len(image) // _FEWEST_ROWS)), factor
    weight = binned(lit, factors)
    air = find_air(binned(image * lit, factors) / np.maximum(weight, 1e-12), weight)
    weight = air.weight
    for axis, (size, step) in enumerate(zip(image.shape, factors, strict=True)):
        weight = weight.take(np.arange(size) // step, axis, mode="clip")
    extent = air.extent and (air.extent[0] * factor, air.extent[1] * factor + factor - 1)
    return Air(weight * (lit > 0), extent, air.bend)


def _air_from(smooth: np.ndarray, lit: np.ndarray, left: np.ndarray, right: np.ndarray) -> Air | None:
    """Grow the air inwards from two margins, if that is what they are."""
    # A base or a stray part may cross some rows of the margins, so the first plane is one of least modulus.
    weight, tiny = left + right, 1e-6 * np.ptp(smooth) + 1e-12
    for _ in range(8):
        rest = smooth - _fit(smooth, weight, _PLANE)
        spread = _spread(rest, weight) + tiny
        weight = (left + right) / (abs(rest) + 0.2 * spread)
    weight = margins = (left + right) * (abs(rest) <= 4 * spread)
    contrast = np.percentile(abs(rest[lit > 0]), 99.5)
    if not _margins_are_air(rest * (lit > 0), left * (weight > 0), right * (weight > 0), contrast):
        return None

    well_lit, rim = lit > lit.max(axis=0) / 2, max(2, smooth.shape[1] // 50)
    for round_, terms in enumerate((_PLANE, _SURFACE, _SURFACE, _SURFACE)):
        rest = (smooth - _fit(smooth, weight, terms)) * (lit > 0)
        noise = max(4 * _spread(rest, weight), 0.003 * contrast)
        # What is faint is kept out of the air, but may be a slow error, and so does not count as the sample.
        sample = _regions(rest * well_lit, max(noise, 0.02 * contrast), max(2 * noise, 0.1 * contrast))
        # What lies below the air is a sag for the surface to follow, until it has had its chance.
        taken = _between(sample) | _regions(abs(rest) if round_ > 1 else rest, noise, 2 * noise)
        weight = np.maximum(lit * ~ndimage.maximum_filter(taken, 2 * rim + 1), 0.1 * margins)
    columns = np.flatnonzero(sample.any(axis=0))
    if not columns.size:
        return Air(weight, (0, smooth.shape[1] - 1))
    curved = _fit(smooth, weight, _SURFACE) - _fit(smooth, weight, _PLANE)
    return Air(weight, (int(columns[0]), int(columns[-1])), float(abs(curved[sample].mean()) / contrast))


def _smoothed(image: np.ndarray, lit: np.ndarray) -> np.ndarray:
    scale = max(1.0, image.shape[1] / 200)
    total, weight = (ndimage.gaussian_filter(part, scale, mode="constant") for part in (image * lit, lit))
    return total / np.maximum(weight, 1e-12)


def _margins(lit: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    heights = np.count_nonzero(lit, axis=0)
    columns = np.flatnonzero(heights >= heights.max() / 2)
    width = max(3, round(_MARGIN * len(columns)))
    index, columns = np.arange(lit.shape[1]), columns[step * width : len(columns) - step * width]
    return lit * np.isin(index, columns[:width]), lit * np.isin(index, columns[-width:])


def _margins_are_air(rest: np.ndarray, left: np.ndarray, right: np.ndarray, contrast: float) -> bool:
    """Within a sample a margin rises inwards, or is rough. Air is flat, or sags by a slow error."""
    if not (left.any() and right.any()) or -np.percentile(rest, 2) > 0.6 * contrast:
        return False
    half = rest.shape[1] // 2
    for margin, edge in ((left, 0), (right, -1)):
        plane = _fit(rest, margin, _PLANE)
        if plane[0, half] - plane[0, edge] > _STEEPEST_AIR * contrast:
            return False
    return _spread(rest, left + right) <= 0.15 * contrast


def _regions(rest: np.ndarray, low: float, high: float) -> np.ndarray:
    """The connected regions above `low` that somewhere exceed `high`."""
    labels, count = ndimage.label(rest > low)
    return (np.bincount(labels[rest > high], minlength=count + 1) > 0)[labels]


def _between(found: np.ndarray) -> np.ndarray:
    """Each row from its first pixel that is not zero to its last."""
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
