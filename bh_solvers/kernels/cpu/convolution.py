"""The 2D FFT and separable circular convolution, eight rows or columns at a time, in cache.

A convolved line goes through its forward transform, the product and the inverse without leaving the cache.
The forward transform decimates in frequency and the inverse in time, so the spectrum is never put in order.
"""

from functools import cache
from typing import Any

import numpy as np

from bh_solvers.kernels import plain
from bh_solvers.kernels.cpu.scratch import scratch
from bh_solvers.kernels.cpu.simd import (
    LANES,
    conj,
    inlined,
    kernel,
    load_split,
    make_complex,
    pointer,
    store,
    store_complex,
    subroutine,
    times_i,
    transpose,
)

POINT = 2 * LANES  # float32 values per point of a line
_IN_L1 = 256  # points


def _radices(length: int) -> list[int]:
    """The stages around the central radix-4 one, outermost first."""
    rest, found = length // 4, []
    for radix in (5, 3, 4, 2):
        while rest % radix == 0:
            rest //= radix
            found.append(radix)
    if rest != 1 or length % 4:
        raise ValueError(f"{length} is not 4 times a product of 2, 3 and 5")
    return sorted(found, key=lambda radix: radix == 4)


class LineFilter:
    """A transfer function along one axis, laid out for the kernel."""

    def __init__(self, transfer: np.ndarray) -> None:
        self.length = size = len(transfer)
        stages, twiddles, order, offset = [], [np.ones(1)], np.arange(size)[None], 0
        for radix in [*_radices(size), 4]:
            span = size // radix
            twiddles.append(np.exp(-2j * np.pi / size * np.outer(range(span), range(1, radix))).ravel())
            stages.append((radix, span, 2 * (offset + 1)))
            offset += span * (radix - 1)
            order = order.reshape(-1, span, radix).transpose(0, 2, 1).reshape(-1, span)
            size = span
        self.order = order.ravel()  # the frequency at each point of a transformed line
        self.tables = (
            np.array(stages[:-1], np.int64).reshape(-1, 3),
            np.concatenate(twiddles).astype(np.complex64),
            (transfer[self.order] / self.length).astype(np.complex64),
        )


@inlined
def _factor(table: Any, i: int) -> Any:
    return make_complex(table[2 * i], table[2 * i + 1])


@inlined
def _take(at: Any, step: int, q: int, twiddles: Any, inverse: bool) -> Any:
    z = load_split(at, q * step)
    return z * conj(_factor(twiddles, q - 1)) if inverse else z


@inlined
def _put(at: Any, step: int, q: int, radix: int, twiddles: Any, inverse: bool, z: Any) -> None:
    """The inverse butterfly is the forward one with its outputs in reverse order."""
    if inverse:
        store(at, (radix - q) * step, z)
    else:
        store(at, q * step, z * _factor(twiddles, q - 1))


@inlined
def _four(a: Any, b: Any, c: Any, d: Any) -> Any:
    even, odd, across, turned = a + c, b + d, a - c, times_i(b - d)
    return even + odd, across - turned, even - odd, across + turned


@inlined
def _butterfly(at: Any, step: int, radix: int, w: Any, inverse: bool) -> None:
    a, b = load_split(at, 0), _take(at, step, 1, w, inverse)
    if radix == 2:
        store(at, 0, a + b)
        _put(at, step, 1, 2, w, inverse, a - b)
    elif radix == 3:
        c = _take(at, step, 2, w, inverse)
        middle, turned = a - 0.5 * (b + c), times_i(b - c)
        store(at, 0, a + (b + c))
        _put(at, step, 1, 3, w, inverse, middle - 0.8660254037844386 * turned)
        _put(at, step, 2, 3, w, inverse, middle + 0.8660254037844386 * turned)
    elif radix == 4:
        a, b, c, d = _four(a, b, _take(at, step, 2, w, inverse), _take(at, step, 3, w, inverse))
        store(at, 0, a)
        _put(at, step, 1, 4, w, inverse, b)
        _put(at, step, 2, 4, w, inverse, c)
        _put(at, step, 3, 4, w, inverse, d)
    else:
        e = _take(at, step, 4, w, inverse)
        sum1, difference1 = b + e, b - e
        c, d = _take(at, step, 2, w, inverse), _take(at, step, 3, w, inverse)
        sum2, difference2 = c + d, c - d
        store(at, 0, a + sum1 + sum2)
        middle = a + 0.30901699437494745 * sum1 - 0.8090169943749475 * sum2
        turned = times_i(0.9510565162951535 * difference1 + 0.5877852522924731 * difference2)
        _put(at, step, 1, 5, w, inverse, middle - turned)
        _put(at, step, 4, 5, w, inverse, middle + turned)
        middle = a - 0.8090169943749475 * sum1 + 0.30901699437494745 * sum2
        turned = times_i(0.5877852522924731 * difference1 - 0.9510565162951535 * difference2)
        _put(at, step, 2, 5, w, inverse, middle - turned)
        _put(at, step, 3, 5, w, inverse, middle + turned)


@inlined
def _butterflies(line: Any, count: int, radix: int, span: int, twiddles: Any, inverse: bool) -> None:
    for first in range(0, count, radix * span):
        for j in range(span):
            factors = pointer(twiddles, 2 * (radix - 1) * j)
            _butterfly(pointer(line, (first + j) * POINT), span * POINT, radix, factors, inverse)


@inlined
def _stage(line: Any, count: int, tables: Any, i: int, inverse: bool) -> None:
    stages = tables[0]
    radix, span, twiddles = stages[i, 0], stages[i, 1], pointer(tables[1], stages[i, 2])
    # Spelling out each radix lets the compiler drop the others' code from the loop.
    if radix == 4:
        _butterflies(line, count, 4, span, twiddles, inverse)
    elif radix == 5:
        _butterflies(line, count, 5, span, twiddles, inverse)
    elif radix == 3:
        _butterflies(line, count, 3, span, twiddles, inverse)
    else:
        _butterflies(line, count, 2, span, twiddles, inverse)


@subroutine
def _forward(line: Any, count: int, tables: Any, first: int, last: int) -> None:
    for i in range(first, last):
        _stage(line, count, tables, i, False)


@subroutine
def _inverse(line: Any, count: int, tables: Any, first: int, last: int) -> None:
    for i in range(last - 1, first - 1, -1):
        _stage(line, count, tables, i, True)


@subroutine
def filter_line(line: Any, filled: int, tables: Any) -> None:
    """Convolve in place a line whose points from `filled` on count as zero."""
    stages, length = tables[0], len(tables[2])
    for j in range(filled, length):
        store(line, j * POINT, make_complex(0.0, 0.0))
    outer, size = np.int64(0), length
    while size > _IN_L1:
        outer, size = outer + 1, stages[outer, 1]
    _forward(line, length, tables, np.int64(0), outer)
    for first in range(0, length, size):
        _forward(pointer(line, first * POINT), size, tables, outer, len(stages))
        for j in range(first, first + size, 4):
            at, h = pointer(line, j * POINT), pointer(tables[2], 2 * j)
            a, b = load_split(at, 0), load_split(at, POINT)
            a, b, c, d = _four(a, b, load_split(at, 2 * POINT), load_split(at, 3 * POINT))
            a, d, c, b = _four(a * _factor(h, 0), b * _factor(h, 1), c * _factor(h, 2), d * _factor(h, 3))
            store(at, 0, a)
            store(at, POINT, b)
            store(at, 2 * POINT, c)
            store(at, 3 * POINT, d)
        _inverse(pointer(line, first * POINT), size, tables, outer, len(stages))
    _inverse(line, length, tables, np.int64(0), outer)


@subroutine
def transform_line(line: Any, spare: Any, tables: Any, order: Any, scale: float) -> None:
    """The scaled FFT of a line, whose points go to their places `order` in `spare`."""
    _forward(line, len(order), tables, np.int64(0), len(tables[0]))
    for j in range(0, len(order), 4):
        at = pointer(line, j * POINT)
        a, b = load_split(at, 0), load_split(at, POINT)
        a, b, c, d = _four(a, b, load_split(at, 2 * POINT), load_split(at, 3 * POINT))
        store(spare, order[j] * POINT, scale * a)
        store(spare, order[j + 1] * POINT, scale * b)
        store(spare, order[j + 2] * POINT, scale * c)
        store(spare, order[j + 3] * POINT, scale * d)


@inlined
def _rows_in(source: Any, w: int, line: Any) -> None:
    for first in range(0, w, 4):
        x = min(first, w - 4)
        transpose(pointer(source, 2 * x), 2 * w, pointer(line, x * POINT), LANES)


@inlined
def _rows_out(line: Any, width: int, tiles: Any, tile: int) -> None:
    """Between the passes the image lies in tiles of eight columns, so that both read memory in order."""
    for first in range(0, width, LANES):
        points = pointer(line, min(first, width - LANES) * POINT)
        target = pointer(tiles, first // LANES * tile)
        transpose(points, POINT, target, POINT)
        transpose(pointer(points, LANES), POINT, pointer(target, LANES), POINT)


@inlined
def _columns_out(line: Any, height: int, width: int, target: Any) -> None:
    for y in range(height):
        store_complex(target, 2 * y * width, load_split(line, y * POINT))


@kernel
def _convolve(images: Any, out: Any, down: Any, across: Any, buffer: Any, tiles: Any) -> None:
    (count, h, w), (_, height, width) = images.shape, out.shape
    line, tile = pointer(buffer, 0), (h + 1) * POINT
    for n in range(count):
        for first in range(0, h, LANES):
            row = min(first, h - LANES)
            _rows_in(pointer(images, 2 * (n * h + row) * w), w, line)
            filter_line(line, w, across)
            _rows_out(line, width, pointer(tiles, row * POINT), tile)
        for first in range(0, width, LANES):
            source = pointer(tiles, first // LANES * tile)
            for y in range(h):
                store(line, y * POINT, load_split(source, y * POINT))
            filter_line(line, h, down)
            _columns_out(
                line, height, width, pointer(out, 2 * (n * height * width + min(first, width - LANES)))
            )


@kernel
def _fourier(images: Any, out: Any, down: Any, across: Any, buffer: Any, tiles: Any) -> None:
    count, h, w = images.shape
    line, spare, tile = pointer(buffer, 0), pointer(buffer, (max(h, w) + 1) * POINT), (h + 1) * POINT
    for n in range(count):
        for first in range(0, h, LANES):
            row = min(first, h - LANES)
            _rows_in(pointer(images, 2 * (n * h + row) * w), w, line)
            transform_line(line, spare, across[0], across[1], w**-0.5)
            _rows_out(spare, w, pointer(tiles, row * POINT), tile)
        for first in range(0, w, LANES):
            transform_line(pointer(tiles, first // LANES * tile), spare, down[0], down[1], h**-0.5)
            _columns_out(spare, h, w, pointer(out, 2 * (n * h * w + min(first, w - LANES))))


@cache
def fourier_tables(length: int, inverse: bool) -> Any:
    """None for a length that the kernel does not take. The inverse only reverses the frequencies."""
    try:
        line = LineFilter(np.ones(length))
    except ValueError:
        return None
    return (line.tables, -line.order % length if inverse else line.order) if length >= LANES else None


def fourier(waves: np.ndarray, inverse: bool, out: np.ndarray) -> None:
    """See `plain.fourier`."""
    h, w = waves.shape[-2:]
    down, across = fourier_tables(h, inverse), fourier_tables(w, inverse)
    if down is None or across is None:
        plain.fourier(waves, inverse, out)
        return
    assert waves.shape == out.shape and out.dtype == np.complex64 and out.flags.c_contiguous
    buffer = scratch("line", (2 * (max(h, w) + 1) * POINT,), np.float32)
    images = np.ascontiguousarray(waves, np.complex64).reshape(-1, h, w)
    _fourier(images, out.reshape(-1, h, w), down, across, buffer, _tiles(h, w))


def _tiles(rows: int, columns: int) -> np.ndarray:
    return scratch("tiles", (-(-columns // LANES) * (rows + 1) * POINT,), np.float32)


def convolve(waves: np.ndarray, down: LineFilter, across: LineFilter, out: np.ndarray) -> None:
    """See `plain.convolve`."""
    (h, w), (height, width) = waves.shape[-2:], out.shape[-2:]
    assert max(h, height) <= down.length and max(w, width) <= across.length
    assert waves.shape[:-2] == out.shape[:-2] and out.flags.c_contiguous
    buffer = scratch("line", (max(down.length, across.length) * POINT,), np.float32)
    images = np.ascontiguousarray(waves, np.complex64).reshape(-1, h, w)
    _convolve(images, out.reshape(-1, height, width), down.tables, across.tables, buffer, _tiles(h, width))
