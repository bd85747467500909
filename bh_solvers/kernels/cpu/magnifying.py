"""The resampler of `kernels.magnifying`, fused with the probe and with each frame's flux.

A frame is worked in bands of eight rows. The band is filtered down the columns and turned over, so that a
column of it becomes a point: eight real lanes and eight imaginary ones. The filter across then has one
weight for a whole point. Nothing but a band is ever stored.

    windows    (frames, 4): the row and column of the first pixel, the pitch, and the factor on the wave
    series     (frames, 2, powers, TAPS): as in `Line`, for the values and for their slopes
    moves      (frames, 3): a direction's change of row, column and factor
    sums       (frames, 5): the gradient in row and column, their stiffness, and the gradient in the factor
"""

from typing import Any

import numpy as np

from bh_solvers.kernels.cpu.scratch import scratch
from bh_solvers.kernels.cpu.simd import (
    LANES,
    block,
    conj,
    filtered,
    inlined,
    inner,
    kernel,
    lanes,
    load,
    load_complex,
    load_split,
    make_complex,
    pointer,
    spread,
    store,
    store_complex,
    subroutine,
    total,
    transpose,
)
from bh_solvers.kernels.plain import TAPS

_POINT = 2 * LANES  # float32 values
_BLOCK = LANES * _POINT  # eight points, or eight rows of eight pixels
_PARTS = 8  # of the work space


@subroutine
def _line(
    first: float, pitch: float, series: Any, size: int, factors: tuple[float, ...], starts: Any, taps: Any
) -> None:
    """Each point's first source and two sets of taps, with those beyond the image moved onto its edge.

    With the factors a, b and c, the first set is a · value, and the second b · value + c · slope.
    """
    powers, at = series.shape[1], pointer(series, 0)
    for i in range(len(starts)):
        point = first + pitch * i
        point = min(point, size + TAPS) if point > -TAPS else -TAPS
        whole = np.floor(point)
        fraction, corner = 2 * (point - whole) - 1, int(whole) - (TAPS // 2 - 1)
        value = slope = lanes(0.0)
        for power in range(powers):
            value = value * fraction + load(at, power * TAPS)
            slope = slope * fraction + load(at, (powers + power) * TAPS)
        own = pointer(taps, _POINT * i)
        store(own, 0, make_complex(factors[0] * value, factors[1] * value + factors[2] * slope))
        starts[i] = min(max(corner, 0), size - TAPS)
        if starts[i] != corner:
            store(own, _POINT, load_split(own, 0))
            store(own, 0, make_complex(0.0, 0.0))
            for tap in range(TAPS):
                place = min(max(corner + tap, 0), size - 1) - starts[i]
                own[place] += own[_POINT + tap]
                own[TAPS + place] += own[_POINT + TAPS + tap]


@subroutine
def _down(tile: Any, stride: int, starts: Any, taps: Any, top: int, wide: int, add: bool, band: Any) -> None:
    """Filter a band into blocks of eight columns. Beyond the frame, its last row repeats."""
    for r in range(LANES):
        y = min(top + r, len(starts) - 1)
        source, weights = pointer(tile, starts[y] * stride), load(taps, _POINT * y)
        for first in range(0, wide, LANES):
            z, at = filtered(pointer(source, 2 * min(first, wide - LANES)), stride, weights), first + r
            store(band, at * _POINT, z + load_split(band, at * _POINT) if add else z)


@subroutine
def _to_points(rows: Any, points: Any) -> None:
    transpose(rows, _POINT, points, LANES)
    transpose(pointer(rows, LANES), _POINT, pointer(points, _BLOCK // 2), LANES)


@subroutine
def _to_rows(points: Any, rows: Any) -> None:
    transpose(points, LANES, rows, _POINT)
    transpose(pointer(points, _BLOCK // 2), LANES, pointer(rows, LANES), _POINT)


@subroutine
def _turn(band: Any, wide: int, points: Any) -> None:
    for first in range(0, wide, LANES):
        _to_points(pointer(band, first * _POINT), pointer(points, min(first, wide - LANES) * _POINT))


@inlined
def _across(points: Any, columns: Any, taps: Any, x: int) -> Any:
    return filtered(pointer(points, (columns[x] - columns[0]) * _POINT), _POINT, load(taps, _POINT * x))


@inlined
def _row(stack: Any, k: int, y: int, x: int) -> Any:
    """In mode 0 of frame k of a (frames or 1, modes, h, w) stack."""
    count, modes, h, w = stack.shape
    return pointer(stack, 2 * ((min(k, count - 1) * modes * h + y) * w + x))


@kernel
def _waves(
    image: Any, windows: Any, series: Any, probes: Any,
    d_image: Any, d_probes: Any, moves: Any, out: Any, starts: Any, work: Any,
) -> None:  # fmt: skip
    """The exit waves if there are no `moves`, and else their tangent."""
    (count, modes, h, w), stride, is_tangent = out.shape, 2 * image.shape[1], len(moves) > 0
    size, rows, columns = work.shape[1], starts[:h], starts[h:]
    down, across, band = pointer(work, 0), pointer(work, size), pointer(work, 2 * size)
    half, d_half, points = pointer(work, 3 * size), pointer(work, 4 * size), pointer(work, 5 * size)
    patch, d_patch = pointer(points, 2 * _BLOCK), pointer(points, 3 * _BLOCK)
    for k in range(count):
        pitch, factor = windows[k, 2], windows[k, 3]
        move_y, move_x, gain = (moves[k, 0], moves[k, 1], moves[k, 2]) if is_tangent else (0.0, 0.0, 0.0)
        _line(windows[k, 0], pitch, series[k], len(image), (1.0, 0.0, move_y), rows, down)
        _line(
            windows[k, 1], pitch, series[k], image.shape[1], (factor, gain, factor * move_x), columns, across
        )
        corner, wide = 2 * columns[0], columns[-1] + TAPS - columns[0]
        for top in range(0, h, LANES):
            _down(pointer(image, corner), stride, rows, down, top, wide, np.False_, band)
            _turn(band, wide, half)
            if is_tangent:
                _down(pointer(image, corner), stride, rows, pointer(down, TAPS), top, wide, np.False_, band)
                _down(pointer(d_image, corner), stride, rows, down, top, wide, np.True_, band)
                _turn(band, wide, d_half)
            for first in range(0, w, LANES):
                x = min(first, w - LANES)
                for j in range(LANES):
                    z = _across(half, columns, across, x + j)
                    if is_tangent:
                        change = _across(half, columns, pointer(across, TAPS), x + j)
                        store(points, _BLOCK + j * _POINT, change + _across(d_half, columns, across, x + j))
                    store(points, j * _POINT, z)
                _to_rows(points, patch)
                if is_tangent:
                    _to_rows(pointer(points, _BLOCK), d_patch)
                probe, d_probe, target = (
                    _row(probes, k, top, x),
                    _row(d_probes, k, top, x),
                    _row(out, k, top, x),
                )
                for m in range(modes):
                    for r in range(min(LANES, h - top)):
                        at = 2 * (m * h + r) * w
                        z = load_complex(d_probe, at) * load_complex(patch, r * _POINT)
                        if is_tangent:
                            z += load_complex(probe, at) * load_complex(d_patch, r * _POINT)
                        store_complex(target, at, z)


@subroutine
def _spread_down(
    points: Any, wide: int, band: Any, starts: Any, taps: Any, top: int, tile: Any, stride: int
) -> None:
    """Add the adjoint of `_down` and `_turn`, and clear the points."""
    for first in range(0, wide, LANES):
        source = pointer(points, min(first, wide - LANES) * _POINT)
        _to_rows(source, pointer(band, first * _POINT))
        for j in range(LANES):
            store(source, j * _POINT, make_complex(0.0, 0.0))
    for y in range(top, min(top + LANES, len(starts))):
        target, weights = pointer(tile, starts[y] * stride), load(taps, _POINT * y)
        for first in range(0, wide, LANES):
            z = load_split(band, (first + y - top) * _POINT)
            spread(pointer(target, 2 * min(first, wide - LANES)), stride, weights, z)


@kernel
def _adjoint(
    image: Any, windows: Any, series: Any, probes: Any,
    waves: Any, g_image: Any, g_probes: Any, sums: Any, starts: Any, work: Any,
) -> None:  # fmt: skip
    (count, modes, h, w), stride = waves.shape, 2 * image.shape[1]
    size, rows, columns = work.shape[1], starts[:h], starts[h:]
    down, across, band = pointer(work, 0), pointer(work, size), pointer(work, 2 * size)
    half, d_half, points = pointer(work, 3 * size), pointer(work, 4 * size), pointer(work, 5 * size)
    g_half, in_rows = pointer(work, 6 * size), pointer(work, 7 * size)
    g_points, powers = pointer(points, _BLOCK), pointer(points, 2 * _BLOCK)
    for i in range(0, size, LANES):
        store(g_half, i, lanes(0.0))
    for k in range(count):
        pitch, factor = windows[k, 2], windows[k, 3]
        _line(windows[k, 0], pitch, series[k], len(image), (factor, 0.0, factor), rows, down)
        _line(windows[k, 1], pitch, series[k], image.shape[1], (1.0, 0.0, 1.0), columns, across)
        corner, wide = 2 * columns[0], columns[-1] + TAPS - columns[0]
        for top in range(0, h, LANES):
            _down(pointer(image, corner), stride, rows, down, top, wide, np.False_, band)
            _turn(band, wide, half)
            _down(pointer(image, corner), stride, rows, pointer(down, TAPS), top, wide, np.False_, band)
            _turn(band, wide, d_half)
            pull_y = pull_x = stiff_y = stiff_x = pull = lanes(0.0)
            for first in range(0, w, LANES):
                x, fresh = block(first, w)
                probe, g_probe, wave = (
                    _row(probes, k, top, x),
                    _row(g_probes, k, top, x),
                    _row(waves, k, top, x),
                )
                for r in range(LANES):
                    g, power = make_complex(0.0, 0.0), lanes(0.0)
                    for m in range(modes * (top + r < h)):
                        p = fresh * load_complex(probe, 2 * (m * h + r) * w)
                        g += conj(p) * load_complex(wave, 2 * (m * h + r) * w)
                        power += inner(p, p)
                    store_complex(in_rows, r * _POINT, g)
                    store(in_rows, _BLOCK + r * LANES, power)
                _to_points(in_rows, g_points)
                transpose(pointer(in_rows, _BLOCK), LANES, powers, LANES)
                for j in range(LANES):
                    g, z = load_split(g_points, j * _POINT), _across(half, columns, across, x + j)
                    pull += inner(g, z)
                    slope_x = _across(half, columns, pointer(across, TAPS), x + j)
                    slope_y, power = _across(d_half, columns, across, x + j), load(powers, j * LANES)
                    pull_y += inner(g, slope_y)
                    pull_x += inner(g, slope_x)
                    stiff_y += power * inner(slope_y, slope_y)
                    stiff_x += power * inner(slope_x, slope_x)
                    store(points, j * _POINT, z)
                    target = pointer(g_half, (columns[x + j] - columns[0]) * _POINT)
                    spread(target, _POINT, load(across, _POINT * (x + j)), g)
                _to_rows(points, in_rows)
                for m in range(modes):
                    for r in range(min(LANES, h - top)):
                        at = 2 * (m * h + r) * w
                        z = fresh * conj(load_complex(in_rows, r * _POINT)) * load_complex(wave, at)
                        store_complex(g_probe, at, load_complex(g_probe, at) + z)
            _spread_down(g_half, wide, band, rows, down, top, pointer(g_image, corner), stride)
            sums[k, 0] += total(pull_y)
            sums[k, 1] += total(pull_x)
            sums[k, 2] += total(stiff_y)
            sums[k, 3] += total(stiff_x)
            sums[k, 4] += total(pull) / factor if factor else 0.0


def _work(images: list[Any], windows: Any, series: Any, waves: Any, probes: list[Any]) -> Any:
    """Work space, once it is sure that the kernel will stay inside these arrays."""
    (count, _, h, w), (rows, columns) = waves.shape, images[0].shape
    assert all(a.dtype == np.complex64 and a.flags.c_contiguous for a in (*images, waves, *probes))
    assert all(a.shape == images[0].shape for a in images) and min(w, rows, columns) >= LANES
    assert all(a.shape[1:] == waves.shape[1:] and len(a) in (1, count) for a in probes)
    assert windows.shape == (count, 4) and series.shape[::3] == (count, TAPS) and series.dtype == np.float32
    assert min(windows[:, 2].tolist()) > 0
    size = _POINT * (max(h, w, columns) + 4 * LANES)
    return scratch("magnifying starts", (h + w,), np.int64), scratch("magnifying", (_PARTS, size), np.float32)


_STILL = np.zeros((0, 3))


def exit_waves(image: Any, windows: Any, series: Any, probes: Any, out: Any) -> None:
    work = _work([image], windows, series, out, [probes])
    _waves(image, windows, series, probes, image, probes, _STILL, out, *work)


def exit_tangent(
    image: Any, windows: Any, series: Any, probes: Any,
    d_image: Any, d_probes: Any, moves: Any, out: Any,
) -> None:  # fmt: skip
    work = _work([image, d_image], windows, series, out, [probes, d_probes])
    assert moves.shape == (len(out), 3)
    _waves(image, windows, series, probes, d_image, d_probes, moves, out, *work)


def exit_adjoint(
    image: Any, windows: Any, series: Any, probes: Any, waves: Any, g_image: Any, g_probes: Any, sums: Any
) -> None:
    """Adds to the gradients and to the sums."""
    work = _work([image, g_image], windows, series, waves, [probes, g_probes])
    assert sums.shape == (len(waves), 5)
    _adjoint(image, windows, series, probes, waves, g_image, g_probes, sums, *work)
