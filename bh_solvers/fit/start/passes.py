"""A pass over a far-field scan with a step after every few frames, for the outline of the image."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bh_solvers.acquisition.illumination import illumination
from bh_solvers.acquisition.scan import Frames
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.start.batches import coverage_of
from bh_solvers.fit.start.whole_pixels import SampleAtWholePixels
from bh_solvers.kernels import cpu, plain
from bh_solvers.kernels.cpu.descent import descend
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.experiment import in_order
from bh_solvers.model.noise import intensity_of
from bh_solvers.model.problem import ModelExpansion

_STEP = 0.6  # times gradient over light; from 0.75 on, a probe that varies makes the steps swing
_LAST_SHARE = 0.4  # The steps fall along the way, or the last batch would undo the others.
_MOMENTUM = 0.7  # of the probe: every batch pulls a defocused one the same way
_LIGHT_FLOOR = 0.1  # of what the average photon meets; a smaller one amplifies the barely lit rim
_OVERLAP = 1.4  # batches for each frame that lights a pixel, so that the frames of a batch hardly overlap
_LEAST_FRAMES, _MOST_BATCHES = 4, 48  # Smaller batches, or more, cost more in calls than they gain.


class _Chosen:
    def __init__(self, frames: Frames, chosen: np.ndarray, xp: Any) -> None:
        self.shape, self._frames, self._chosen, self._xp = (
            (len(chosen), *frames.shape[1:]),
            frames,
            chosen,
            xp,
        )

    def __getitem__(self, frames: slice, /) -> Any:
        xp = self._xp
        return xp.concatenate([xp.asarray(self._frames[k : k + 1]) for k in self._chosen[frames].tolist()])


def spread_batches(setup: Setup, point: Blocks) -> list[np.ndarray]:
    """The frames' numbers, in batches that each light the field about once."""
    used = np.flatnonzero(setup.store.counts)
    coverage, spot = coverage_of(setup, point, used)
    count = max(1, min(math.ceil(_OVERLAP * coverage), len(used) // _LEAST_FRAMES, _MOST_BATCHES))
    # Dealt out cell by cell. Within a cell by chance, or a batch would be a column of a raster.
    positions = point["positions"][used]
    cells = np.floor((positions - positions.min(0)).round(3) / spot**0.5)
    order = used[np.lexsort((np.random.default_rng(0).permutation(len(used)), *cells.T))]
    return [np.sort(order[first::count]) for first in range(count)]


def after_passes(
    setup: Setup, point: Blocks, batches: list[np.ndarray], passes: int, *, rounded: bool = False
) -> tuple[Blocks, float]:
    """The point after so many passes, and the last one's misfit, each batch's taken before its step.

    The positions stay. If the steps diverge, the point is the given one and the misfit infinite.
    rounded: whether to take the frames at whole pixels, which is quicker but blurs the misfit.
    """
    setup = setup.plain()
    if rounded:
        setup = replace(setup, stages=in_order(setup.stages, [SampleAtWholePixels(setup.experiment.shifter)]))
    whole, own, counts = setup.model_for(point), setup.store.own, setup.store.counts
    whole = replace(
        whole, fixed={*whole.fixed, "positions"}, noise=replace(whole.noise, poisson=False), kept_frames=0
    )
    found, residuals, spaces = setup.to_model(point), [], whole.sweeper.spaces
    positions, obj, probe = found["positions"], found["object"].copy(), found["probe"]
    positions, velocity = np.rint(positions.round(3)) if rounded else positions, 0
    for i, batch in enumerate(batches * passes):
        mine = batch[(own.start <= batch) & (batch < own.stop)] - own.start
        model = replace(whole, amplitudes=_Chosen(whole.amplitudes, mine, setup.algebra.kernels.xp))
        model.sweeper.spaces, model.sweeper.chunk = spaces, whole.sweeper.chunk
        here = model.expand({"object": obj, "probe": probe, "positions": positions[mine]})
        residuals.append(here.squared_residual)
        if not residuals[-1] / counts[batch].sum() <= 4 * residuals[0] / counts[batches[0]].sum():
            return point, np.inf
        length = _STEP * (1 - (1 - _LAST_SHARE) * i / (len(batches) * passes))
        transmission = _step_object(here, len(batch), length)
        if (gradient := here.gradient().get("probe")) is not None:
            velocity = _MOMENTUM * velocity + gradient * (1 / (len(batch) * transmission))
            probe = probe - length * velocity
    misfit = sum(residuals[-len(batches) :]) / counts.sum()
    return point | setup.on_host({"object": obj, "probe": probe}), float(misfit)


def _step_object(here: ModelExpansion, frames: int, length: float) -> float:
    """In place, evened out by the batch's light. Returns the transmission that its average photon met."""
    kernels, obj = here.model.algebra.kernels, here.point["object"]
    power = intensity_of(here.point["probe"][None])[0]
    light = here.model.algebra.comm.sum(illumination(power, here.point["positions"], obj.shape, kernels))
    photons = frames * float(power.sum(dtype=np.float64))
    floor = _LIGHT_FLOOR * float(kernels.dot(light, light)) / photons
    step = descend if kernels is cpu else plain.descend
    return step(obj, here.gradient()["object"], light, floor, length) / photons
