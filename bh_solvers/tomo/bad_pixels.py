"""Find the pixels of a radiograph that do not show the sample, and fill them from their neighbours."""

import numpy as np
from scipy import ndimage

from bh_solvers.kernels.filtering import Filters

_SPIKE = np.log(1.5)  # no detector is so sharp that one pixel alone sees this much more, or less
_SUSPECT = 0.1  # a sample hardly does even that, to one pixel in view after view
_MEAN_OF_NINE = Filters.centred(np.full((1, 2, 1, 3), 1 / 3), "mirror")
_AROUND = np.array([(-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)])
_ALONG = np.array([(0, -2), (0, -1), (0, 1), (0, 2)])


def filled(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The image with NaN interpolated along rows and columns, the shorter way counting more; and each
    pixel's distance from one that was read, that way. At least one pixel must have been."""
    if not np.isnan(image).any():
        return image, np.zeros(image.shape, np.float32)
    (across, wide), (down, tall) = _along_rows(image), (part.T for part in _along_rows(image.T))
    weights = [1 / np.maximum(distance, 0.5) ** 2 for distance in (wide, tall)]
    total = weights[0] + weights[1]
    result = (weights[0] * across + weights[1] * down) / np.where(total > 0, total, np.nan)
    # Where a dead row crosses a dead column, a second round finds neighbours.
    return filled(np.where(np.isnan(image), result, image))[0], np.minimum(wide, tall)


def spikes(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a line integral without NaN stands far outside its neighbours, and where it does so at all.

    These are hot pixels, stray hits, and dead pixels that read the dark. A thin wire continues into two
    neighbours, and is left alone.
    """
    mean = _MEAN_OF_NINE(image)
    wrong, suspect = np.zeros((2, *image.shape), bool)
    # At the edge a pixel is its own neighbour, which leaves a spike only 5/9 of its height above the mean.
    rows, columns = np.divmod(np.flatnonzero(abs(image - mean) > _SUSPECT / 2), image.shape[1])
    if not rows.size:
        return wrong, suspect
    offsets, spare = (_AROUND, 1) if len(image) >= 3 else (_ALONG, 0)
    pairs = zip((rows, columns), offsets.T, image.shape, strict=True)
    around = np.sort(image[tuple(_inside(index[:, None], step, size) for index, step, size in pairs)], axis=1)
    low, high, values = around[:, spare], around[:, -1 - spare], image[rows, columns]
    # The neighbours' own range keeps photon noise and sharp edges from counting.
    excess = np.maximum(values - high, low - values) - 2 * (high - low)
    wrong[rows, columns], suspect[rows, columns] = excess > _SPIKE, excess > _SUSPECT
    return wrong, suspect


def unreliable(failures: np.ndarray) -> np.ndarray:
    """The pixels that failed in far more views than those beside them. They tend to be wrong in the rest too.

    Chance failures, and those behind an opaque part, are about as common in the next columns.
    """
    usual = ndimage.median_filter(failures, (1, 7), mode="mirror")
    usual = np.maximum(usual, np.minimum(failures.mean(), usual + 1))
    return failures > 2 * usual + 5 * np.sqrt(usual + 1)


def _inside(index: np.ndarray, step: np.ndarray, size: int) -> np.ndarray:
    """index + step; beyond the edge, a pixel further in on the other side."""
    moved = index + step
    return np.where((moved < 0) | (moved >= size), index - step - 2 * np.sign(step), moved).clip(0, size - 1)


def _along_rows(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Linear interpolation, and the distance to the nearest pixel read; 0 and infinity in an empty row."""
    values, distance = image.copy(), np.zeros(image.shape, np.float32)
    missing = np.isnan(image)
    for row in np.flatnonzero(missing.any(axis=1)):
        holes, read = np.flatnonzero(missing[row]), np.flatnonzero(~missing[row])
        if not read.size:
            values[row], distance[row] = 0, np.inf
            continue
        values[row, holes] = np.interp(holes, read, image[row, read])
        after = np.searchsorted(read, holes)
        distance[row, holes] = abs(read.take([after - 1, after], mode="clip") - holes).min(axis=0)
    return values, distance
