"""The inner part of `kernels.exponential`, in blocks of 8 × 8 pixels that are turned over on the way."""

from typing import Any

import numpy as np

from bh_solvers.kernels.cpu.scratch import scratch
from bh_solvers.kernels.cpu.simd import (
    LANES,
    conj,
    imag,
    inlined,
    kernel,
    lanes,
    load,
    load_complex,
    make_complex,
    pointer,
    real,
    store,
    store_complex,
    transpose,
    where_less,
)

_BLOCK = LANES * LANES
_ROUNDING = 1.5 * 2**23  # A float32 of this size has no fraction.
_TURN = 6.28125, 2 * np.pi - 6.28125  # 2π, in a part whose multiples are exact and the rest
_DARKEST = -20.0  # The series holds down to here, where no light is left.


@inlined
def _exp(logarithm: Any, phase: Any) -> Any:
    """By series for a sixteenth of the logarithm and for half the phase."""
    x = where_less(logarithm, _DARKEST, _DARKEST, logarithm) * (1 / 16)
    e = x + x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040))))))
    for _ in range(4):
        e = e * (e + 2.0)  # exp(2 x) − 1, which keeps the digits of a small x
    turns = (phase * (0.5 / np.pi) + _ROUNDING) - _ROUNDING
    h = 0.5 * (phase - turns * _TURN[0] - turns * _TURN[1])
    q = h * h
    sine = h - h * q * (1 / 6 - q * (1 / 120 - q * (1 / 5040 - q * (1 / 362880 - q * (1 / 39916800)))))
    cosine = 1.0 - q * (
        1 / 2 - q * (1 / 24 - q * (1 / 720 - q * (1 / 40320 - q * (1 / 3628800 - q / 479001600))))
    )
    return (e + 1.0) * make_complex(1.0 - 2.0 * sine * sine, 2.0 * sine * cosine)


@kernel
def _lay_out(
    logarithm: Any, mix: Any, exposure: float, tile: Any, corner: int, is_tangent: bool, out: Any, work: Any
) -> None:  # fmt: skip
    (columns, channels, rows), width, turned = logarithm.shape, out.shape[1], pointer(work, 0)
    for first_row in range(0, rows, LANES):
        y = min(first_row, rows - LANES)
        for first in range(0, columns, LANES):
            x = min(first, columns - LANES)
            for c in range(channels):
                source = pointer(logarithm, (x * channels + c) * rows + y)
                transpose(source, channels * rows, pointer(turned, c * _BLOCK), LANES)
            for r in range(LANES):
                a, b, at = lanes(exposure), lanes(0.0), 2 * (corner + (y + r) * width + x)
                for c in range(channels):
                    value = load(turned, c * _BLOCK + r * LANES)
                    a, b = a + mix[c].real * value, b + mix[c].imag * value
                z = make_complex(a, b) * load_complex(pointer(tile, 0), at) if is_tangent else _exp(a, b)
                store_complex(pointer(out, 0), at, z)


@kernel
def _fold(tile: Any, g_tile: Any, mix: Any, corner: int, out: Any, work: Any) -> None:
    """It clears `g_tile` as it goes, so a block that steps back adds nothing twice."""
    (columns, channels, rows), width = out.shape, tile.shape[1]
    turned, back = pointer(work, _BLOCK), pointer(work, 0)
    for first_row in range(0, rows, LANES):
        y = min(first_row, rows - LANES)
        for first in range(0, columns, LANES):
            x = min(first, columns - LANES)
            for r in range(LANES):
                at = 2 * (corner + (y + r) * width + x)
                z = conj(load_complex(pointer(tile, 0), at)) * load_complex(pointer(g_tile, 0), at)
                store(pointer(g_tile, 0), at, make_complex(0.0, 0.0))
                for c in range(channels):
                    store(turned, c * _BLOCK + r * LANES, mix[c].real * real(z) + mix[c].imag * imag(z))
            for c in range(channels):
                transpose(pointer(turned, c * _BLOCK), LANES, back, LANES)
                for j in range(LANES):
                    target = pointer(out, ((x + j) * channels + c) * rows + y)
                    store(target, 0, load(target, 0) + load(back, j * LANES))


def _work(logarithm: Any, mix: Any, corner: tuple[int, int], *tiles: Any) -> Any:
    """Work space, once it is sure that the kernel will stay inside these arrays."""
    (columns, channels, rows), (height, width) = logarithm.shape, tiles[0].shape
    assert logarithm.dtype == np.float32 and logarithm.flags.c_contiguous and channels == len(mix)
    assert all(a.dtype == np.complex64 and a.flags.c_contiguous and a.shape == tiles[0].shape for a in tiles)
    assert (
        min(rows, columns) >= LANES and 0 <= corner[0] <= height - rows and 0 <= corner[1] <= width - columns
    )
    return scratch("exponential", ((1 + channels) * _BLOCK,), np.float32)


def lay_out(logarithm: Any, mix: Any, exposure: float, corner: tuple[int, int], tile: Any, out: Any) -> None:
    given = out if tile is None else tile
    work, start = _work(logarithm, mix, corner, given, out), corner[0] * out.shape[1] + corner[1]
    _lay_out(logarithm, mix, float(exposure), given, start, tile is not None, out, work)


def fold(tile: Any, g_tile: Any, mix: Any, corner: tuple[int, int], out: Any) -> None:
    _fold(
        tile, g_tile, mix, corner[0] * tile.shape[1] + corner[1], out, _work(out, mix, corner, tile, g_tile)
    )
