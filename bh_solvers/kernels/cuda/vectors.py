"""Inner products and linear combinations, without temporaries. `plain` documents each function."""

import math
from typing import Any

import cupy
import numpy as np

from bh_solvers.kernels import plain
from bh_solvers.kernels.cuda.launch import RUN, launch


def _floats(*arrays: Any) -> list[Any]:
    """Each array as one run of float32, or nothing if they cannot all be."""
    dtype, shape = arrays[0].dtype, arrays[0].shape
    alike = all(a.dtype == dtype and a.shape == shape and a.flags.c_contiguous for a in arrays)
    return [a.reshape(-1).view(np.float32) for a in arrays] if alike and dtype.char in "fF" else []


def dot(u: Any, v: Any) -> Any:
    if not (runs := _floats(u, v)):
        return plain.dot(u, v)
    total, size = cupy.zeros((1, 1)), runs[0].size
    launch("vector_dot", 1, math.ceil(size / RUN), *runs, np.int64(size), sums=total)
    return total[0, 0]


def combine(a: float, u: Any, b: float, v: Any, out: Any) -> None:
    if runs := _floats(u, v, out):
        (u, v, out), size = runs, runs[0].size
        launch("vector_combine", 1, math.ceil(size / RUN), float(a), u, float(b), v, np.int64(size), out)
    else:
        plain.combine(a, u, b, v, out)
