"""The non-uniform FFT of `polar` and its adjoint, for sixteen slices at a time.

Eight slices are the real parts of eight complex lanes, and eight the imaginary ones. The frequencies ±k are
read through mirrored taps, so the operator is real and the two do not mix. All sixteen share each weight,
and fill one cache line.
"""

from typing import Any

import numpy as np

from bh_solvers.kernels.cpu.convolution import POINT, fourier_tables, transform_line
from bh_solvers.kernels.cpu.scratch import empty
from bh_solvers.kernels.cpu.simd import (
    LANES,
    conj,
    inlined,
    kernel,
    load,
    load_split,
    make_complex,
    pointer,
    store,
)
from bh_solvers.kernels.polar import STEPS, TAPS, Polar, window_table

SLICES = POINT
_TOGETHER = 4  # columns of the fine grid that one walk down its rows serves


@inlined
def take_point(source: Any, count: int, scale: float, target: Any) -> None:
    """A point from `count` slices. The other lanes are zero."""
    if count == POINT:
        store(target, 0, scale * load_split(source, 0))
    else:
        for lane in range(POINT):
            target[lane] = scale * source[lane] if lane < count else 0.0


@inlined
def give_point(source: Any, count: int, scale: float, target: Any) -> None:
    if count == POINT:
        store(target, 0, scale * load_split(source, 0))
    else:
        for lane in range(count):
            target[lane] = scale * source[lane]


@inlined
def _clear(line: Any, count: int) -> None:
    for j in range(count):
        store(line, j * POINT, make_complex(0.0, 0.0))


@inlined
def place_on_grid(index: int, count: int, side: int) -> int:
    """Of one of `count` voxels on the fine grid."""
    return index - count // 2 + (side if index < count // 2 else 0)


@inlined
def set_taps(position: float, table: Any, weights: Any) -> int:
    """Set the weights of a point's taps along one axis, and return the first tap's cell."""
    first = np.ceil(position - TAPS / 2)
    steps = (first - (position - TAPS / 2)) * STEPS
    row = int(steps)
    low, high = load(table, row * LANES), load(table, (row + 1) * LANES)
    store(weights, 0, low + (steps - row) * (high - low))
    return int(first)


@inlined
def _read(grid: Any, rows: Any, cells: Any, top: int, left: int, sign: int, weights: Any) -> Any:
    total = make_complex(0.0, 0.0)
    for a in range(TAPS):
        row, part = pointer(grid, rows[np.uint64(top + sign * a)]), make_complex(0.0, 0.0)
        for b in range(TAPS):
            part = part + weights[LANES + b] * load_split(row, cells[np.uint64(left + sign * b)])
        total = total + weights[a] * part
    return total


@inlined
def _spread(grid: Any, rows: Any, cells: Any, top: int, left: int, sign: int, weights: Any, z: Any) -> None:
    for a in range(TAPS):
        row, part = pointer(grid, rows[np.uint64(top + sign * a)]), weights[a] * z
        for b in range(TAPS):
            cell = cells[np.uint64(left + sign * b)]
            store(row, cell, load_split(row, cell) + weights[LANES + b] * part)


@kernel
def _along_columns(grid: Any, buffer: Any, fourier: Any, count: int, back: bool) -> None:
    """Transform every column. Only `count` rows hold voxels: before it, or if `back` after it."""
    side, pitch = len(grid), grid.shape[1] * POINT
    lines, spares = pointer(buffer, 0), pointer(buffer, _TOGETHER * pitch)
    for first in range(0, side, _TOGETHER):
        if not back:
            _clear(lines, _TOGETHER * (side + 1))
        for index in range(side if back else count):
            y = index if back else place_on_grid(index, count, side)
            for c in range(_TOGETHER):
                store(lines, c * pitch + y * POINT, load_split(pointer(grid, y * pitch), (first + c) * POINT))
        for c in range(_TOGETHER):
            transform_line(pointer(lines, c * pitch), pointer(spares, c * pitch), fourier[0], fourier[1], 1.0)
        for index in range(count if back else side):
            y = place_on_grid(index, count, side) if back else index
            for c in range(_TOGETHER):
                store(
                    pointer(grid, y * pitch), (first + c) * POINT, load_split(spares, c * pitch + y * POINT)
                )


@kernel
def _along_rows(
    volume: Any, first: int, grid: Any, buffer: Any, fourier: Any, down: Any, across: Any, back: bool
) -> None:
    """Transform the scaled rows of the slices from `first` on into the grid, or `back`."""
    (ny, nx, run), side, line = volume.shape, len(grid), pointer(buffer, 0)
    count = min(POINT, run - first)
    for y in range(ny):
        row = pointer(grid, place_on_grid(y, ny, side) * grid.shape[1] * POINT)
        if back:
            transform_line(row, line, fourier[0], fourier[1], 1.0)
        else:
            _clear(line, side)
        for x in range(nx):
            voxel = pointer(volume, (y * nx + x) * run + first)
            point, scale = pointer(line, place_on_grid(x, nx, side) * POINT), down[y] * across[x]
            if back:
                give_point(point, count, scale, voxel)
            else:
                take_point(voxel, count, scale, point)
        if not back:
            transform_line(line, row, fourier[0], fourier[1], 1.0)


@kernel
def _along_lines(
    rays: Any, first: int, grid: Any, buffer: Any, fourier: Any, geometry: Any, back: bool
) -> None:
    """Read each angle's line from the grid and transform it into its projection, or `back`."""
    order, lines, response, table, rows, cells = geometry
    (_, columns, run), side, length = rays.shape, len(grid), len(fourier[1])
    count, weights, cell = min(POINT, run - first), pointer(buffer, 0), pointer(grid, 0)
    spectrum, ray = pointer(buffer, POINT), pointer(buffer, (length + 2) * POINT)
    for angle in order:
        projection = pointer(rays, angle * columns * run + first)
        _clear(ray if back else spectrum, length)
        if back:
            for c in range(columns):
                take_point(pointer(projection, c * run), count, np.float32(1), pointer(ray, c * POINT))
            transform_line(ray, spectrum, fourier[0], fourier[1], 1.0)
        phase, turn = 1.0 + 0j, np.exp(1j * lines[angle, 2])
        for j in range(len(response)):
            y = set_taps(j * lines[angle, 0], pointer(table, 0), weights)
            x = set_taps(j * lines[angle, 1], pointer(table, 0), pointer(weights, LANES))
            factor = make_complex(response[j] * phase.real, response[j] * phase.imag)
            phase *= turn
            plus, minus = j * POINT, (length - j) * POINT if j else 0
            if back:
                z = load_split(spectrum, plus) * conj(factor)
                _spread(cell, rows, cells, side + y, side + x, 1, weights, z)
                _spread(
                    cell, rows, cells, side - y, side - x, -1, weights, load_split(spectrum, minus) * factor
                )
            else:
                store(spectrum, plus, _read(cell, rows, cells, side + y, side + x, 1, weights) * factor)
                z = _read(cell, rows, cells, side - y, side - x, -1, weights) * conj(factor)
                store(spectrum, minus, load_split(spectrum, minus) + z)
        if not back:
            transform_line(spectrum, ray, fourier[0], fourier[1], 1.0)
            for c in range(columns):
                give_point(pointer(ray, c * POINT), count, np.float32(1), pointer(projection, c * run))


def transfer(polar: Polar, volume: np.ndarray, rays: np.ndarray, firsts: range, back: bool) -> None:
    """From (Y, X, run) to (angles, columns, run), or `back`: SLICES of the run from each of `firsts` on."""
    side, length, lines = polar.side, polar.length, polar.lines
    assert volume.shape[:2] == polar.shape and rays.shape == (len(lines), polar.columns, volume.shape[2])
    # A spare column keeps the rows out of one another's places in the cache.
    grid = empty((side, side + 1, POINT), np.float32)
    buffer = empty((max(2 * _TOGETHER * (side + 1), 2 * length + 2) * POINT,), np.float32)
    cells = np.arange(2 * side + 1) % side * POINT
    # Neighbouring directions read nearly the same cells.
    order = np.argsort(np.arctan2(lines[:, 0], lines[:, 1]) % np.pi, kind="stable")
    geometry = order, lines, polar.response, window_table(), cells * (side + 1), cells
    plane, radial = fourier_tables(side, back), fourier_tables(length, not back)
    down, across = polar.scales(0), polar.scales(1)
    for first in firsts:
        if back:
            grid.fill(0)
            _along_lines(rays, first, grid, buffer, radial, geometry, back)
            _along_columns(grid, buffer, plane, len(volume), back)
        _along_rows(volume, first, grid, buffer, plane, down, across, back)
        if not back:
            _along_columns(grid, buffer, plane, len(volume), back)
            _along_lines(rays, first, grid, buffer, radial, geometry, back)
