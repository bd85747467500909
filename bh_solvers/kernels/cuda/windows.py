"""The sinc shift fused with the probe. `model.exit_waves` spells these out. Corners are on the host."""

import math
from typing import Any

import cupy
import numpy as np

from bh_solvers.kernels.cuda.launch import RUN, box, launch, on_gpu, require
from bh_solvers.kernels.plain import TAPS, check_windows


def _strips(h: int, w: int) -> int:
    return math.ceil(h / RUN) * w


def _windows(obj: Any, corners: np.ndarray, weights: Any, waves: Any) -> tuple[Any, ...]:
    """The arguments that each kernel starts with, once it is sure to stay inside the object."""
    check_windows(obj.shape, corners, waves.shape[-2:])
    require(np.complex64, obj.shape, obj)
    require(np.complex64, (len(corners), *waves.shape[1:]), waves)
    require(np.float32, (len(corners), 2, 2, TAPS), weights)
    return obj, obj.shape[1], on_gpu(corners), weights, *waves.shape[1:]


def _stepped(probes: Any, waves: Any) -> tuple[Any, np.int64]:
    """The probes, and the distance from one frame's to the next."""
    if probes is None:
        return None, np.int64(0)
    shared = len(probes) == 1
    require(np.complex64, (1, *waves.shape[1:]) if shared else waves.shape, probes)
    return probes, np.int64(0 if shared else math.prod(waves.shape[1:]))


def exit_waves(obj: Any, probes: Any, corners: np.ndarray, weights: Any, out: Any) -> None:
    at = _windows(obj, corners, weights, out)
    launch("exit_waves", len(out), _strips(*out.shape[2:]), *at, *_stepped(probes, out), out)


def exit_tangent(
    obj: Any, probes: Any, corners: np.ndarray, weights: Any, d_obj: Any, d_probes: Any, moves: Any, out: Any
) -> None:
    require(np.complex64, obj.shape, d_obj)
    require(np.float64, (len(out), 2), moves)
    at = (*_windows(obj, corners, weights, out), *_stepped(probes, out))
    launch(
        "exit_tangent", len(out), _strips(*out.shape[2:]), *at, d_obj, *_stepped(d_probes, out), moves, out
    )


def exit_adjoint(
    obj: Any, probes: Any, corners: np.ndarray, weights: Any, waves: Any, g_obj: Any, g_probes: Any, sums: Any
) -> None:
    count, modes, h, w = waves.shape
    require(np.complex64, obj.shape, g_obj)
    require(np.float64, (count, 4), sums)
    at = (*_windows(obj, corners, weights, waves), *_stepped(probes, waves))
    shifted, lit = cupy.empty((2, count, h, w), np.complex64)
    no_sums = (None,) if sums is None else ()
    launch("exit_adjoint", count, _strips(h, w), *at, waves, shifted, lit, *no_sums, sums=sums)
    sharing = 1 if _stepped(g_probes, waves)[1] else count
    launch(
        "probe_adjoint",
        len(g_probes),
        modes * h * w,
        shifted,
        waves,
        sharing,
        modes,
        np.int64(h * w),
        g_probes,
    )
    _spread(lit, corners, weights, g_obj)


def _spread(lit: Any, corners: np.ndarray, weights: Any, g_obj: Any) -> None:
    _, width, uploaded, *_ = _windows(g_obj, corners, weights, lit[:, None])
    around = box(corners, tuple(n + TAPS - 1 for n in lit.shape[1:]))
    launch("spread", 1, _strips(*around[2:]), lit, *lit.shape, uploaded, weights, *around, width, g_obj)


def _weights(down: np.ndarray, across: np.ndarray) -> Any:
    weights = np.zeros((len(down), 2, 2, TAPS), np.float32)
    weights[:, 0, 0], weights[:, 1, 0] = down, across
    return cupy.asarray(weights)


def patches(obj: Any, corners: np.ndarray, down: np.ndarray, across: np.ndarray, out: Any) -> None:
    exit_waves(cupy.ascontiguousarray(obj), None, corners, _weights(down, across), out[:, None])


def patches_adjoint(
    stack: Any, corners: np.ndarray, down: np.ndarray, across: np.ndarray, g_obj: Any
) -> None:
    _spread(cupy.ascontiguousarray(stack), corners, _weights(down, across), g_obj)
