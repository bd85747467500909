"""Counts to amplitudes, and the search for zingers, one frame at a time. A bad pixel's amplitude is −1."""

import numpy as np

from bh_solvers.kernels.compiling import compiler

REACH = 2
"""A pixel's neighbours are the others within so many rows and columns."""
SHARE = 6
"""A zinger outshines all but fewer than one in so many of its good neighbours: 3 of 24."""
_ENOUGH = -(-((2 * REACH + 1) ** 2 - 1) // SHARE)  # rivals, whatever the other neighbours hold

_compiled = compiler()


@_compiled
def take_roots(counts: np.ndarray, dark: np.ndarray, out: np.ndarray) -> int:
    """out = √max(counts − dark, 0), or −1 where either is NaN. Returns how many those are."""
    bad = 0
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            value = counts[y, x] - dark[y, x]
            missing = value != value
            out[y, x] = np.float32(-1) if missing else np.sqrt(max(value, np.float32(0)))
            bad += missing
    return bad


@_compiled
def _rivals_among(row: np.ndarray, x: int, level: np.float32) -> int:
    return (row[x] >= level) + (row[x + 1] >= level) + (row[x + 2] >= level)


@_compiled
def find_zingers(amplitude: np.ndarray, ratio: np.float32, margin: np.float32, found: np.ndarray) -> int:
    """Mark in `found` each pixel that outshines its neighbours by both `ratio` and `margin`. Count them."""
    height, width = amplitude.shape
    inverse, count = np.float32(1) / ratio, 0
    cleared = np.zeros(width, np.uint8)
    for y in range(height):
        row, above, below = amplitude[y], amplitude[max(y - 1, 0)], amplitude[min(y + 1, height - 1)]
        # Nearly every pixel is cleared by its eight nearest neighbours, in a loop that runs in vectors.
        inner, suspects = 0 < y < height - 1, np.int32(0)
        for x in range(width - 2):
            level = min(row[x + 1] * inverse, row[x + 1] - margin)
            near = _rivals_among(above, x, level) + _rivals_among(below, x, level)
            near += (row[x] >= level) + (row[x + 2] >= level)
            clear = (level <= 0) | (inner & (np.int32(near) >= _ENOUGH))
            cleared[x + 1] = clear
            suspects = np.int32(suspects + (not clear))
        for x in range(0, width, 1 if suspects else max(width - 1, 1)):
            level = min(row[x] * inverse, row[x] - margin)
            if cleared[x] or level <= 0:
                continue
            good = rivals = -1  # the loop meets the pixel itself
            for i in range(max(y - REACH, 0), min(y + REACH + 1, height)):
                for j in range(max(x - REACH, 0), min(x + REACH + 1, width)):
                    good += amplitude[i, j] >= 0
                    rivals += amplitude[i, j] >= level
            if good >= SHARE and SHARE * rivals < good:
                found[y, x] = True
                count += 1
    return count


@_compiled
def lone_spots(amplitude: np.ndarray, spots: np.ndarray, other: np.ndarray, ratio: np.float32) -> np.ndarray:
    """Whether each of these flat indices outshines, by `ratio`, the 3 × 3 pixels there in another frame."""
    (height, width), lone = amplitude.shape, np.ones(len(spots), np.bool_)
    for n in range(len(spots)):
        y, x = spots[n] // width, spots[n] % width
        for i in range(max(y - 1, 0), min(y + 2, height)):
            for j in range(max(x - 1, 0), min(x + 2, width)):
                lone[n] &= other[i, j] * ratio < amplitude[y, x]
    return lone
