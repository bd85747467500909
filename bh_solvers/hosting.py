"""The model for a host program that keeps its own arrays and drives the solver itself.

The adapters for Tike and Pty-Chi are built on this, `optimize` and `operators`. See docs/own-problem.md.
"""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import Frames
from bh_solvers.errors import InputError
from bh_solvers.fit.gpu import plan_gpu, ranks_on_gpu, uploaded
from bh_solvers.fit.memory import SHARE_OF_FREE, available_memory
from bh_solvers.kernels import SMALLEST_SIDE, kernels_for
from bh_solvers.kernels.device import device_kernels, is_on_gpu
from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.model.experiment import in_order
from bh_solvers.model.noise import NOISE_MODELS
from bh_solvers.model.preconditioner import Scaling
from bh_solvers.model.problem import Model
from bh_solvers.model.stage import Stage
from bh_solvers.model.stages.probe import Probe
from bh_solvers.model.stages.propagation import Propagation
from bh_solvers.model.stages.sample import Sample
from bh_solvers.model.stages.slices.gap import Gap
from bh_solvers.model.stages.slices.stages import Slice, slice_name
from bh_solvers.model.stages.varying_probe import VaryingProbe
from bh_solvers.model.sweep import chunk_frames
from bh_solvers.operators import Propagator, Shifter
from bh_solvers.parallel.communicator import Alone, Communicator
from bh_solvers.parallel.threads import Team

__all__ = [
    "SMALLEST_SIDE",
    "Alone",
    "Communicator",
    "array_module",
    "build_model",
    "further_slice",
    "slice_name",
]

_VECTORS = 20  # BH-QN's, the preconditioner's, and the copies that a host and its adapter hold


def array_module(device: str) -> Any:
    """NumPy for "cpu". CuPy for "cuda", or an InputError that says why it does not work."""
    return device_kernels(device).xp


def further_slice(
    index: int,
    shifter: Shifter,
    window: tuple[int, ...],
    fresnel: float,
    propagator: Propagator | None = None,
) -> list[Stage]:
    """The stages from slice `index` − 1 of a thick sample through slice `index`, for `build_model`.

    Slice n is the point's block `slice_name(n)`, and the first is `object`. window: the probe's (h, w).
    fresnel: λ · spacing / pixel². propagator: the host's own for that gap, from `window` to `window`.
    """
    gap: Stage = Gap(fresnel, window) if propagator is None else Propagation(propagator, window, window)
    gap.place = Slice.place
    return [gap, Slice(shifter, index, fresnel)]


def build_model(
    amplitudes: Frames,
    point: Blocks,
    propagator: Propagator,
    shifter: Shifter,
    *,
    noise: str = "gaussian",
    fresnel: float | None = None,
    fixed: Collection[str] = (),
    stages: Sequence[Stage] = (),
    comm: Communicator | None = None,
    most_frames: int | None = None,
    keep_waves: bool = True,
) -> Model:
    """A `Problem` for `optimize.steps`, on the probe's device and within that device's free memory.

    amplitudes: (K, rows, columns) √counts of this process's frames, by slice; negative where of no weight.
        Those that are not yet an array on the device become one if there is room.
    point: `object` (H, W) and `probe` (modes, h, w) on the device, and float64 `positions` (K, 2) in NumPy.
        `weights` (K, 1 + N), like the positions, and `eigenprobes` (N, h, w) add a beam that varies.
    fresnel: λ z / pixel² in the near field, for the preconditioner.
    fixed: the blocks that are not refined. stages: more of them, whose blocks the point must hold too.
    comm: the processes whose frames make up the scan. Each must call this.
    most_frames: to hand to the operators at once. keep_waves: trade memory for two propagations of five.

    The model's `fixed`, `bounds` and `preconditioner` may be set between steps.
    """
    probe, (count, *detector) = point["probe"], amplitudes.shape
    if min(probe.shape[1:]) < SMALLEST_SIDE:
        raise InputError(f"each side of the probe needs {SMALLEST_SIDE} pixels, not {probe.shape[1:]}")
    varies = "weights" in point and not any(stage.place == "beam" for stage in stages)
    effects = [*[VaryingProbe(len(point.get("eigenprobes", ())))] * varies, *stages]
    chain = in_order(
        [Probe(), Sample(shifter), Propagation(propagator, probe.shape[1:], tuple(detector))], effects
    )
    comm, chunk, kept = comm or Alone(), chunk_frames(probe.shape, "cpu"), count
    footprints = [stage.footprint(point["object"].shape, probe.shape[1:]) for stage in chain]
    modes = len(probe) * math.prod(each.mode_factor for each in footprints)
    vectors = _VECTORS * sum(block.nbytes for block in point.values())
    if is_on_gpu(probe):
        plan = plan_gpu(
            amplitudes.shape,
            (modes, *probe.shape[1:]),
            vectors=vectors,
            exit_waves=1 + sum(each.work_waves for each in footprints),
            transform=2 * math.prod(detector),
            sharers=ranks_on_gpu(comm),
        )
        chunk, kept = min(plan.chunk, most_frames or count), plan.kept_frames
        if plan.resident and not is_on_gpu(amplitudes):
            amplitudes = uploaded(amplitudes, chunk)
    else:
        room, frame = int(SHARE_OF_FREE * available_memory() / comm.size) - vectors, math.prod(detector)
        if not isinstance(amplitudes, np.ndarray) and (size := count * frame * probe.real.itemsize) <= room:
            amplitudes, room = _in_memory(amplitudes, chunk, probe.real.dtype), room - size
        kept = min(
            count, max(0, room) // (2 * modes * frame * probe.itemsize)
        )  # this point's and the last one's
    return Model(
        amplitudes=amplitudes,
        stages=chain,
        algebra=Algebra(kernels_for(probe), Team(1), comm),
        noise=NOISE_MODELS[noise],
        fixed=fixed,
        preconditioner=Scaling(fresnel),
        chunk=min(chunk, most_frames or count),
        kept_frames=kept if keep_waves else 0,
    )


def _in_memory(amplitudes: Frames, chunk: int, dtype: Any) -> np.ndarray:
    held = np.empty(amplitudes.shape, dtype)
    for first in range(0, len(held), chunk):
        frames = slice(first, min(first + chunk, len(held)))
        held[frames] = amplitudes[frames]
    return held
