"""The separable eight-tap shift, alone and fused with the probe. `plain` documents each function.

A frame is worked in strips of columns, so that the eight rows under the filter stay in the first cache.
"""

from typing import Any

import numpy as np

from bh_solvers.kernels import plain
from bh_solvers.kernels.cpu.scratch import scratch
from bh_solvers.kernels.cpu.simd import (
    LANES,
    block,
    conj,
    inlined,
    inner,
    kernel,
    lanes,
    load,
    load_complex,
    make_complex,
    pointer,
    split,
    store,
    store_complex,
    total,
)
from bh_solvers.kernels.plain import TAPS

_STRIP = 320  # pixels at most
_ROW = 2 * (_STRIP + 3 * TAPS)  # float32 values in a row of work space
_LEAD = 2 * TAPS  # zeros before a row that is spread back, and as many after it


@inlined
def _taps(w: Any, scale: float) -> Any:
    s = np.float32(scale)
    return s * w[0], s * w[1], s * w[2], s * w[3], s * w[4], s * w[5], s * w[6], s * w[7]


@inlined
def _weights(weights: Any, k: int, axis: int, order: int, scale: float) -> Any:
    return _taps(pointer(weights, ((2 * k + axis) * 2 + order) * TAPS), scale)


@inlined
def _filtered(at: Any, step: int, w: Any) -> Any:
    low = load(at, 0) * w[0] + load(at, step) * w[1] + load(at, 2 * step) * w[2] + load(at, 3 * step) * w[3]
    low = low + load(at, 4 * step) * w[4] + load(at, 5 * step) * w[5]
    return low + load(at, 6 * step) * w[6] + load(at, 7 * step) * w[7]


@inlined
def _down(source: Any, stride: int, w: Any, n: int, row: Any) -> None:
    """Filter eight rows into one, wide enough for n pixels to be filtered across."""
    count = 2 * (n + TAPS - 1)
    for first in range(0, count, LANES):
        i = min(first, count - LANES)
        store(row, i, _filtered(pointer(source, i), stride, w))


@inlined
def _across(row: Any, x: int, w: Any) -> Any:
    return split(_filtered(pointer(row, 2 * x), 2, w), _filtered(pointer(row, 2 * x + LANES), 2, w))


@inlined
def _strips(width: int) -> int:
    return -(-width // _STRIP)


@inlined
def _strip(width: int, i: int) -> tuple[int, int]:
    """The first column and the width of a strip."""
    first = width * i // _strips(width)
    return first, width * (i + 1) // _strips(width) - first


@inlined
def _at(stack: Any, k: int, y: int, x: int) -> Any:
    """Mode 0 of frame k in a (frames or 1, modes, h, w) stack."""
    count, modes, h, w = stack.shape
    return pointer(stack, 2 * ((min(k, count - 1) * modes * h + y) * w + x))


@inlined
def _under(image: Any, corners: Any, k: int, y: int, x: int) -> Any:
    return pointer(image, 2 * ((corners[k, 0] + y) * image.shape[1] + corners[k, 1] + x))


@kernel
def _exit_waves(obj: Any, probes: Any, corners: Any, weights: Any, out: Any, work: Any) -> None:
    (count, modes, h, w), stride, row = out.shape, 2 * obj.shape[1], pointer(work, 0)
    for k in range(count):
        down, across = _weights(weights, k, 0, 0, 1.0), _weights(weights, k, 1, 0, 1.0)
        for i in range(_strips(w)):
            left, n = _strip(w, i)
            for y in range(h):
                _down(_under(obj, corners, k, y, left), stride, down, n, row)
                probe, target = _at(probes, k, y, left), _at(out, k, y, left)
                for first in range(0, n, LANES):
                    x = min(first, n - LANES)
                    patch = _across(row, x, across)
                    for m in range(modes):
                        at = 2 * (m * h * w + x)
                        store_complex(target, at, load_complex(probe, at) * patch)


@kernel
def _exit_tangent(
    obj: Any,
    probes: Any,
    corners: Any,
    weights: Any,
    d_obj: Any,
    d_probes: Any,
    moves: Any,
    out: Any,
    work: Any,
) -> None:
    (count, modes, h, w), stride, moving = out.shape, 2 * obj.shape[1], len(moves) > 0
    row, d_row, slope = pointer(work, 0), pointer(work, _ROW), pointer(work, 2 * _ROW)
    for k in range(count):
        down, across = _weights(weights, k, 0, 0, 1.0), _weights(weights, k, 1, 0, 1.0)
        d_down = _weights(weights, k, 0, 1, moves[k, 0] if moving else 0.0)
        d_across = _weights(weights, k, 1, 1, moves[k, 1] if moving else 0.0)
        for i in range(_strips(w)):
            left, n = _strip(w, i)
            for y in range(h):
                source = _under(obj, corners, k, y, left)
                _down(source, stride, down, n, row)
                _down(_under(d_obj, corners, k, y, left), stride, down, n, d_row)
                if moving:
                    _down(source, stride, d_down, n, slope)
                    for j in range(0, 2 * (n + TAPS - 1), LANES):
                        store(d_row, j, load(d_row, j) + load(slope, j))
                probe, d_probe, target = (
                    _at(probes, k, y, left),
                    _at(d_probes, k, y, left),
                    _at(out, k, y, left),
                )
                for first in range(0, n, LANES):
                    x = min(first, n - LANES)
                    patch, d_patch = _across(row, x, across), _across(d_row, x, across)
                    if moving:
                        d_patch += _across(row, x, d_across)
                    for m in range(modes):
                        at = 2 * (m * h * w + x)
                        change = load_complex(probe, at) * d_patch + load_complex(d_probe, at) * patch
                        store_complex(target, at, change)


@inlined
def _spread(lit: Any, n: int, y: int, down: Any, across: Any, ring: Any, target: Any) -> None:
    """The filter's transpose for row y. The ring holds the last eight rows twice, so they lie in order."""
    count, newest = 2 * (n + TAPS - 1), pointer(ring, y % TAPS * _ROW)
    for i in range(0, count, LANES):
        value = _filtered(pointer(lit, _LEAD + i), -2, across)
        store(newest, i, value)
        store(newest, TAPS * _ROW + i, value)
    for first in range(0, count, LANES):
        i, fresh = block(first, count)
        store(target, i, load(target, i) + fresh * _filtered(pointer(newest, TAPS * _ROW + i), -_ROW, down))


@kernel
def _exit_adjoint(
    obj: Any,
    probes: Any,
    corners: Any,
    weights: Any,
    waves: Any,
    g_obj: Any,
    g_probes: Any,
    sums: Any,
    work: Any,
) -> None:
    (count, modes, h, w), stride, moving = waves.shape, 2 * obj.shape[1], len(sums) > 0
    row, slope, lit, ring = (
        pointer(work, 0),
        pointer(work, _ROW),
        pointer(work, 2 * _ROW),
        pointer(work, 3 * _ROW),
    )
    for k in range(count):
        down, across = _weights(weights, k, 0, 0, 1.0), _weights(weights, k, 1, 0, 1.0)
        d_down, d_across = _weights(weights, k, 0, 1, 1.0), _weights(weights, k, 1, 1, 1.0)
        for i in range(_strips(w)):
            left, n = _strip(w, i)
            work[2 * _ROW :] = 0
            for y in range(h):
                source = _under(obj, corners, k, y, left)
                _down(source, stride, down, n, row)
                if moving:
                    _down(source, stride, d_down, n, slope)
                probe, g_probe, wave = (
                    _at(probes, k, y, left),
                    _at(g_probes, k, y, left),
                    _at(waves, k, y, left),
                )
                pull_y = pull_x = stiff_y = stiff_x = lanes(0.0)
                for first in range(0, n, LANES):
                    x, fresh = block(first, n)
                    patch = fresh * conj(_across(row, x, across))
                    g_patch, power = make_complex(0.0, 0.0), lanes(0.0)
                    for m in range(modes):
                        at = 2 * (m * h * w + x)
                        p, z = load_complex(probe, at), load_complex(wave, at)
                        store_complex(g_probe, at, load_complex(g_probe, at) + patch * z)
                        g_patch += conj(p) * z
                        power += inner(p, p)
                    store_complex(lit, _LEAD + 2 * x, g_patch)
                    if moving:
                        slope_y, slope_x = (
                            fresh * _across(slope, x, across),
                            fresh * _across(row, x, d_across),
                        )
                        pull_y += inner(g_patch, slope_y)
                        pull_x += inner(g_patch, slope_x)
                        stiff_y += power * inner(slope_y, slope_y)
                        stiff_x += power * inner(slope_x, slope_x)
                if moving:
                    sums[k, 0] += total(pull_y)
                    sums[k, 1] += total(pull_x)
                    sums[k, 2] += total(stiff_y)
                    sums[k, 3] += total(stiff_x)
                _spread(lit, n, y, down, across, ring, _under(g_obj, corners, k, y, left))
            work[2 * _ROW : 3 * _ROW] = 0
            for y in range(h, h + TAPS - 1):
                _spread(lit, n, y, down, across, ring, _under(g_obj, corners, k, y, left))


def _work(images: list[Any], corners: np.ndarray, weights: np.ndarray, waves: Any, probes: list[Any]) -> Any:
    """Work space, once it is sure that the kernel will stay inside these arrays."""
    plain.check_windows(images[0].shape, corners, waves.shape[-2:])
    assert all(a.dtype == np.complex64 and a.flags.c_contiguous for a in (*images, waves, *probes))
    assert all(a.shape == images[0].shape for a in images) and waves.shape[-1] >= LANES
    assert all(a.shape[1:] == waves.shape[1:] and len(a) in (1, len(waves)) for a in probes)
    assert (
        weights.shape == (len(waves), 2, 2, TAPS)
        and weights.dtype == np.float32
        and weights.flags.c_contiguous
    )
    return scratch("windows", ((3 + 2 * TAPS) * _ROW,), np.float32)


_NONE = np.zeros((0, 0))


def exit_waves(obj: Any, probes: Any, corners: Any, weights: Any, out: Any) -> None:
    _exit_waves(obj, probes, corners, weights, out, _work([obj], corners, weights, out, [probes]))


def exit_tangent(
    obj: Any, probes: Any, corners: Any, weights: Any, d_obj: Any, d_probes: Any, moves: Any, out: Any
) -> None:
    work = _work([obj, d_obj], corners, weights, out, [probes, d_probes])
    _exit_tangent(
        obj, probes, corners, weights, d_obj, d_probes, _NONE if moves is None else moves, out, work
    )


def exit_adjoint(
    obj: Any, probes: Any, corners: Any, weights: Any, waves: Any, g_obj: Any, g_probes: Any, sums: Any
) -> None:
    work = _work([obj, g_obj], corners, weights, waves, [probes, g_probes])
    _exit_adjoint(
        obj, probes, corners, weights, waves, g_obj, g_probes, _NONE if sums is None else sums, work
    )


def _unit_probe(stack: Any, down: Any, across: Any) -> tuple[Any, Any]:
    weights = np.zeros((len(stack), 2, 2, TAPS), np.float32)
    weights[:, 0, 0], weights[:, 1, 0] = down, across
    return np.ones((1, 1, *stack.shape[1:]), np.complex64), weights


def patches(obj: Any, corners: Any, down: Any, across: Any, out: Any) -> None:
    probe, weights = _unit_probe(out, down, across)
    exit_waves(np.ascontiguousarray(obj), probe, corners, weights, out[:, None])


def patches_adjoint(stack: Any, corners: Any, down: Any, across: Any, g_obj: Any) -> None:
    probe, weights = _unit_probe(stack, down, across)
    waves = np.ascontiguousarray(stack)[:, None]
    exit_adjoint(g_obj, probe, corners, weights, waves, g_obj, np.zeros_like(probe), None)
