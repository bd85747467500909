"""How a model fits into a GPU's memory. The host's is in `memory`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import Frames
from bh_solvers.errors import InputError
from bh_solvers.kernels.device import cuda_kernels, free_on_gpu, gpu_name
from bh_solvers.model.sweep import chunk_frames
from bh_solvers.parallel.communicator import Communicator

_SHARE_OF_FREE = 0.8  # The rest is for the gaps in CuPy's pool and for the libraries' own tables.


@dataclass(frozen=True)
class GpuPlan:
    """peak: the bytes expected. resident: the amplitudes stay on the GPU, or else each pass uploads them."""

    chunk: int
    kept_frames: int
    resident: bool
    peak: int


def plan_gpu(
    frames_shape: tuple[int, ...],
    probe_shape: tuple[int, ...],
    *,
    vectors: int,
    exit_waves: int,
    transform: int,
    sharers: int = 1,
) -> GpuPlan:
    """Spend the current GPU's free memory on chunks, then on the frames, then on their waves.

    vectors: the bytes of the solver's and the preconditioner's vectors.
    exit_waves: how many arrays of the probe's shape a frame in work needs.
    transform: the pixels of one wave in the propagator's FFT.
    sharers: the processes that use this GPU.
    """
    count, detector, modes = frames_shape[0], math.prod(frames_shape[1:]), probe_shape[0]
    budget = int(_SHARE_OF_FREE * free_on_gpu() / sharers)
    # Per FFT: its array, and cuFFT's work space for whole chunks and for the last one.
    per_frame = 8 * (exit_waves * math.prod(probe_shape) + 3 * modes * (detector + transform)) + 12 * detector
    fixed = vectors + 16 * transform + 512 * count
    if fixed + per_frame > budget:
        raise InputError(
            f"this scan needs at least {(fixed + per_frame) / 1e9:.3g} GB on the GPU, but the share of "
            f"its free memory is {budget / 1e9:.3g} GB. Free the GPU, or use --bin, --crop or --device cpu"
        )
    chunk = max(1, min(chunk_frames(probe_shape, "cuda"), count, (budget - fixed) // (4 * per_frame)))
    used = fixed + chunk * per_frame
    resident = used + 4 * count * detector <= budget
    used += 4 * count * detector * resident
    waves = 2 * 8 * modes * detector  # this point's and the last one's
    kept = min(count, (budget - used) // waves)
    return GpuPlan(chunk, kept, resident, used + kept * waves)


def ranks_on_gpu(comm: Communicator) -> int:
    """How many ranks use this rank's GPU. Every rank must call it."""
    return comm.gather(gpu_name()).count(gpu_name()) if comm.size > 1 else 1


def uploaded(amplitudes: Frames, chunk: int) -> Any:
    """The whole stack on the current GPU, moved a chunk at a time."""
    xp = cuda_kernels().xp
    resident = xp.empty(amplitudes.shape, np.float32)
    for first in range(0, len(resident), chunk):
        frames = slice(first, min(first + chunk, len(resident)))
        resident[frames] = xp.asarray(amplitudes[frames])
    return resident
