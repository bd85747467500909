"""Compiles the CUDA sources and starts their kernels. See common.cu for how threads are laid out."""

import math
from functools import cache
from importlib.resources import files
from typing import Any

import cupy
import numpy as np

from bh_solvers.kernels import polar
from bh_solvers.kernels.plain import POISSON_FLOOR, TAPS, TINY

BLOCK = 128
RUN = 8
"""Elements per thread."""
OPTIONS = ("--std=c++14",)
_WARP = 32


def source() -> str:
    constants = {
        "BLOCK": BLOCK,
        "RUN": RUN,
        "TAPS": TAPS,
        "WINDOW_TAPS": polar.TAPS,
        "WINDOW_STEPS": polar.STEPS,
    }
    reals = {"TINY": f"{TINY:e}f", "POISSON_FLOOR": f"{POISSON_FLOOR:e}f"}
    parts = [f"#define {name} {value}" for name, value in (constants | reals).items()]
    sources = [file for file in files("bh_solvers.kernels.cuda").iterdir() if file.name.endswith(".cu")]
    sources.sort(key=lambda file: (file.name != "common.cu", file.name))
    parts += [file.read_text("utf-8") for file in sources]
    # CuPy writes the source to a file in the locale's encoding. Only comments are not ASCII.
    return "\n".join(parts).encode("ascii", "replace").decode()


@cache
def _module() -> Any:
    return cupy.RawModule(code=source(), options=OPTIONS)


@cache
def kernel(name: str) -> Any:
    """CuPy compiles it for each kind of GPU at its first use there, and keeps the result on disk."""
    return _module().get_function(name)


def _argument(value: Any) -> Any:
    """Python's numbers become C's int and float, and None a null pointer. An `Index` comes as np.int64."""
    if value is None:
        return np.uint64(0)
    if isinstance(value, cupy.ndarray):
        assert value.flags.c_contiguous
        return value
    return {int: np.int32, bool: np.int32, float: np.float32}.get(type(value), type(value))(value)


def launch(name: str, frames: int, threads: int, *arguments: Any, sums: Any = None) -> None:
    """Run a kernel with at least so many threads per frame.

    sums: (frames, columns) float64, to add to. The kernel gets each warp's row of it as a last argument.
    """
    blocks = math.ceil(threads / BLOCK)
    if not frames or not blocks:
        return
    if sums is not None:
        partials = cupy.empty((frames, blocks * BLOCK // _WARP, sums.shape[1]), np.float64)
        arguments = (*arguments, partials)
    kernel(name)((frames * blocks,), (BLOCK,), tuple(map(_argument, (blocks, *arguments))))
    if sums is not None:
        sums += partials.sum(1)


def require(dtype: Any, shape: tuple[int, ...], *arrays: Any) -> None:
    """A kernel sees only addresses, so it would read or write anywhere in arrays of another kind."""
    for array in arrays:
        if array is not None and (array.dtype != dtype or array.shape != shape):
            raise ValueError(f"expected {np.dtype(dtype)} {shape}, not {array.dtype} {array.shape}")


def on_gpu(corners: np.ndarray) -> Any:
    return cupy.asarray(np.ascontiguousarray(corners, np.int32))


def box(corners: np.ndarray, shape: tuple[int, ...]) -> list[int]:
    """Top, left, height and width of the box around windows of this shape."""
    return [*corners.min(0).tolist(), *(np.ptp(corners, axis=0) + shape).tolist()]
