"""Counts to amplitudes, and the search for zingers, one frame at a time. A bad pixel's amplitude is −1."""

import numpy as np

from bh_solvers.kernels.compiling import compiler

REACH = 2
"""A pixel's neighbours are the others within so many rows and columns."""
SHARE = 6
"""A zinger outshines all but fewer than one in so many of its good neighbours: 3 of 24."""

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
def find_zingers(amplitude: np.ndarray, ratio: np.float32, margin: np.float32, found: np.ndarray) -> int:
    """Mark in `found` each pixel that outshines its neighbours by both `ratio` and `margin`. Count them."""
    height, width = amplitude.shape
    inverse, count = np.float32(1) / ratio, 0
    for y in range(height):
        row, above, below = amplitude[y], amplitude[max(y - 1, 0)], amplitude[min(y + 1, height - 1)]
        for x in range(width):
            level = min(row[x] * inverse, row[x] - margin)
            if level <= 0:
                continue
            # Nearly every pixel is cleared by its four nearest neighbours.
            inner = 0 < y < height - 1 and 0 < x < width - 1
            if inner and min(min(row[x - 1], row[x + 1]), min(above[x], below[x])) >= level:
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
