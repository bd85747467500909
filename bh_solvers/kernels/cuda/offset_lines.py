"""The non-uniform FFT of `offset_lines` and its adjoint on the GPU: cuFFT, and taps that are found anew."""

from typing import Any

import cupy
import numpy as np
from cupyx.scipy import fft

from bh_solvers.kernels.cuda.launch import launch
from bh_solvers.kernels.offset_lines import Lines
from bh_solvers.kernels.polar import GPU_SLICES, window_table


def transfer(lines: Lines, first: int, planes: Any, points: Any, back: bool, threads: int) -> None:
    side, (count, channels, angles, length) = lines.side, points.shape
    cells, table = cupy.asarray(lines.cells), cupy.asarray(window_table())
    scales, places = (
        cupy.asarray(np.outer(lines.scales, lines.scales)),
        np.arange(lines.size) - lines.size // 2,
    )
    voxels = (..., *map(cupy.asarray, np.ix_(places % side, places % side)))
    step = max(1, GPU_SLICES // (2 * channels))
    for start in range(0, count, step):
        own, found = planes[start : start + step].transpose(1, 0, 4, 2, 3), points[start : start + step]
        grids = cupy.zeros((len(found), channels, side, side), np.complex64)
        arguments = side, cells, angles, lines.reach, first + start, channels, table, found
        if back:
            launch("spread_lines", len(found) * channels, side, grids, *arguments)
            values = fft.ifft2(grids, norm="forward", overwrite_x=True)[voxels] * scales
            own[0], own[1] = values.real, values.imag
        else:
            grids[voxels] = (own[0] + 1j * own[1]) * scales
            grids = cupy.ascontiguousarray(fft.fft2(grids, overwrite_x=True))
            launch("read_lines", len(found) * channels, angles * length, grids, *arguments)
