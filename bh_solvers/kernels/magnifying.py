"""Reading an image on an evenly spaced grid of another pitch, one axis at a time.

Each pass filters down the columns, where whole rows make long SIMD runs, and turns the result over, so two
passes resample an image. Beyond the image its outer rows repeat.

A `Line` says where the points lie. Its `series` is (powers, TAPS): the weights of the rows from three before
a point to four after it, as a polynomial in twice the fraction of a pixel less one, highest power first.
"""

from typing import Any, NamedTuple

import numpy as np

from bh_solvers.kernels.compiling import compiler
from bh_solvers.kernels.device import is_on_gpu, namespace
from bh_solvers.kernels.plain import TAPS

_BAND = 8  # rows that are turned over together: a cache line of complex64

_compiled = compiler(fastmath=True)


class Line(NamedTuple):
    first: float
    pitch: float
    series: np.ndarray


def read_turned(image: Any, line: Line, out: Any) -> None:
    """From (rows, columns) to (columns, points). Both are complex and C-contiguous, on any one device."""
    if _is_compiled_for(image, out):
        _read(image.view(np.float32), *line, out.view(np.uint64))
        return
    xp, (rows, weights) = namespace(image), _plain_taps(line, out.shape[1], image)
    rows = xp.asarray(rows.clip(0, len(image) - 1))
    out.T[...] = sum(weights[tap] * image[rows[tap]] for tap in range(TAPS))


def add_turned(values: Any, line: Line, image: Any) -> None:
    """Add the adjoint of `read_turned` to `image`."""
    if _is_compiled_for(image, values):
        _add(values.view(np.uint64), *line, image.view(np.float32))
        return
    xp, (rows, weights) = namespace(image), _plain_taps(line, values.shape[1], image)
    first, end = int(rows[0, 0]), int(rows[-1, -1]) + 1
    spread, rows = xp.zeros((end - first, image.shape[1]), image.dtype), xp.asarray(rows - first)
    for tap in range(TAPS):  # With a pitch of one or more, no row comes twice in one tap.
        spread[rows[tap]] += weights[tap] * values.T
    top, bottom = (min(max(row - first, 0), len(spread)) for row in (0, len(image)))
    image[0] += spread[:top].sum(0)
    image[-1] += spread[bottom:].sum(0)
    image[max(first + top, 0) :][: bottom - top] += spread[top:bottom]


def _is_compiled_for(*arrays: Any) -> bool:
    return all(array.dtype == np.complex64 and not is_on_gpu(array) for array in arrays)


def _plain_taps(line: Line, count: int, like: Any) -> tuple[np.ndarray, Any]:
    """The rows, (TAPS, count), and their weights, (TAPS, count, 1), which are on the device."""
    whole, fraction = np.divmod(line.first + line.pitch * np.arange(count), 1)
    weights = np.polyval(line.series[..., None], 2 * fraction - 1)[..., None].astype(like.real.dtype)
    return whole.astype(int) + np.arange(TAPS)[:, None] - (TAPS // 2 - 1), namespace(like).asarray(weights)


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
