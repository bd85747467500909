"""What the checks of a scan need to know of every frame, in one reading. A bad pixel's amplitude is −1."""

import numpy as np

from bh_solvers.kernels.compiling import compiler

_compiled = compiler(fastmath={"reassoc"})  # Sums in any order are what lets the loops run in vectors.


@_compiled
def add_up(amplitudes: np.ndarray, frames: np.ndarray, pixels: np.ndarray) -> None:
    """Of a (K, H, W) stack.

    frames: (K, 3), gets each frame's counts, its good pixels, and how many of those equal the next in
        their row, plus the same for columns.
    pixels: (2, H, W) float32, to which each pixel's counts and good frames are added.
    """
    count, height, width = amplitudes.shape
    for k in range(count):
        light, good, repeats = 0.0, 0, 0
        for y in range(height):
            row, below = amplitudes[k, y], amplitudes[k, min(y + 1, height - 1)]
            counts, weights = pixels[0, y], pixels[1, y]
            for x in range(width):
                lit = max(row[x], np.float32(0))
                counts[x] += lit * lit
                weights[x] += np.float32(row[x] >= 0)
                light += lit * lit
            in_row = across = down = np.int32(0)
            for x in range(width):
                in_row = np.int32(in_row + (row[x] >= 0))
                down = np.int32(down + ((row[x] == below[x]) & (row[x] >= 0)))
            for x in range(width - 1):
                across = np.int32(across + ((row[x] == row[x + 1]) & (row[x] >= 0)))
            good += int(in_row)
            repeats += int(across + down * (y + 1 < height))
        frames[k, 0], frames[k, 1], frames[k, 2] = light, good, repeats


@_compiled
def peak_heights(amplitude: np.ndarray, step: int, out: np.ndarray) -> int:
    """How far each local maximum in every step-th inner row stands above its four neighbours and zero.

    They go to the start of `out`, which has room for those rows. Returns how many they are.
    """
    height, width = amplitude.shape
    count, excess = np.uint64(0), np.empty(max(width - 2, 0), np.float32)
    for y in range(1, height - 1, step):
        row, above, below = amplitude[y], amplitude[y - 1], amplitude[y + 1]
        for x in range(width - 2):
            beside = max(max(row[x], row[x + 2]), max(above[x + 1], below[x + 1]))
            excess[x] = row[x + 1] - max(beside, np.float32(0))
        for x in range(width - 2):  # without a branch, which noise would make the processor guess wrongly
            out[count] = excess[x]
            count += np.uint64(excess[x] > 0)
    return int(count)
