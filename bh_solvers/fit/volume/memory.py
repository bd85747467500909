"""How a joint run fits into each rank's budget."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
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
from bh_solvers.model.stages.pixels import wave_grid
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.settings import Settings
from bh_solvers.tomo.geometry import Tilt

_WANDERING = 1.25  # times the scan's extent, for an axis off the middle and a sample that moves
_SHARE_OF_GPU = 0.8  # as for the 2D model
_ALIVE, _ALIVE_WITH_NEWTON = (10, 8, 5), (15, 11, 6)
"""How many volumes, stacks of projections and mosaics a rank holds its share of at once."""


def volume_bytes(grid: Grid, channels: int, settings: Settings, ranks: int) -> tuple[int, int]:
    """What a rank needs besides the 2D model with one thread, and for each further thread."""
    rows, angles = math.ceil(grid.rows / ranks), math.ceil(len(grid.angles) / ranks)
    row = 4 * channels * rows
    sizes = row * grid.size**2, row * grid.columns * len(grid.angles), 8 * angles * math.prod(grid.tile)
    held, work = (
        int(np.dot(_ALIVE_WITH_NEWTON if settings.method == "bh-qn" else _ALIVE, sizes)),
        work_bytes(grid.size),
    )
    work += (
        3 * (sizes[0] + sizes[1]) * any(grid.tilt)
    )  # their spectra along the axis, on the way to other ranks
    return held + work, max(sizes[2], work_bytes(grid.size))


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
