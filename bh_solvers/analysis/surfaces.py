"""Smooth surfaces fitted to the weighted pixels of an image, and the regions that stand out from them."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage

PLANE = np.array([[1, 1], [1, 0]], bool)
"""The terms of a surface are marked as [degree down the rows, degree across the columns]."""
_STIFFNESS = 1e-3  # holds terms beyond the plane at zero unless the pixels determine them


def fitted_surface(image: np.ndarray, weight: np.ndarray, terms: np.ndarray = PLANE) -> np.ndarray:
    """Weighted least squares by products of Legendre polynomials, which keep the sums separable."""
    (down, down_pairs), (across, across_pairs) = map(_basis, image.shape, terms.shape)
    gram = (down_pairs.T @ weight @ across_pairs).reshape(np.repeat(terms.shape, 2)).transpose(0, 2, 1, 3)
    gram = gram[terms][:, terms]
    curved = np.add(*np.nonzero(terms)) > 1
    gram += np.diag(_STIFFNESS * gram[0, 0] * curved)
    coefficients = np.zeros(terms.shape)
    coefficients[terms] = np.linalg.lstsq(gram, (down.T @ (weight * image) @ across)[terms], rcond=1e-10)[0]
    return (down @ coefficients @ across.T).astype(np.float32)


def smoothed(image: np.ndarray, weight: np.ndarray, width: float) -> np.ndarray:
    """The weighted mean over a Gaussian whose σ is `width` pixels."""
    total, norm = (ndimage.gaussian_filter(part, width, mode="constant") for part in (image * weight, weight))
    return total / np.maximum(norm, 1e-12)


def regions_above(rest: np.ndarray, low: float, high: float) -> np.ndarray:
    """The connected regions above `low` that somewhere exceed `high`."""
    labels, count = ndimage.label(rest > low)
    return (np.bincount(labels[rest > high], minlength=count + 1) > 0)[labels]


def spread_of(rest: np.ndarray, weight: np.ndarray) -> float:
    """A standard deviation about zero that outliers do not inflate, of the pixels that have any weight."""
    return 1.48 * float(np.median(abs(rest[weight > 0]))) if weight.any() else 0.0


@lru_cache(16)
def _basis(size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(size, count) polynomials, and (size, count²) products of two."""
    basis = legendre.legvander(np.linspace(-1, 1, size), count - 1)
    return basis, (basis[:, :, None] * basis[:, None, :]).reshape(size, -1)
