"""Parallel-beam projection by Joseph's method, and its exact adjoint.

    volume       (Y, X, ...) float32
    projections  (angles, columns, ...) float32

The trailing axes are the same on both sides and are only carried along: a slab's rows z, then perhaps
(δ, β). They are innermost so that each interpolation weight serves a long SIMD run. Both arrays must be
C-contiguous; a complex64 array goes in as `array.view(np.float32)`.

The axis passes through the middle of the volume, ((Y - 1) / 2, (X - 1) / 2). A point at (y, x) from it
lands on column `centre + x cos(angle) - y sin(angle)`. Angles are in radians and lengths in voxels.
Every output element is summed by one thread in a fixed order, so results do not depend on the threads.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from bh_solvers.kernels.compiling import compiler
from bh_solvers.kernels.cpu.scratch import empty

_TAPS = 8  # runs summed per pass over the output: two neighbours on each of four lines, or at four angles
_STEP = _TAPS // 2
_TILE = 32  # back-projection works on _STEP × _TILE voxels at a time, which stay in the L2 cache

_compiled = compiler(fastmath=True)


@_compiled
def _add_runs(out: np.ndarray, source: np.ndarray, at: np.ndarray, weight: np.ndarray) -> None:
    """out[j] += Σ weight[k, j] · source[at[k, j]] over the eight taps k."""
    for j in range(len(out)):
        a, b, c, d = at[0, j], at[1, j], at[2, j], at[3, j]
        e, f, g, h = at[4, j], at[5, j], at[6, j], at[7, j]
        wa, wb, wc, wd = weight[0, j], weight[1, j], weight[2, j], weight[3, j]
        we, wf, wg, wh = weight[4, j], weight[5, j], weight[6, j], weight[7, j]
        for i in range(out.shape[1]):
            first = wa * source[a, i] + wb * source[b, i] + wc * source[c, i] + wd * source[d, i]
            second = we * source[e, i] + wf * source[f, i] + wg * source[g, i] + wh * source[h, i]
            out[j, i] += first + second


@numba.njit(inline="always")
def _set_tap(
    at: np.ndarray,
    weight: np.ndarray,
    tap: int,
    count: int,
    line: tuple[int, int, int],
    points: tuple[float, float],
    hat: tuple[float, float],
) -> None:
    """For `count` evenly spaced points (first, pitch) on a line of runs (first, stride, length): the run
    before (even taps) or after (odd taps) each point, weighted by a hat (height, 1 / half-width)."""
    for j in range(count):
        point = points[0] + j * points[1]
        cell = np.floor(point) + (tap & 1)
        nearest = min(max(cell, 0.0), line[2] - 1.0)
        share = max(1 - abs(point - cell) * hat[1], 0.0)
        at[tap, j] = np.int32(line[0] + nearest * line[1])
        weight[tap, j] = hat[0] * share if cell == nearest else 0.0


@_compiled
def _project(
    volume: np.ndarray, ny: int, nx: int, angles: np.ndarray, centres: np.ndarray, out: np.ndarray
) -> None:
    """volume is (ny · nx, run) and out (angles, columns, run)."""
    columns, cosines, sines = out.shape[1], np.cos(angles), np.sin(angles)
    out[:] = 0
    at, weight = np.zeros((_TAPS, columns), np.uint32), np.zeros((_TAPS, columns), np.float32)
    # A ray crosses either the volume's rows or its columns ("lines"), whichever are steeper to it.
    for by_rows in (True, False):
        lines, cells = (ny, nx) if by_rows else (nx, ny)
        line_stride, cell_stride = (nx, 1) if by_rows else (1, nx)
        for first in range(0, lines, _STEP):
            for angle in range(len(angles)):
                cos, sin = cosines[angle], sines[angle]
                if (abs(cos) >= abs(sin)) != by_rows:
                    continue
                per_cell, per_line = (cos, -sin) if by_rows else (-sin, cos)
                middle = centres[angle] + (first - (lines - 1) / 2) * per_line
                reach = abs(per_cell) * ((cells - 1) / 2 + _STEP)
                left, right = max(int(middle - reach), 0), min(int(middle + reach) + 1, columns)
                if right <= left:
                    continue
                for tap in range(_TAPS):
                    line = min(first + tap // 2, lines - 1)
                    crossing = (left - middle - tap // 2 * per_line) / per_cell + (cells - 1) / 2
                    hat = (first + tap // 2 < lines) / abs(per_cell), 1.0
                    runs = line * line_stride, cell_stride, cells
                    _set_tap(at, weight, tap, right - left, runs, (crossing, 1 / per_cell), hat)
                _add_runs(out[angle, left:right], volume, at, weight)


@_compiled
def _backproject(
    projections: np.ndarray,
    angles: np.ndarray,
    centres: np.ndarray,
    footprints: np.ndarray,
    first_y: float,
    out: np.ndarray,
) -> None:
    """out is (rows, nx, run), and its first row lies first_y from the axis."""
    count, columns, run = projections.shape
    ny, nx = out.shape[:2]
    rays, cosines, sines = projections.reshape(-1, run), np.cos(angles), np.sin(angles)
    out[:] = 0
    at, weight = np.zeros((_TAPS, _TILE), np.uint32), np.zeros((_TAPS, _TILE), np.float32)
    for top in range(0, ny, _STEP):
        for left in range(0, nx, _TILE):
            right = min(left + _TILE, nx)
            for first in range(0, count, _STEP):
                for y in range(top, min(top + _STEP, ny)):
                    for tap in range(_TAPS):
                        a = min(first + tap // 2, count - 1)
                        hit = centres[a] + (left - (nx - 1) / 2) * cosines[a] - (y + first_y) * sines[a]
                        hat = (first + tap // 2 < count) / footprints[a], 1 / footprints[a]
                        runs = a * columns, 1, columns
                        _set_tap(at, weight, tap, right - left, runs, (hit, cosines[a]), hat)
                    _add_runs(out[y, left:right], rays, at, weight)


def project(
    volume: np.ndarray,
    angles: np.ndarray,
    columns: int,
    *,
    centre: float | np.ndarray | None = None,
    out: np.ndarray | None = None,
    threads: int = 1,
) -> np.ndarray:
    """Line integrals, (angles, columns, ...). `centre` is the axis's column, for all angles or for each."""
    angles, centres = _geometry(angles, columns, centre)
    out = _output(volume, (len(angles), columns), out)
    if out.size:
        ny, nx = volume.shape[:2]
        voxels, rays = volume.reshape(ny * nx, -1), out.reshape(len(angles), columns, -1)
        _share(lambda s: _project(voxels, ny, nx, angles[s], centres[s], rays[s]), len(angles), threads)
    return out


def backproject(
    projections: np.ndarray,
    angles: np.ndarray,
    shape: tuple[int, int],
    *,
    centre: float | np.ndarray | None = None,
    out: np.ndarray | None = None,
    threads: int = 1,
    interpolate: bool = False,
) -> np.ndarray:
    """The adjoint of `project`, (*shape, ...).

    interpolate: read the projections by linear interpolation instead. That is no longer the adjoint, but
    it leaves no moiré at oblique angles, which is what filtered back-projection needs.
    """
    if len(angles) != len(projections):
        raise ValueError(f"{len(angles)} angles for {len(projections)} projections")
    angles, centres = _geometry(angles, projections.shape[1], centre)
    out = _output(projections, shape, out)
    if not projections.size:
        out[...] = 0
        return out
    footprints = np.ones(len(angles)) if interpolate else np.maximum(abs(np.cos(angles)), abs(np.sin(angles)))
    rays, voxels = projections.reshape(*projections.shape[:2], -1), out.reshape(*shape, -1)

    def work(rows: slice) -> None:
        _backproject(rays, angles, centres, footprints, rows.start - (shape[0] - 1) / 2, voxels[rows])

    _share(work, shape[0], threads)
    return out


def _geometry(
    angles: np.ndarray, columns: int, centre: float | np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    angles = np.array(angles, np.float64)
    centres = np.full(len(angles), (columns - 1) / 2 if centre is None else centre, np.float64)
    if not np.isfinite(angles + centres).all():
        raise ValueError("angles and centres must be finite")
    return angles, centres


def _output(source: np.ndarray, leading: tuple[int, int], out: np.ndarray | None) -> np.ndarray:
    shape = (*leading, *source.shape[2:])
    out = empty(shape, np.float32) if out is None else out  # On a cache line it is a quarter faster.
    if out.shape != shape:
        raise ValueError(f"out must have the shape {shape}, not {out.shape}")
    if not all(array.dtype == np.float32 and array.flags.c_contiguous for array in (source, out)):
        raise ValueError("the projector takes C-contiguous float32 arrays")
    return out


def _share(work: Callable[[slice], None], count: int, threads: int) -> None:
    threads = min(threads, count)
    if threads <= 1:
        work(slice(0, count))
        return
    with ThreadPoolExecutor(threads) as pool:
        list(
            pool.map(work, [slice(count * i // threads, count * (i + 1) // threads) for i in range(threads)])
        )
