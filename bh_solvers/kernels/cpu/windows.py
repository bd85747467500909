"""The separable eight-tap shift, alone and fused with the probe. `plain` documents each function.

A frame is worked in bands of four whole rows, which share the rows under the filter and lie in order.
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

_BAND = 4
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
def _down(source: Any, stride: int, w: Any, i: int) -> Any:
    """The band's four rows, filtered from the eleven under them."""
    first, second = (
        _filtered(pointer(source, i), stride, w),
        _filtered(pointer(source, stride + i), stride, w),
    )
    third = _filtered(pointer(source, 2 * stride + i), stride, w)
    return first, second, third, _filtered(pointer(source, 3 * stride + i), stride, w)


@inlined
def _fill(band: Any, pitch: int, source: Any, stride: int, w: Any, n: int, add: bool) -> None:
    """Filter a band down the columns, wide enough for n pixels to be filtered across."""
    count = 2 * (n + TAPS - 1)
    for first in range(0, count, LANES):
        i, fresh = block(first, count)
        rows = _down(source, stride, w, i)
        for r in range(_BAND):
            store(band, r * pitch + i, load(band, r * pitch + i) + fresh * rows[r] if add else rows[r])


@inlined
def _across(row: Any, x: int, w: Any) -> Any:
    return split(_filtered(pointer(row, 2 * x), 2, w), _filtered(pointer(row, 2 * x + LANES), 2, w))


@inlined
def _at(stack: Any, k: int, y: int) -> Any:
    """Mode 0 of frame k in a (frames or 1, modes, h, w) stack."""
    count, modes, h, w = stack.shape
    return pointer(stack, 2 * (min(k, count - 1) * modes * h + y) * w)


@inlined
def _under(image: Any, corners: Any, k: int, y: int) -> Any:
    return pointer(image, 2 * ((corners[k, 0] + y) * image.shape[1] + corners[k, 1]))


@kernel
def _exit_waves(obj: Any, probes: Any, corners: Any, weights: Any, out: Any, work: Any) -> None:
    (count, modes, h, w), stride, pitch = out.shape, 2 * obj.shape[1], work.shape[2]
    band = pointer(work, 0)
    for k in range(count):
        down, across = _weights(weights, k, 0, 0, 1.0), _weights(weights, k, 1, 0, 1.0)
        for first_row in range(0, h, _BAND):
            top = min(first_row, h - _BAND)
            _fill(band, pitch, _under(obj, corners, k, top), stride, down, w, False)
            for y in range(first_row, top + _BAND):
                row, probe, target = pointer(band, (y - top) * pitch), _at(probes, k, y), _at(out, k, y)
                for first in range(0, w, LANES):
                    x = min(first, w - LANES)
                    patch = _across(row, x, across)
                    for m in range(modes):
                        at = 2 * (m * h * w + x)
                        store_complex(target, at, load_complex(probe, at) * patch)


@kernel
def _exit_tangent(
    obj: Any, probes: Any, corners: Any, weights: Any,
    d_obj: Any, d_probes: Any, moves: Any, out: Any, work: Any,
) -> None:  # fmt: skip
    (count, modes, h, w), stride, pitch = out.shape, 2 * obj.shape[1], work.shape[2]
    band, d_band, moving = pointer(work, 0), pointer(work, _BAND * pitch), len(moves) > 0
    for k in range(count):
        down, across = _weights(weights, k, 0, 0, 1.0), _weights(weights, k, 1, 0, 1.0)
        d_down = _weights(weights, k, 0, 1, moves[k, 0] if moving else 0.0)
        d_across = _weights(weights, k, 1, 1, moves[k, 1] if moving else 0.0)
        for first_row in range(0, h, _BAND):
            top = min(first_row, h - _BAND)
            _fill(band, pitch, _under(obj, corners, k, top), stride, down, w, False)
            _fill(d_band, pitch, _under(d_obj, corners, k, top), stride, down, w, False)
            if moving:
                _fill(d_band, pitch, _under(obj, corners, k, top), stride, d_down, w, True)
            for y in range(first_row, top + _BAND):
                row, d_row = pointer(band, (y - top) * pitch), pointer(d_band, (y - top) * pitch)
                probe, d_probe, target = _at(probes, k, y), _at(d_probes, k, y), _at(out, k, y)
                for first in range(0, w, LANES):
                    x = min(first, w - LANES)
                    patch, d_patch = _across(row, x, across), _across(d_row, x, across)
                    if moving:
                        d_patch += _across(row, x, d_across)
                    for m in range(modes):
                        at = 2 * (m * h * w + x)
                        change = load_complex(probe, at) * d_patch + load_complex(d_probe, at) * patch
                        store_complex(target, at, change)


@inlined
def _add(target: Any, offset: int, value: Any) -> None:
    store(target, offset, load(target, offset) + value)


@inlined
def _spread(lit: Any, pitch: int, n: int, w: Any, across: Any, target: Any, stride: int) -> None:
    """The filter's transpose: a band across its rows, then down onto the eleven rows under it."""
    count = 2 * (n + TAPS - 1)
    for first in range(0, count, LANES):
        i, fresh = block(first, count)
        a, b = _filtered(pointer(lit, i), -2, across), _filtered(pointer(lit, pitch + i), -2, across)
        c = _filtered(pointer(lit, 2 * pitch + i), -2, across)
        d = _filtered(pointer(lit, 3 * pitch + i), -2, across)
        a, b, c, d, at = fresh * a, fresh * b, fresh * c, fresh * d, pointer(target, i)
        _add(at, 0, w[0] * a)
        _add(at, stride, w[1] * a + w[0] * b)
        _add(at, 2 * stride, w[2] * a + w[1] * b + w[0] * c)
        for j in range(3, TAPS):
            _add(at, j * stride, w[j] * a + w[j - 1] * b + w[j - 2] * c + w[j - 3] * d)
        _add(at, 8 * stride, w[7] * b + w[6] * c + w[5] * d)
        _add(at, 9 * stride, w[7] * c + w[6] * d)
        _add(at, 10 * stride, w[7] * d)


@kernel
def _exit_adjoint(
    obj: Any, probes: Any, corners: Any, weights: Any,
    waves: Any, g_obj: Any, g_probes: Any, sums: Any, work: Any,
) -> None:  # fmt: skip
    (count, modes, h, w), stride, pitch = waves.shape, 2 * obj.shape[1], work.shape[2]
    band, slopes, lit = (
        pointer(work, 0),
        pointer(work, _BAND * pitch),
        pointer(work, 2 * _BAND * pitch + _LEAD),
    )
    moving = len(sums) > 0
    for k in range(count):
        down, across = _weights(weights, k, 0, 0, 1.0), _weights(weights, k, 1, 0, 1.0)
        d_down, d_across = _weights(weights, k, 0, 1, 1.0), _weights(weights, k, 1, 1, 1.0)
        for first_row in range(0, h, _BAND):
            top = min(first_row, h - _BAND)
            if first_row == 0 or top < first_row:
                for i in range(0, _BAND * pitch, LANES):
                    store(lit, i - _LEAD, lanes(0.0))
            _fill(band, pitch, _under(obj, corners, k, top), stride, down, w, False)
            if moving:
                _fill(slopes, pitch, _under(obj, corners, k, top), stride, d_down, w, False)
            for y in range(first_row, top + _BAND):
                row, g_row = pointer(band, (y - top) * pitch), pointer(lit, (y - top) * pitch)
                probe, g_probe, wave = _at(probes, k, y), _at(g_probes, k, y), _at(waves, k, y)
                slope = pointer(slopes, (y - top) * pitch)
                pull_y = pull_x = stiff_y = stiff_x = lanes(0.0)
                for first in range(0, w, LANES):
                    x, fresh = block(first, w)
                    patch = fresh * conj(_across(row, x, across))
                    g_patch, power = make_complex(0.0, 0.0), lanes(0.0)
                    for m in range(modes):
                        at = 2 * (m * h * w + x)
                        p, z = load_complex(probe, at), load_complex(wave, at)
                        store_complex(g_probe, at, load_complex(g_probe, at) + patch * z)
                        g_patch += conj(p) * z
                        power += inner(p, p)
                    store_complex(g_row, 2 * x, g_patch)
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
            _spread(lit, pitch, w, down, across, _under(g_obj, corners, k, top), stride)


def _work(images: list[Any], corners: np.ndarray, weights: np.ndarray, waves: Any, probes: list[Any]) -> Any:
    """Work space, once it is sure that the kernel will stay inside these arrays."""
    plain.check_windows(images[0].shape, corners, waves.shape[-2:])
    assert all(a.dtype == np.complex64 and a.flags.c_contiguous for a in (*images, waves, *probes))
    assert all(a.shape == images[0].shape for a in images) and min(waves.shape[-2:]) >= LANES
    assert all(a.shape[1:] == waves.shape[1:] and len(a) in (1, len(waves)) for a in probes)
    assert (
        weights.shape == (len(waves), 2, 2, TAPS)
        and weights.dtype == np.float32
        and weights.flags.c_contiguous
    )
    pitch = 2 * LANES * (waves.shape[-1] // LANES + 4)
    return scratch("windows", (3, _BAND, pitch), np.float32)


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
