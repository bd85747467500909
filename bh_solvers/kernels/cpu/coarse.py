"""To and from a coarse grid, for the preconditioner. `plain` documents each function."""

from typing import Any

import numpy as np

from bh_solvers.kernels.cpu.scratch import scratch
from bh_solvers.kernels.cpu.simd import (
    LANES,
    block,
    conj,
    imag,
    inlined,
    kernel,
    load,
    load_complex,
    pointer,
    real,
    store,
    store_complex,
    times_i,
)
from bh_solvers.kernels.plain import coarse_shape


@kernel
def _restrict(
    u: Any, v: Any, factor: int, imaginary: bool, top: int, bottom: int, out: Any, work: Any
) -> None:
    h, w = u.shape
    row = pointer(work, 0)
    for j in range(top, bottom):
        for x in range(len(work)):
            work[x] = 0
        for y in range(max((j - 1) * factor + 1, 0), min((j + 1) * factor, h)):
            tent = 1 - abs(y - j * factor) / factor
            for first in range(0, w, LANES):
                x, fresh = block(first, w)
                z = conj(load_complex(pointer(u, 0), 2 * (y * w + x))) * load_complex(
                    pointer(v, 0), 2 * (y * w + x)
                )
                store(
                    row,
                    factor + x,
                    load(row, factor + x) + tent * fresh * (imag(z) if imaginary else real(z)),
                )
        for i in range(out.shape[1]):
            out[j, i] = 0
        for d in range(1 - factor, factor):
            weight = np.float32((1 - abs(d) / factor) / factor**2)
            for i in range(out.shape[1]):
                out[j, i] += weight * row[(i + 1) * factor + d]


@inlined
def widen(coarse: Any, j: int, factor: int, row: Any) -> None:
    for d in range(factor):
        t = np.float32(d / factor)
        for i in range(coarse.shape[1] - 1):
            row[i * factor + d] = coarse[j, i] + t * (coarse[j, i + 1] - coarse[j, i])


@kernel
def _prolong(
    g: Any, carrier: Any, scale: Any, phase: Any, factor: int, top: int, bottom: int, out: Any, work: Any
) -> None:
    (h, w), n = g.shape, len(work) // 4
    scale0, scale1, phase0, phase1 = (
        pointer(work, 0),
        pointer(work, n),
        pointer(work, 2 * n),
        pointer(work, 3 * n),
    )
    for j in range(top, min(bottom, len(scale) - 1)):
        if j == top:
            widen(scale, j, factor, scale1)
            widen(phase, j, factor, phase1)
        scale0, scale1, phase0, phase1 = scale1, scale0, phase1, phase0
        widen(scale, j + 1, factor, scale1)
        widen(phase, j + 1, factor, phase1)
        for y in range(j * factor, min((j + 1) * factor, h)):
            t = y / factor - j
            for first in range(0, w, LANES):
                x = min(first, w - LANES)
                a = (1 - t) * load(scale0, x) + t * load(scale1, x)
                b = (1 - t) * load(phase0, x) + t * load(phase1, x)
                at = 2 * (y * w + x)
                turn = times_i(b * load_complex(pointer(carrier, 0), at))
                store_complex(pointer(out, 0), at, a * load_complex(pointer(g, 0), at) + turn)


@kernel
def add_windows(window: Any, corners: Any, out: Any) -> None:
    h, w = window.shape
    for k in range(len(corners)):
        for y in range(h):
            row, source = out[corners[k, 0] + y, corners[k, 1] : corners[k, 1] + w], window[y]
            for x in range(len(row)):
                row[x] += source[x]


def coarse_work(fine: list[Any], coarse: list[Any], factor: int, rows: int) -> Any:
    shape = fine[0].shape
    assert all(a.shape == shape and a.dtype == np.complex64 and a.flags.c_contiguous for a in fine)
    assert all(a.shape == coarse_shape(shape, factor) and a.dtype == np.float32 for a in coarse)
    return scratch("coarse", (rows * (coarse[0].shape[1] + 1) * factor,), np.float32)


def restrict(u: Any, v: Any, factor: int, imaginary: bool, rows: slice, out: Any) -> None:
    _restrict(u, v, factor, imaginary, rows.start, rows.stop, out, coarse_work([u, v], [out], factor, 1))


def prolong(g: Any, carrier: Any, scale: Any, phase: Any, factor: int, rows: slice, out: Any) -> None:
    work = coarse_work([g, carrier, out], [scale, phase], factor, 4)
    _prolong(
        g,
        carrier,
        np.ascontiguousarray(scale),
        np.ascontiguousarray(phase),
        factor,
        rows.start,
        rows.stop,
        out,
        work,
    )
