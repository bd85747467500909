"""What alignment does to every projection in every pass: resample it, and compare it with its model.

Images are (columns, rows), as the projector has them, unless stated.
"""

import math

import numpy as np

from bh_solvers.kernels.callees import callee
from bh_solvers.kernels.compiling import compiler

LOBES = 4  # of the Lanczos kernel
_STEPS = 512  # of its table within one pixel

_compiled = compiler(fastmath=True)


def _lanczos() -> np.ndarray:
    distance = np.arange(1 - LOBES, LOBES + 1) - np.arange(_STEPS + 2)[:, None] / _STEPS
    taps = np.sinc(distance) * np.sinc(distance / LOBES)
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)


_TABLE = _lanczos()


@callee(forceinline=True, fastmath=True, _nrt=False)
def _taps(position: float, table: np.ndarray, taps: np.ndarray) -> int:
    """Set the taps for a point, and return the first one's pixel."""
    whole = math.floor(position)
    steps = (position - whole) * _STEPS
    row = np.uint64(steps)
    share = np.float32(steps - row)
    for t in range(2 * LOBES):
        taps[t] = table[row, t] + share * (table[row + np.uint64(1), t] - table[row, t])
    return int(whole) + 1 - LOBES


@_compiled
def _resample(
    image: np.ndarray, first: np.ndarray, axes: np.ndarray, fade: float, table: np.ndarray, out: np.ndarray
) -> None:
    (height, width), (columns, rows) = image.shape, out.shape
    taps, values = np.empty(2 * LOBES, np.float32), np.empty(columns, np.float32)
    upright = axes[0, 1] == 0 and axes[1, 1] == 1
    # One line of the source's columns, from `left` on, serves every row.
    left = int(math.floor(first[1] + min(0.0, rows * axes[1, 0]))) - LOBES
    line = np.empty(int(columns * axes[1, 1] + rows * abs(axes[1, 0])) + 2 * LOBES + 3, np.float32)
    fading, inside = np.empty(len(line), np.float32), np.empty(width, np.float32)
    for x in range(len(line)):
        beyond = max(max(-left - x, left + x - (width - 1)), 0) / fade
        fading[x] = 0.5 + 0.5 * math.cos(math.pi * min(beyond, 1.0))
    for i in range(rows):
        row, column = first[0] + i * axes[0, 0], first[1] + i * axes[1, 0]
        for x in range(width):
            inside[x] = 0
        if upright:
            top = _taps(row, table, taps)
            for t in range(2 * LOBES):
                source, tap = image[min(max(top + t, 0), height - 1)], taps[t]
                for x in range(width):
                    inside[x] += tap * source[x]
        else:
            for x in range(width):
                top = _taps(row + (x - column) * axes[0, 1] / axes[1, 1], table, taps)
                for t in range(2 * LOBES):
                    inside[x] += taps[t] * image[min(max(top + t, 0), height - 1), x]
        for x in range(len(line)):
            line[x] = fading[x] * inside[np.uint64(min(max(left + x, 0), width - 1))]
        for j in range(columns):
            values[j] = 0
        if upright:
            start = _taps(column, table, taps) - left
            for t in range(2 * LOBES):
                source, tap = line[start + t :], taps[t]
                for j in range(columns):
                    values[j] += tap * source[j]
        else:
            for j in range(columns):
                start = _taps(column + j * axes[1, 1], table, taps) - left
                for t in range(2 * LOBES):
                    values[j] += taps[t] * line[np.uint64(start + t)]
        for j in range(columns):
            out[j, i] = values[j]


def resample(image: np.ndarray, first: np.ndarray, axes: np.ndarray, fade: float, out: np.ndarray) -> None:
    """out[j, i] is the (rows, columns) image at first + axes @ (i, j), where `axes` is near the identity.

    Beyond the image the outer rows repeat, and the outer columns fall to zero over `fade` pixels.
    """
    if not (np.isfinite(first).all() and axes[1, 1] > 0):
        raise ValueError(f"cannot resample from {first} along {axes.tolist()}")
    _resample(np.ascontiguousarray(image, np.float32), first, axes, float(fade), _TABLE, out)


@_compiled
def filter_across(image: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Correlate along the first axis with an odd number of taps. Beyond its ends the image repeats."""
    columns, rows = image.shape
    out[:] = 0
    for j in range(columns):
        target = out[j]
        for t in range(len(taps)):
            source, tap = image[min(max(j + t - len(taps) // 2, 0), columns - 1)], taps[t]
            for i in range(rows):
                target[i] += tap * source[i]


@_compiled
def row_products(images: np.ndarray, seen: np.ndarray, counted: np.ndarray, out: np.ndarray) -> None:
    """Each row's inner products of the model's two slopes, the residual, the measurement and any others.

    images: (2 + others, columns, rows + 2): the model, the measurement and the others, smoothed across. They
        are smoothed down the rows here. All but the first slope lose each row's mean over the columns `seen`.
    counted: (columns, rows), weights. out: (4 + others, 4 + others, rows).
    """
    (count, columns, _), rows = images.shape, out.shape[2]
    fields, means = np.empty((count + 2, columns, rows), np.float32), np.zeros((count + 2, rows), np.float32)
    quarter, half = np.float32(0.25), np.float32(0.5)
    for k in range(count):
        for j in range(columns):
            source, target = images[k, j], fields[k + 2, j]
            for i in range(rows):
                target[i] = quarter * (source[i] + source[i + 2]) + half * source[i + 1]
    for j in range(columns):
        before, after = max(j - 1, 0), min(j + 1, columns - 1)
        source, left, right = images[0, j], fields[2, before], fields[2, after]
        down, across, step = fields[0, j], fields[1, j], np.float32(1 / max(after - before, 1))
        for i in range(rows):
            down[i] = half * (source[i + 2] - source[i])
        for i in range(rows):
            across[i] = step * (right[i] - left[i])
    taken = 0
    for j in range(columns):
        taken += seen[j]
    share = np.float32(1 / max(taken, 1))
    for j in range(columns):
        if not seen[j]:
            continue
        residual, measured = fields[2, j], fields[3, j]
        for i in range(rows):
            residual[i] -= measured[i]
        for k in range(1, count + 2):
            source, target = fields[k, j], means[k]
            for i in range(rows):
                target[i] += share * source[i]
    out[:] = 0
    for j in range(columns):
        if not seen[j]:
            continue
        weights = counted[j]
        for k in range(count + 2):
            one, mean = fields[k, j], means[k]
            for i in range(rows):
                one[i] = (one[i] - mean[i]) * weights[i]
            for m in range(k + 1):
                other, target = fields[m, j], out[k, m]
                for i in range(rows):
                    target[i] += one[i] * other[i]
    for k in range(count + 2):
        for m in range(k):
            for i in range(rows):
                out[m, k, i] = out[k, m, i]
