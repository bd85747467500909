"""One pass of the filters of `kernels.filtering` on the GPU, for all frames of a chunk at once."""

from typing import Any

import cupy
import numpy as np

from bh_solvers.kernels.cuda.launch import launch, on_gpu, require


def along(images: Any, axis: int, taps: np.ndarray, firsts: np.ndarray, places: np.ndarray, out: Any) -> None:
    """taps: (frames, tap). firsts: (frames,), where in `places` the first pixel's taps begin."""
    require(out.dtype, (len(images) if len(images) == 1 else len(out), *out.shape[1:]), images)
    size, real = out.shape[2 + axis], out.view(np.float32)
    values, step = real[0].size, real.shape[3] // (size if axis else 1)
    source = cupy.ascontiguousarray(images).view(np.float32), len(images) == 1, np.int64(values), size, step
    weights = cupy.asarray(np.ascontiguousarray(taps, np.float32)), taps.shape[1]
    launch("filter_along", len(out), values, *source, *weights, on_gpu(firsts), on_gpu(places), real)
