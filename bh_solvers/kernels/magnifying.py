"""Reading an image on an evenly spaced grid of another pitch, one axis at a time.

Each pass filters down the columns, where whole rows make long SIMD runs, and turns the result over, so two
passes resample an image. Beyond the image its outer rows repeat.

A `Line` says where the points lie. Its `series` is (powers, TAPS): the weights of the rows from three before
a point to four after it, as a polynomial in twice the fraction of a pixel less one, highest power first.
"""

from typing import NamedTuple

import numpy as np

from bh_solvers.kernels.compiling import compiler
from bh_solvers.kernels.plain import TAPS

_BAND = 8  # rows that are turned over together: a cache line of complex64

_compiled = compiler(fastmath=True)


class Line(NamedTuple):
    first: float
    pitch: float
    series: np.ndarray


def matrix(line: Line, count: int, rows: int) -> np.ndarray:
    """(count, rows), the plain form of a pass, which is `(matrix @ image).T`."""
    points = line.first + line.pitch * np.arange(count)
    whole, found = np.floor(points), np.zeros((count, rows))
    for tap in range(TAPS):
        at = np.clip(whole.astype(int) + tap - (TAPS // 2 - 1), 0, rows - 1)
        found[np.arange(count), at] += np.polyval(line.series[:, tap], 2 * (points - whole) - 1)
    return found


def read_turned(image: np.ndarray, line: Line, out: np.ndarray) -> None:
    """From (rows, columns) to (columns, points). Both are complex and C-contiguous."""
    if image.dtype == out.dtype == np.complex64:
        _read(image.view(np.float32), *line, out.view(np.uint64))
    else:
        out[...] = (matrix(line, out.shape[1], len(image)) @ image).T


def add_turned(values: np.ndarray, line: Line, image: np.ndarray) -> None:
    """Add the adjoint of `read_turned` to `image`."""
    if image.dtype == values.dtype == np.complex64:
        _add(values.view(np.uint64), *line, image.view(np.float32))
    else:
        image += (values @ matrix(line, values.shape[1], len(image))).T


@_compiled
def _taps(first: float, pitch: float, series: np.ndarray, count: int, rows: int) -> tuple:
    at, weights = np.empty((count, TAPS), np.uint32), np.empty((count, TAPS), np.float32)
    fractions, sums = np.empty(count), np.empty(count)
    for i in range(count):
        point = first + pitch * i
        whole = np.floor(point)
        fractions[i] = 2 * (point - whole) - 1
        corner = int(min(max(whole, -TAPS), rows + TAPS)) - (TAPS // 2 - 1)
        for tap in range(TAPS):
            at[i, tap] = min(max(corner + tap, 0), rows - 1)
    for tap in range(TAPS):
        sums[:] = 0
        for factor in series[:, tap]:
            for i in range(count):
                sums[i] = sums[i] * fractions[i] + factor
        for i in range(count):
            weights[i, tap] = sums[i]
    return at, weights


@_compiled
def _read(image: np.ndarray, first: float, pitch: float, series: np.ndarray, out: np.ndarray) -> None:
    columns, count = out.shape
    at, weights = _taps(first, pitch, series, count, len(image))
    band = np.empty((_BAND, 2 * columns), np.float32)
    pixels = band.view(np.uint64)
    for top in range(0, count, _BAND):
        height = min(_BAND, count - top)
        for r in range(height):
            i = top + r
            a, b, c, d, e, f, g, h = at[i]
            wa, wb, wc, wd, we, wf, wg, wh = weights[i]
            for x in range(2 * columns):
                low = wa * image[a, x] + wb * image[b, x] + wc * image[c, x] + wd * image[d, x]
                band[r, x] = low + we * image[e, x] + wf * image[f, x] + wg * image[g, x] + wh * image[h, x]
        start = np.uint64(top)
        if height == _BAND:  # A known length is unrolled.
            for x in range(columns):
                for r in range(_BAND):
                    out[x, start + np.uint64(r)] = pixels[r, x]
        else:
            for x in range(columns):
                for r in range(height):
                    out[x, top + r] = pixels[r, x]


@_compiled
def _add(values: np.ndarray, first: float, pitch: float, series: np.ndarray, image: np.ndarray) -> None:
    columns, count = values.shape
    at, weights = _taps(first, pitch, series, count, len(image))
    band = np.empty((_BAND, 2 * columns), np.float32)
    pixels = band.view(np.uint64)
    for top in range(0, count, _BAND):
        height, start = min(_BAND, count - top), np.uint64(top)
        for x in range(columns):
            for r in range(height):
                pixels[r, x] = values[x, start + np.uint64(r)]
        for r in range(height):
            for tap in range(TAPS):
                row, weight = at[top + r, tap], weights[top + r, tap]
                for x in range(2 * columns):
                    image[row, x] += weight * band[r, x]


@_compiled
def product_tangent(
    probe: np.ndarray, d_probe: np.ndarray, patch: np.ndarray, d_patch: np.ndarray,
    slope: np.ndarray, move: np.float32, out: np.ndarray,
) -> None:  # fmt: skip
    """out = d_probe · patch + probe · (d_patch + move · slope), all flat and complex64."""
    for i in range(len(out)):
        moved = np.complex64(complex(move * slope[i].real, move * slope[i].imag))
        out[i] = d_probe[i] * patch[i] + probe[i] * (d_patch[i] + moved)


@_compiled
def product_adjoint(
    probe: np.ndarray, patch: np.ndarray, g: np.ndarray, g_probe: np.ndarray, g_patch: np.ndarray
) -> None:
    """Add to the probe's gradient, and set the patch's."""
    for i in range(len(g)):
        g_probe[i] += np.conj(patch[i]) * g[i]
    for i in range(len(g)):
        g_patch[i] = np.conj(probe[i]) * g[i]


@_compiled
def along_slope(probe: np.ndarray, slope: np.ndarray, g_patch: np.ndarray) -> tuple[float, float]:
    """Re ⟨g_patch, slope⟩ and ‖probe · slope‖², of images whose rows are summed in single precision."""
    pull, stiffness = 0.0, 0.0
    for y in range(len(probe)):
        a, b = np.float32(0), np.float32(0)
        for x in range(probe.shape[1]):
            p, s, g = probe[y, x], slope[y, x], g_patch[y, x]
            a += g.real * s.real + g.imag * s.imag
            b += (p.real * p.real + p.imag * p.imag) * (s.real * s.real + s.imag * s.imag)
        pull, stiffness = pull + float(a), stiffness + float(b)
    return pull, stiffness
