"""Convolve sinograms along their columns, sixteen rows at a time as in `gridding`."""

from typing import Any

import numpy as np

from bh_solvers.kernels.cpu.convolution import POINT, LineFilter, filter_line
from bh_solvers.kernels.cpu.gridding import give_point, take_point
from bh_solvers.kernels.cpu.scratch import scratch
from bh_solvers.kernels.cpu.simd import kernel, pointer


@kernel
def _filter_each(sinograms: Any, views: Any, rays: Any, tables: Any, buffer: Any, out: Any) -> None:
    (_, width, run), line = sinograms.shape, pointer(buffer, 0)
    for view in range(len(views)):
        for first in range(0, run, POINT):
            count, start = min(POINT, run - first), view * width * run + first
            for c in range(width):
                take_point(pointer(sinograms, start + c * run), count, rays[c], pointer(line, c * POINT))
            filter_line(line, width, tables)
            for c in range(width):
                give_point(pointer(line, c * POINT), count, views[view], pointer(out, start + c * run))


def filter_sinograms(
    sinograms: np.ndarray, views: np.ndarray, rays: np.ndarray, response: LineFilter, out: np.ndarray
) -> None:
    """(angles, width, rows), weighted by each view and, before the real and even `response`, each column."""
    assert (*sinograms.shape[:2], np.float32) == (len(views), len(rays), out.dtype)
    assert out.shape == sinograms.shape and out.flags.c_contiguous and len(rays) <= response.length
    buffer = scratch("line", (response.length * POINT,), np.float32)
    given = (np.ascontiguousarray(each, np.float32) for each in (sinograms, views, rays))
    _filter_each(*given, response.tables, buffer, out)
