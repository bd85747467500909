"""The noise model and its derivatives on the detector, each in one pass. `plain` documents each function."""

import math
from typing import Any

import cupy
import numpy as np

from bh_solvers.kernels.cuda.launch import RUN, launch, require


def _pixels(
    waves: Any, amplitudes: Any, stray: Any, poisson: bool, more_waves: Any, images: Any
) -> list[Any]:
    """What each launch starts with, once all arrays are known to match."""
    count, modes, *shape = waves.shape
    require(np.complex64, waves.shape, waves, *more_waves)
    require(np.float32, (count, *shape), amplitudes)
    require(np.float32, tuple(shape), stray, *images)
    size = math.prod(shape)
    return [count, math.ceil(size / RUN), waves, amplitudes, stray, bool(poisson), modes, np.int64(size)]


def detector_gradient(
    waves: Any, amplitudes: Any, stray: Any, poisson: bool, out: Any, g_stray: Any, sums: Any
) -> None:
    at = _pixels(waves, amplitudes, stray, poisson, [out], [g_stray])
    require(np.float64, (len(waves), 2), sums)
    strays = None if stray is None else cupy.empty_like(amplitudes)
    launch("detector_gradient", *at, out, strays, sums=sums)
    if strays is not None:
        g_stray += strays.sum(0)


def detector_hessian(
    waves: Any, amplitudes: Any, stray: Any, poisson: bool, exact: bool,
    u: Any, u_stray: Any, v: Any, v_stray: Any, secant: bool, sums: Any,
) -> None:  # fmt: skip
    at = _pixels(waves, amplitudes, stray, poisson, [u, v], [u_stray, v_stray])
    require(np.float64, (len(waves), 3), sums)
    launch("detector_hessian", *at, bool(exact), u, u_stray, v, v_stray, bool(secant), sums=sums)


def detector_operator(
    waves: Any, amplitudes: Any, stray: Any, poisson: bool, exact: bool,
    u: Any, u_stray: Any, out: Any, g_stray: Any,
) -> None:  # fmt: skip
    at = _pixels(waves, amplitudes, stray, poisson, [u, out], [u_stray, g_stray])
    strays = None if stray is None else cupy.empty_like(amplitudes)
    launch("detector_operator", *at, bool(exact), u, u_stray, out, strays)
    if strays is not None:
        g_stray += strays.sum(0)
