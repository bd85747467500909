"""A view's tile on the GPU, with its air and its repeated rows, in one kernel for each way."""

from typing import Any

import cupy
import numpy as np

from bh_solvers.kernels.cuda.launch import launch, require
from bh_solvers.kernels.cuda.vectors import dot
from bh_solvers.kernels.exponential import Tiling


def lay_out(tiling: Tiling, logarithm: Any, exposure: Any, tile: Any, air: Any, out: Any) -> None:
    """exposure and air may be on the GPU, where they then stay."""
    numbers = cupy.empty(2, np.float32)
    numbers[0], numbers[1] = exposure, air
    launch("lay_out_tile", 1, out.size, *_layout(tiling, logarithm, tile, out), numbers, tile, out)


def fold(tiling: Tiling, tile: Any, g_tile: Any, g_logarithm: Any) -> Any:
    """As `Tiling.adjoint`."""
    pixels = g_logarithm.shape[0] * g_logarithm.shape[2]
    launch("fold_tile", 1, pixels, *_layout(tiling, g_logarithm, tile, g_tile), tile, g_tile)
    g_exposure = dot(tile, g_tile)
    g_tile.fill(0)
    return g_exposure


def _layout(tiling: Tiling, logarithm: Any, *tiles: Any) -> tuple[Any, ...]:
    (columns, _, rows), (top, left, height, width) = (
        logarithm.shape,
        map(int, (*tiling.corner, *tiling.shape)),
    )
    require(np.float32, (columns, len(tiling.mix), rows), logarithm)
    require(np.complex64, (height, width), *tiles)
    assert 0 <= top <= height - rows and 0 <= left <= width - columns
    return (
        logarithm,
        *logarithm.shape,
        cupy.asarray(tiling.mix.astype(np.complex64)),
        top,
        left,
        height,
        width,
    )
