"""The non-uniform FFT of `offset_lines` and its adjoint, a plane at a time. The lanes hold a row's taps."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

from bh_solvers.kernels.cpu.convolution import POINT, fourier
from bh_solvers.kernels.cpu.gridding import place_on_grid, set_taps
from bh_solvers.kernels.cpu.scratch import empty
from bh_solvers.kernels.cpu.simd import LANES, inlined, kernel, lanes, load, pointer, store
from bh_solvers.kernels.offset_lines import Lines
from bh_solvers.kernels.polar import STEPS, TAPS, window_table


@cache
def _paired_table() -> np.ndarray:
    """`window_table` for a real and an imaginary part in turn, with zeros after the last tap."""
    return np.repeat(window_table() * (np.arange(LANES) < TAPS), 2, axis=1)


@kernel
def _copy(plane: Any, channel: int, grid: Any, scales: Any, back: bool) -> None:
    """Between a plane's voxels and their cells of the grid, which is (side, side, 2)."""
    size, side = len(scales), len(grid)
    for y in range(size):
        row, real, imaginary = grid[place_on_grid(y, size, side)], plane[0, y], plane[1, y]
        for x in range(size):
            at, cell, scale = np.uint64(x), np.uint64(place_on_grid(x, size, side)), scales[y] * scales[x]
            if back:
                real[at, channel], imaginary[at, channel] = scale * row[cell, 0], scale * row[cell, 1]
            else:
                row[cell, 0], row[cell, 1] = scale * real[at, channel], scale * imaginary[at, channel]


@inlined
def _across(position: float, table: Any) -> Any:
    """The first tap's cell, and the paired weights in two vectors."""
    first = np.ceil(position - TAPS / 2)
    steps = (first - (position - TAPS / 2)) * STEPS
    row, part = pointer(table, int(steps) * POINT), steps - int(steps)
    low, high = load(row, 0), load(row, LANES)
    return int(first), low + part * (load(row, POINT) - low), high + part * (load(row, POINT + LANES) - high)


@inlined
def _walk(grid: Any, points: Any, plane: int, geometry: Any, buffer: Any, back: bool) -> None:
    order, cells, table, paired, rows = geometry
    side, count = len(grid), points.shape[1]
    down, spare = pointer(buffer, 0), pointer(buffer, POINT)
    for lane in range(LANES + 1):
        spare[POINT + lane] = 1 - lane % 2
    even, odd = load(spare, POINT), load(spare, POINT + 1)
    for angle in order:
        line = pointer(points, 2 * angle * count)
        step_y, step_x = cells[angle, 0], cells[angle, 1]
        y0, x0 = plane * cells[angle, 2], plane * cells[angle, 3]
        for turn in range((count + 63) // 64 * 64):
            # Neighbours overlap, and a load that overlaps a recent store has to wait for it.
            j = (turn & ~63) + (turn & 7) * 8 + (turn >> 3 & 7) if back else turn
            if j >= count:
                continue
            y, x = y0 + (j - count // 2) * step_y, x0 + (j - count // 2) * step_x
            if max(abs(y), abs(x)) > side / 2:
                if not back:
                    line[2 * j] = line[2 * j + 1] = 0
                continue
            top = side + set_taps(y, pointer(table, 0), down)
            left, low, high = _across(x, paired)
            left += side if left < 0 else 0
            if left > side - TAPS:  # The taps go round the edge.
                store(spare, 0, low)
                store(spare, LANES, high)
                _round_the_edge(grid, rows, top, left, side, down, spare, pointer(line, 2 * j), back)
            elif back:
                z = line[2 * j] * even + line[2 * j + 1] * odd
                low, high = low * z, high * z
                for a in range(TAPS):
                    row = pointer(grid, rows[np.uint64(top + a)] + 2 * left)
                    store(row, 0, load(row, 0) + down[a] * low)
                    store(row, LANES, load(row, LANES) + down[a] * high)
            else:
                near, far = lanes(0.0), lanes(0.0)
                for a in range(TAPS):
                    row = pointer(grid, rows[np.uint64(top + a)] + 2 * left)
                    near, far = near + down[a] * load(row, 0), far + down[a] * load(row, LANES)
                store(spare, 0, near * low + far * high)
                line[2 * j] = (spare[0] + spare[2]) + (spare[4] + spare[6])
                line[2 * j + 1] = (spare[1] + spare[3]) + (spare[5] + spare[7])


@inlined
def _round_the_edge(
    grid: Any, rows: Any, top: int, left: int, side: int, down: Any, across: Any, point: Any, back: bool
) -> None:
    real, imaginary = (point[0], point[1]) if back else (np.float32(0), np.float32(0))
    for a in range(TAPS):
        for b in range(TAPS):
            column = left + b - (side if left + b >= side else 0)
            cell, weight = pointer(grid, rows[np.uint64(top + a)] + 2 * column), down[a] * across[2 * b]
            if back:
                cell[0] += weight * real
                cell[1] += weight * imaginary
            else:
                real, imaginary = real + weight * cell[0], imaginary + weight * cell[1]
    if not back:
        point[0], point[1] = real, imaginary


@kernel
def _along_lines(grid: Any, points: Any, plane: int, geometry: Any, buffer: Any, back: bool) -> None:
    # Spelling out each way lets the compiler drop the other's code from the loop.
    if back:
        _walk(grid, points, plane, geometry, buffer, True)
    else:
        _walk(grid, points, plane, geometry, buffer, False)


def transfer(lines: Lines, first: int, planes: Any, points: Any, back: bool, threads: int) -> None:
    side, cells, (count, channels) = lines.side, lines.cells, points.shape[:2]
    scales = lines.scales * np.float32(side**0.5)  # `fourier` is unitary.
    # Neighbouring directions read nearly the same cells.
    order = np.argsort(np.arctan2(cells[:, 0], cells[:, 1]), kind="stable")
    geometry = order, cells, window_table(), _paired_table(), np.arange(2 * side + TAPS) % side * 2 * side
    threads = min(threads, count * channels)

    def work(member: int) -> None:
        # The last cell's vectors reach beyond the grid.
        padded, room = np.zeros((side, side), np.complex64), empty((side**2 + LANES,), np.complex64)
        room[side**2 :] = 0
        grid, buffer = room[: side**2].reshape(side, side), empty((3 * POINT,), np.float32)
        parts = padded.view(np.float32).reshape(side, side, 2)
        for job in range(member, count * channels, threads):
            index, channel = divmod(job, channels)
            if back:
                grid.fill(0)
                _along_lines(grid, points[index, channel], first + index, geometry, buffer, back)
                fourier(grid, True, padded)
            _copy(planes[index], channel, parts, scales, back)
            if not back:
                fourier(padded, False, grid)
                _along_lines(grid, points[index, channel], first + index, geometry, buffer, back)

    if threads == 1:
        work(0)
    elif threads:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, range(threads)))
