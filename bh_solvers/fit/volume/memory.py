"""How a joint run fits into each rank's budget."""

import ctypes
import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.fit.gpu import ranks_on_gpu
from bh_solvers.fit.memory import plan
from bh_solvers.kernels.device import cuda_kernels, free_on_gpu
from bh_solvers.kernels.polar import gpu_bytes
from bh_solvers.kernels.projector import work_bytes
from bh_solvers.model.layout import probe_shape
from bh_solvers.model.objects.volume.grid import Grid, grid_for
from bh_solvers.model.objects.volume.projection import views_of
from bh_solvers.model.stages.pixels import wave_grid
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.settings import Settings
from bh_solvers.tomo.geometry import Tilt
from bh_solvers.tomo.tilted_projector import TiltedProjector

_WANDERING = 1.25  # times the scan's extent, for an axis off the middle and a sample that moves
_SHARE_OF_GPU = 0.8  # as for the 2D model
_STEPPING, _NEWTON = (5, 4), (8, 4)
"""How many volumes and stacks of projections a rank holds its share of at once.

A step of BH-CG has the point, the direction, the gradient, its preconditioned copy and the preconditioner.
The inner CG of BH-QN has three more, and so has the error estimate, which needs only one point's waves.
"""
_WITH_LAST_STEP = 1, 2  # what BH-QN has beside its inner CG
_EXCHANGED = 1, 3  # copies of those that several ranks hold by rows and by angles
_WARPED = 3  # volumes, while a warped one is projected
_CUPY_DCT = 5  # volumes: it is never in place, and goes through a complex FFT with its work area
_TILES = 4  # of a thread: this point's, the last one's, a tangent and a gradient


def volume_bytes(
    grid: Grid, channels: int, settings: Settings, ranks: int, *, stepping: bool = False
) -> tuple[int, int]:
    """What a rank needs besides the 2D model with one thread, and for each further thread.

    stepping: during the iterations, and not at the most.
    """
    volume = 4 * channels * math.ceil(grid.rows / ranks) * grid.size**2
    stack = 4 * channels * math.ceil(grid.height / ranks) * grid.columns * len(grid.angles)
    is_newton = settings.method == "bh-qn"
    counts = np.array(_NEWTON if is_newton or (settings.error_estimate and not stepping) else _STEPPING)
    counts += np.multiply(_WITH_LAST_STEP, is_newton) + np.multiply(_EXCHANGED, ranks > 1)
    held = int(counts @ (volume, stack)) + _WARPED * volume * bool(grid.warp)
    if any(grid.tilt):  # The ranks share its work space, and exchange it.
        held += TiltedProjector(views_of(grid, grid.angles)).work_bytes(channels) * min(ranks, 3) // ranks
    each = _TILES * 8 * math.prod(grid.tile) + work_bytes(grid.size)
    return held + each, each


def give_back_memory() -> None:
    """Glibc keeps the small arrays that have been freed, and a volume's large ones cannot use them."""
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def room_on_gpu(grid: Grid, channels: int, settings: Settings, comm: Communicator) -> Iterator[None]:
    """Hold the volume's share of a GPU, so that the 2D model plans with the rest. Every rank must call it."""
    if settings.device != "cuda":
        yield
        return
    if not (kernels := cuda_kernels()).__name__.endswith(".cuda"):
        raise InputError(
            "joint --device cuda needs the fused CUDA kernels, which do not run here: use --device cpu"
        )
    needed = volume_bytes(grid, channels, settings, comm.size)[0] + gpu_bytes(grid.size, len(grid.angles))
    needed += _CUPY_DCT * 4 * channels * math.ceil(grid.rows / comm.size) * grid.size**2
    free = min(comm.gather(_SHARE_OF_GPU * free_on_gpu() / ranks_on_gpu(comm)))
    if needed > free:
        raise InputError(
            f"a volume of {grid.rows} × {grid.size} × {grid.size} voxels needs {needed / 1e9:.3g} GB on each "
            f"rank's GPU, but the share of its free memory is {free / 1e9:.3g} GB. Add ranks with GPUs of "
            "their own, or use --bin, --fix-delta-beta or --device cpu"
        )
    held = kernels.empty((needed,), np.uint8)
    yield
    del held


def left_for_frames(
    grid: Grid, channels: int, scan: Scan, settings: Settings, probe: np.ndarray | None, comm: Communicator,
    ample: Grid | None = None,
) -> Settings:  # fmt: skip
    """The settings with the threads that fit, and with the budget that the volume leaves to the 2D model.

    ample: what `grid` may yet grow to.
    """
    assert settings.memory and settings.threads
    if comm.size > min(len(grid.angles), grid.rows, grid.size):
        raise InputError(
            f"{comm.size} ranks cannot share {len(grid.angles)} angles and a volume of {grid.rows} × "
            f"{grid.size} × {grid.size} voxels: use fewer ranks, each with more --threads"
        )
    fixed, per_thread = volume_bytes(grid, channels, settings, comm.size)
    least = fixed + plan(scan, replace(settings, memory=2**62), probe=probe).least
    if least > settings.memory:
        grid = ample or grid
        least += volume_bytes(grid, channels, settings, comm.size)[0] - fixed
        raise InputError(
            f"a volume of {'up to ' * bool(ample)}{grid.rows} × {grid.size} × {grid.size} voxels needs "
            f"--memory {math.ceil(least / 1e6)}MB for each rank, and {settings.memory // 10**6}MB is "
            "allowed. Raise it, add ranks on more machines, or use --bin or --fix-delta-beta"
        )
    threads = min(settings.threads, 1 + (settings.memory - least) // (2 * per_thread))
    return replace(settings, threads=threads, memory=settings.memory - fixed - (threads - 1) * per_thread)


def require_room(
    scan: Scan, degrees: np.ndarray, channels: int, settings: Settings, comm: Communicator
) -> None:
    """Refuse, before any long work, what cannot fit even the smallest volume that such scans may give.

    The start has yet to find the volume's size, so the advice is for a tilted one that fills the field.
    """
    measured, scan = scan, wave_grid(scan, settings)
    frame = np.array(scan.frames.shape[1:])
    field, rim = frame + np.ptp(scan.positions, axis=0), (probe_shape(scan) - frame) // 2
    windows, probe = (
        scan.positions - scan.positions.min(0) - field / 2 - rim,
        np.pad(np.ones(frame), rim[:, None]),
    )
    rows, size = smallest_volume(scan)
    grid = grid_for(np.radians(degrees), size, rows, windows, probe)
    rows, size = (np.ceil(field) + 2).astype(int).tolist()
    ample = replace(grid_for(np.radians(degrees), size, rows, _WANDERING * windows, probe), tilt=Tilt(1, 1))
    left_for_frames(grid, channels, measured, settings, None, comm, ample)


def smallest_volume(scan: Scan) -> tuple[int, int]:
    """(rows, size) that scans like this one give at the least."""
    frame = np.array(scan.frames.shape[1:])
    rows, size = np.maximum(np.ptp(scan.positions, axis=0), 8) if scan.far_field else frame
    return int(rows), int(size)
