"""A wave's modulus and phase, taken apart pixel by pixel. `model.detector_plane.turning` spells each out."""

from typing import Any

import numpy as np

from bh_solvers.kernels.cpu.coarse import coarse_work, widen
from bh_solvers.kernels.cpu.simd import (
    LANES,
    inlined,
    inner,
    kernel,
    load,
    load_complex,
    make_complex,
    pointer,
    sqrt,
    store,
    store_complex,
    times_i,
)

_ROUNDER = 1.5 * 2**23  # A float32 of this size has no fraction.


@inlined
def _rotation_less_one(angle: Any) -> Any:
    """exp(i angle) − 1, from Taylor's series of the half angle, which is first brought within ±π / 2."""
    x = 0.5 * angle - np.pi * ((angle * (0.5 / np.pi) + _ROUNDER) - _ROUNDER)
    y = x * x
    sine = 1 / 120 + y * (-1 / 5040 + y * (1 / 362880 - y * (1 / 39916800)))
    sine = x + x * y * (-1 / 6 + y * sine)
    cosine = 1 / 24 + y * (-1 / 720 + y * (1 / 40320 + y * (-1 / 3628800 + y * (1 / 479001600))))
    cosine = 1 + y * (-0.5 + y * cosine)
    return make_complex(-2 * sine * sine, 2 * sine * cosine)


@kernel
def _turn(image: Any, dark: float, direction: Any, length: float, change: Any, onward: Any) -> None:
    for first in range(0, image.size, LANES):
        at = 2 * min(first, image.size - LANES)
        z, u = load_complex(pointer(image, 0), at), load_complex(pointer(direction, 0), at)
        angle = length * inner(times_i(z), u) / (inner(z, z) + dark)
        turn, rest = _rotation_less_one(angle), length * u - times_i(angle * z)
        store_complex(pointer(change, 0), at, rest + (z + rest) * turn)
        store_complex(pointer(onward, 0), at, u + u * turn)


@inlined
def _across(z: Any, dark: float) -> Any:
    return times_i(z) * (1 / sqrt(inner(z, z) + dark))


@inlined
def _between(rows: Any, n: int, t: float, x: int) -> Any:
    return (1 - t) * load(rows, x) + t * load(rows, n + x)


@inlined
def _advance(coarse: Any, j: int, first: bool, factor: int, rows: Any, n: int) -> None:
    """Put coarse rows j and j + 1, widened, n apart."""
    if first:
        widen(coarse, j, factor, rows)
    else:
        for x in range(n):
            rows[x] = rows[n + x]
    widen(coarse, j + 1, factor, pointer(rows, n))


@kernel
def _phase_part(
    image: Any, dark: float, g: Any, root: Any, factor: int, top: int, bottom: int, out: Any, work: Any
) -> None:
    (h, w), n, roots = g.shape, len(work) // 6, pointer(work, 0)
    for j in range(top, min(bottom, len(root) - 1)):
        _advance(root, j, j == top, factor, roots, n)
        for y in range(j * factor, min((j + 1) * factor, h)):
            t, row = y / factor - j, pointer(out, (y + 1) * (w + 2) + 1)
            for first in range(0, w, LANES):
                x = min(first, w - LANES)
                at = 2 * (y * w + x)
                across = _across(load_complex(pointer(image, 0), at), dark)
                store(row, x, _between(roots, n, t, x) * inner(across, load_complex(pointer(g, 0), at)))


@inlined
def _smoothed(at: Any, step: int, side: float) -> Any:
    return side * (load(at, -step) + load(at, step)) + (1 - 2 * side) * load(at, 0)


@kernel
def _scale_parts(
    image: Any, dark: float, g: Any, part: Any, side: float, modulus: Any, root: Any, turn: Any,
    factor: int, top: int, bottom: int, out: Any, work: Any,
) -> None:  # fmt: skip
    (h, w), n = g.shape, len(work) // 6
    moduli, roots, turns = pointer(work, 0), pointer(work, 2 * n), pointer(work, 4 * n)
    for j in range(top, min(bottom, len(root) - 1)):
        _advance(modulus, j, j == top, factor, moduli, n)
        _advance(root, j, j == top, factor, roots, n)
        _advance(turn, j, j == top, factor, turns, n)
        for y in range(j * factor, min((j + 1) * factor, h)):
            t, row = y / factor - j, pointer(part, (y + 1) * (w + 2) + 1)
            for first in range(0, w, LANES):
                x = min(first, w - LANES)
                at = 2 * (y * w + x)
                z, u = load_complex(pointer(image, 0), at), load_complex(pointer(g, 0), at)
                across, scale = _across(z, dark), _between(moduli, n, t, x)
                beside = _smoothed(pointer(row, x - 1), w + 2, side) + _smoothed(
                    pointer(row, x + 1), w + 2, side
                )
                phase = side * beside + (1 - 2 * side) * _smoothed(pointer(row, x), w + 2, side)
                phase = _between(roots, n, t, x) * phase - scale * inner(across, u)
                slow = times_i(_between(turns, n, t, x) * z)
                store_complex(pointer(out, 0), at, scale * u + phase * across + slow)


def turn(image: Any, dark: float, direction: Any, length: float, change: Any, onward: Any) -> None:
    arrays = image, direction, change, onward
    assert all(a.shape == image.shape and a.dtype == np.complex64 and a.flags.c_contiguous for a in arrays)
    assert image.size >= LANES or not image.size
    _turn(image, float(dark), direction, float(length), change, onward)


def phase_part(image: Any, dark: float, g: Any, root: Any, factor: int, rows: slice, out: Any) -> None:
    """`out` has a border of one pixel, which stays as it is."""
    work = coarse_work([image, g], [root], factor, 6)
    _check_border(image, out)
    _phase_part(image, float(dark), g, np.ascontiguousarray(root), factor, rows.start, rows.stop, out, work)


def scale_parts(
    image: Any, dark: float, g: Any, part: Any, side: float, maps: Any, factor: int, rows: slice, out: Any
) -> None:
    """part: from `phase_part`. maps: the scale of the modulus, the root of the phase's, and the slow turn."""
    work = coarse_work([image, g, out], maps, factor, 6)
    _check_border(image, part)
    maps = map(np.ascontiguousarray, maps)
    _scale_parts(image, float(dark), g, part, float(side), *maps, factor, rows.start, rows.stop, out, work)


def _check_border(image: Any, bordered: Any) -> None:
    assert bordered.shape == (len(image) + 2, image.shape[1] + 2) and image.shape[1] >= LANES
    assert bordered.dtype == np.float32 and bordered.flags.c_contiguous
