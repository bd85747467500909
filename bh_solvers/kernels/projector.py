"""Parallel-beam projection by the Fourier slice theorem, and its exact adjoint. A slice costs n² log n.

    volume       (Y, X, ...) float32
    projections  (angles, columns, ...) float32

The trailing axes are the same on both sides and are only carried along: a slab's rows z, then perhaps
(δ, β). They are innermost so that each interpolation weight serves sixteen slices at once. Both arrays must
be C-contiguous; a complex64 array goes in as `array.view(np.float32)`.

The axis passes through the middle of the volume, ((Y - 1) / 2, (X - 1) / 2). A point at (y, x) from it
lands on column `centre + x cos(angle) - y sin(angle)`. Angles are in radians and lengths in voxels.
Projections hold every frequency up to half a cycle per column in full, and none beyond.
Threads take whole slices, so results do not depend on the threads. CuPy's arrays stay on their GPU.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import numpy as np

from bh_solvers.kernels.cpu.gridding import SLICES, transfer
from bh_solvers.kernels.cpu.scratch import empty
from bh_solvers.kernels.device import is_on_gpu, namespace
from bh_solvers.kernels.polar import Polar, fine_side


def work_bytes(size: int) -> int:
    """What each thread needs for slices of size², however few they are. A thread takes SLICES at a time."""
    return 4 * SLICES * (fine_side(size) + 5) ** 2


def project(
    volume: np.ndarray,
    angles: np.ndarray,
    columns: int,
    *,
    centre: float | np.ndarray | None = None,
    out: np.ndarray | None = None,
    threads: int = 1,
) -> np.ndarray:
    """Line integrals, (angles, columns, ...). `centre` is the axis's column, for all angles or for each."""
    angles, centres = _geometry(angles, columns, centre)
    out = _output(volume, (len(angles), columns), out)
    if out.size:
        _transfer(Polar.of(volume.shape[:2], columns, angles, centres), volume, out, threads, back=False)
    return out


def backproject(
    projections: np.ndarray,
    angles: np.ndarray,
    shape: tuple[int, int],
    *,
    centre: float | np.ndarray | None = None,
    out: np.ndarray | None = None,
    threads: int = 1,
    interpolate: bool = False,
) -> np.ndarray:
    """The adjoint of `project`, (*shape, ...).

    interpolate: blur the projections as linear interpolation would. That is no longer the adjoint, but it
    is the balance of noise and sharpness that filtered back-projection usually has.
    """
    if len(angles) != len(projections):
        raise ValueError(f"{len(angles)} angles for {len(projections)} projections")
    angles, centres = _geometry(angles, projections.shape[1], centre)
    out = _output(projections, shape, out)
    if not projections.size:
        out[...] = 0
        return out
    polar = Polar.of(out.shape[:2], projections.shape[1], angles, centres, blurred=interpolate)
    _transfer(polar, out, projections, threads, back=True)
    return out


def _geometry(
    angles: np.ndarray, columns: int, centre: float | np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    angles = np.array(angles, np.float64)
    centres = np.full(len(angles), (columns - 1) / 2 if centre is None else centre, np.float64)
    if not np.isfinite(angles + centres).all():
        raise ValueError("angles and centres must be finite")
    return angles, centres


def _output(source: np.ndarray, leading: tuple[int, int], out: np.ndarray | None) -> np.ndarray:
    shape = (*leading, *source.shape[2:])
    allocate = namespace(source).empty if is_on_gpu(source) else empty
    out = allocate(shape, np.float32) if out is None else out
    if out.shape != shape:
        raise ValueError(f"out must have the shape {shape}, not {out.shape}")
    if not all(array.dtype == np.float32 and array.flags.c_contiguous for array in (source, out)):
        raise ValueError("the projector takes C-contiguous float32 arrays")
    return out


def _transfer(polar: Polar, volume: np.ndarray, rays: np.ndarray, threads: int, *, back: bool) -> None:
    run = math.prod(volume.shape[2:])
    volume, rays = (array.reshape(*array.shape[:2], run) for array in (volume, rays))
    if is_on_gpu(volume):
        import_module("bh_solvers.kernels.cuda.gridding").transfer(polar, volume, rays, back)
        return
    firsts = range(0, run, SLICES)
    threads = min(threads, len(firsts))
    if threads <= 1:
        transfer(polar, volume, rays, firsts, back)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda i: transfer(polar, volume, rays, firsts[i::threads], back), range(threads)))
