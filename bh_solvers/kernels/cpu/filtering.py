"""The filters of `kernels.filtering`, with both axes and all terms of a derivative in one pass.

An image is worked in bands of four rows, which are filtered down the columns and then across. A complex image
is a real one of twice the width, whose taps lie a `step` of two values apart.

    taps, firsts    as in `Filters`, with the orders 0 and 1
    rows, columns   the source of each place from `rim` before the image to `rim` after it, or −1 for a zero
"""

from typing import Any

import numpy as np

from bh_solvers.kernels.cpu.scratch import scratch
from bh_solvers.kernels.cpu.simd import kernel, pointer, subroutine
from bh_solvers.kernels.cpu.wide import WIDE, absolute, after, lanes, load, store, total
from bh_solvers.kernels.plain import TINY

BAND = 4
_BANDS = 6  # of the work space. The first holds zeros.


@subroutine
def _down(
    image: Any, n: int, zeros: Any, rows: Any, top: int, taps: Any, count: int, scale: float,
    band: Any, pitch: int,
) -> None:  # fmt: skip
    """Set the band, or add to it if there is a scale."""
    first_row = zeros if rows[top] < 0 else pointer(image, rows[top] * n)
    second_row = zeros if rows[top + 1] < 0 else pointer(image, rows[top + 1] * n)
    third_row = zeros if rows[top + 2] < 0 else pointer(image, rows[top + 2] * n)
    for first in range(0, n, WIDE):
        i = min(first, n - WIDE)
        a, b, c = load(first_row, i), load(second_row, i), load(third_row, i)
        p = q = r = s = lanes(0.0)
        for t in range(count):
            row, tap = rows[np.uintp(top + 3 + t)], taps[t]
            d = load(zeros if row < 0 else pointer(image, row * n), i)
            p, q, r, s = p + tap * a, q + tap * b, r + tap * c, s + tap * d
            a, b, c = b, c, d
        if scale:
            fresh = scale * after(first - i)
            p, q = load(band, i) + fresh * p, load(band, pitch + i) + fresh * q
            r, s = load(band, 2 * pitch + i) + fresh * r, load(band, 3 * pitch + i) + fresh * s
        store(band, i, p)
        store(band, pitch + i, q)
        store(band, 2 * pitch + i, r)
        store(band, 3 * pitch + i, s)


@subroutine
def _across(
    band: Any, pitch: int, n: int, step: int, taps: Any, count: int, scale: float,
    out: Any, stride: int, rows: int,
) -> None:  # fmt: skip
    """Set so many rows of `out`, or add to them if there is a scale."""
    for first in range(0, n, WIDE):
        i = min(first, n - WIDE)
        p = q = r = s = lanes(0.0)
        for t in range(count):
            at, tap = pointer(band, i + t * step), taps[t]
            p, q = p + tap * load(at, 0), q + tap * load(at, pitch)
            r, s = r + tap * load(at, 2 * pitch), s + tap * load(at, 3 * pitch)
        fresh = scale * after(first - i)
        for y in range(rows):
            store(out, y * stride + i, load(out, y * stride + i) + fresh * p if scale else p)
            p, q, r = q, r, s


@subroutine
def _continue(band: Any, pitch: int, columns: Any, rim: int, step: int) -> None:
    """Fill the rims of a band, unless they are to stay zero."""
    width = len(columns) - 2 * rim
    for side in range(2 * (columns[0] >= 0)):
        for x in range(side * (rim + width), side * (rim + width) + rim):
            target, source = pointer(band, step * (x - rim)), pointer(band, step * columns[x])
            target[0], target[pitch] = source[0], source[pitch]
            target[2 * pitch], target[3 * pitch] = source[2 * pitch], source[3 * pitch]


@subroutine
def _clear(start: Any, count: int) -> None:
    for i in range(0, count, WIDE):
        store(start, i, lanes(0.0))


@kernel
def _filter(
    taps: Any, firsts: Any, rows: Any, columns: Any, rim: int, first: int, count: int,
    images: Any, moved: Any, moves: Any, add: float, out: Any, work: Any,
) -> None:  # fmt: skip
    """The filtered `images`, and with `moves` also the derivative of the filtered `moved` along them."""
    (_, modes, h, n), length, pitch = out.shape, taps.shape[3], work.shape[2]
    step, zeros = n // (len(columns) - 2 * rim), pointer(work, 0)
    lead = (step * rim + WIDE - 1) // WIDE * WIDE
    band, other = pointer(work, BAND * pitch + lead), pointer(work, 2 * BAND * pitch + lead)
    _clear(zeros, 3 * BAND * pitch)
    for k in range(count):
        own = (first + k) % len(taps)
        down, across = pointer(taps, 4 * own * length), pointer(taps, (4 * own + 2) * length)
        move_y, move_x = (moves[own, 0], moves[own, 1]) if len(moves) else (0.0, 0.0)
        left = step * firsts[own, 1]
        for m in range(modes):
            at = (min(k, len(images) - 1) * modes + m) * h * n
            for y in range(0, h, BAND):
                top, left_over = rim + y + firsts[own, 0], min(BAND, h - y)
                target = pointer(out, ((min(k, len(out) - 1) * modes + m) * h + y) * n)
                _down(pointer(images, at), n, zeros, rows, top, down, length, 0.0, band, pitch)
                if move_y:
                    slope = pointer(down, length)
                    _down(pointer(moved, at), n, zeros, rows, top, slope, length, move_y, band, pitch)
                _continue(band, pitch, columns, rim, step)
                _across(pointer(band, left), pitch, n, step, across, length, add, target, n, left_over)
                if move_x:
                    _down(pointer(moved, at), n, zeros, rows, top, down, length, 0.0, other, pitch)
                    _continue(other, pitch, columns, rim, step)
                    slope = pointer(across, length)
                    _across(pointer(other, left), pitch, n, step, slope, length, move_x, target, n, left_over)


@kernel
def _slopes(
    taps: Any, firsts: Any, rows: Any, columns: Any, rim: int, first: int,
    images: Any, g: Any, of_roots: bool, sums: Any, work: Any,
) -> None:  # fmt: skip
    (count, modes, h, n), length, pitch = g.shape, taps.shape[3], work.shape[2]
    step, zeros, size = n // (len(columns) - 2 * rim), pointer(work, 0), BAND * pitch
    lead = (step * rim + WIDE - 1) // WIDE * WIDE
    bands, found = pointer(work, size + lead), pointer(work, 3 * size)
    _clear(zeros, 3 * size)
    for k in range(count):
        own, group = (first + k) % len(taps), (first + k) % sums.shape[2]
        for m in range(modes):
            image = pointer(images, (min(k, len(images) - 1) * modes + m) * h * n)
            for y in range(0, h, BAND):
                top, left_over = rim + y + firsts[own, 0], min(BAND, h - y)
                for order in range(2):
                    band, down = pointer(bands, order * size), pointer(taps, (4 * own + order) * length)
                    _down(image, n, zeros, rows, top, down, length, 0.0, band, pitch)
                    _continue(band, pitch, columns, rim, step)
                for j in range(2 + of_roots):  # the slope down, the slope across, and the filtered image
                    band, target = (
                        pointer(bands, (j == 0) * size + step * firsts[own, 1]),
                        pointer(found, j * size),
                    )
                    across = pointer(taps, (4 * own + 2 + (j == 1)) * length)
                    _across(band, pitch, n, step, across, length, 0.0, target, pitch, left_over)
                pull_y = pull_x = stiff_y = stiff_x = lanes(0.0)
                for r in range(left_over):
                    row, line = pointer(g, ((k * modes + m) * h + y + r) * n), pointer(found, r * pitch)
                    for start in range(0, n, WIDE):
                        i = min(start, n - WIDE)
                        weight, slope_y, slope_x = after(start - i), load(line, i), load(line, size + i)
                        pull = weight * load(row, i)
                        if of_roots:
                            weight *= 0.25 / (absolute(load(line, 2 * size + i)) + TINY)
                        pull_y, stiff_y = pull_y + pull * slope_y, stiff_y + weight * slope_y * slope_y
                        pull_x, stiff_x = pull_x + pull * slope_x, stiff_x + weight * slope_x * slope_x
                sums[k, 0, group, 0] += total(pull_y)
                sums[k, 0, group, 1] += total(pull_x)
                sums[k, 1, group, 0] += total(stiff_y)
                sums[k, 1, group, 1] += total(stiff_x)


def _real(count: int, *stacks: Any) -> list[Any]:
    """As real values, once it is sure that they hold `count` images or one, all of the same kind."""
    shape, dtype = stacks[0].shape[1:], stacks[0].dtype
    for stack in stacks:
        assert stack.shape[1:] == shape and stack.dtype == dtype and len(stack) in (1, count)
        assert stack.flags.c_contiguous
    return [*stacks] if dtype == np.float32 else [stack.view(np.float32) for stack in stacks]


def _work(tables: tuple[Any, ...], real: Any) -> Any:
    _, _, rows, columns, rim = tables
    step, rest = divmod(real.shape[3], len(columns) - 2 * rim)
    assert len(rows) == real.shape[2] + 2 * rim and real.shape[3] >= WIDE and not rest
    assert step == 1 or (step == 2 and columns[0] < 0)
    pitch = WIDE * ((real.shape[3] + 2 * step * rim) // WIDE + 2 | 1)  # Odd, so that rows share no cache set.
    return scratch("filtering", (_BANDS, BAND, pitch), np.float32)


_STILL = np.zeros((0, 2))


def filter_into(
    tables: tuple[Any, ...], frames: slice, images: Any, moved: Any, moves: Any, add: bool, out: Any
) -> None:
    count = frames.stop - frames.start
    images, moved, out = _real(count, images, moved, out)
    assert moves is None or moves.shape == tables[1].shape
    moves = _STILL if moves is None else moves
    _filter(*tables, frames.start, count, images, moved, moves, float(add), out, _work(tables, out))


def add_slopes(tables: tuple[Any, ...], first: int, images: Any, g: Any, of_roots: bool, sums: Any) -> None:
    images, g = _real(len(g), images, g)
    assert len(sums) == len(g) and sums.shape[1::2] == (2, 2)
    _slopes(*tables, first, images, g, of_roots, sums, _work(tables, g))
