"""Inner products and linear combinations, without temporaries. `plain` documents each function."""

from typing import Any

import numpy as np

from bh_solvers.kernels import plain
from bh_solvers.kernels.cpu.simd import LANES, kernel, lanes, load, pointer, store, total

_RUN = 512  # values summed in float32 before the sum moves to float64


@kernel
def _dot(u: Any, v: Any) -> float:
    result, whole = 0.0, len(u) - len(u) % LANES
    for run in range(0, whole, _RUN):
        part = lanes(0.0)
        for i in range(run, min(run + _RUN, whole), LANES):
            part += load(pointer(u, 0), i) * load(pointer(v, 0), i)
        result += total(part)
    for i in range(whole, len(u)):
        result += u[i] * v[i]
    return result


@kernel
def _combine(a: Any, u: Any, b: Any, v: Any, out: Any) -> None:
    whole = len(u) - len(u) % LANES
    for i in range(0, whole, LANES):
        store(pointer(out, 0), i, a * load(pointer(u, 0), i) + b * load(pointer(v, 0), i))
    for i in range(whole, len(u)):
        out[i] = a * u[i] + b * v[i]


def _runs(*arrays: Any) -> list[Any]:
    """Each array as one run of float32, or nothing if they cannot all be."""
    first = arrays[0]
    if first.dtype.char in "fF" and all(
        a.dtype == first.dtype and a.shape == first.shape and a.flags.c_contiguous for a in arrays
    ):
        return [a.reshape(-1).view(np.float32) for a in arrays]
    return []


def dot(u: Any, v: Any) -> Any:
    runs = _runs(u, v)
    return _dot(*runs) if runs else plain.dot(u, v)


def combine(a: float, u: Any, b: float, v: Any, out: Any) -> None:
    if runs := _runs(u, v, out):
        _combine(np.float32(a), runs[0], np.float32(b), runs[1], runs[2])
    else:
        plain.combine(a, u, b, v, out)
