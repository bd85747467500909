"""To and from a coarse grid, for the preconditioner. `plain` documents each function."""

from typing import Any

import cupy
import numpy as np

from bh_solvers.kernels.cuda.launch import box, launch, on_gpu, require
from bh_solvers.kernels.plain import coarse_shape

_WINDOWS_AT_ONCE = 1024  # Each pixel in the box around them tries them all.


def restrict(u: Any, v: Any, factor: int, imaginary: bool, rows: slice, out: Any) -> None:
    require(np.complex64, u.shape, u, v)
    require(np.float32, coarse_shape(u.shape, factor), out)
    (top, bottom, _), nodes = rows.indices(len(out)), out.shape[1]
    grid = (int(factor), bool(imaginary), top, bottom, nodes)
    launch("coarse_restrict", 1, (bottom - top) * nodes, u, v, *u.shape, *grid, out)


def prolong(g: Any, carrier: Any, scale: Any, phase: Any, factor: int, rows: slice, out: Any) -> None:
    require(np.complex64, g.shape, g, carrier, out)
    require(np.float32, coarse_shape(g.shape, factor), scale, phase)
    (top, bottom, _), w = slice(rows.start * factor, rows.stop * factor).indices(len(g)), g.shape[1]
    images = (g, carrier, cupy.ascontiguousarray(scale), cupy.ascontiguousarray(phase))
    launch("coarse_prolong", 1, (bottom - top) * w, *images, w, int(factor), top, bottom, scale.shape[1], out)


def add_windows(window: Any, corners: np.ndarray, out: Any) -> None:
    require(np.float32, window.shape, window)
    require(np.float32, out.shape, out)
    if len(corners) and (corners.min() < 0 or (corners.max(0) + window.shape > out.shape).any()):
        raise IndexError(f"a window of {window.shape} pixels leaves the image of {out.shape}")
    for first in range(0, len(corners), _WINDOWS_AT_ONCE):
        some = corners[first : first + _WINDOWS_AT_ONCE]
        around = box(some, window.shape)
        windows = (window, *window.shape, on_gpu(some), len(some))
        launch("add_windows", 1, around[2] * around[3], *windows, *around, out.shape[1], out)
