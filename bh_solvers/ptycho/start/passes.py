"""A pass over a far-field scan with a step after every few frames, for the outline of the image."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.ptycho.setup import Setup
from bh_solvers.ptycho.start.batches import coverage_of
from bh_solvers.scan.scan import Frames

_STEPS, _LAST_STEP = {"object": 1.2, "probe": 0.8}, 0.4
"""Shares of the preconditioned step. They fall along the way, or the last batch would undo the others."""
_MOMENTUM = {"object": 0.0, "probe": 0.7}  # Every batch pulls a defocused probe the same way.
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


def after_passes(setup: Setup, point: Blocks, batches: list[np.ndarray], passes: int) -> tuple[Blocks, float]:
    """The point after so many passes, and the last one's misfit, each batch's taken before its step.

    The positions stay. If the steps diverge, the point is the given one and the misfit infinite.
    """
    setup = setup.plain()
    whole, own, counts = setup.model_for(point), setup.store.own, setup.store.counts
    whole = replace(
        whole, fixed={*whole.fixed, "positions"}, noise=replace(whole.noise, poisson=False), kept_frames=0
    )
    found, residuals, spaces = setup.to_model(point), [], whole.sweeper.spaces
    positions = found["positions"]
    last: dict[str, Blocks] = {}
    for i, batch in enumerate(batches * passes):
        mine = batch[(own.start <= batch) & (batch < own.stop)] - own.start
        model = replace(whole, amplitudes=_Chosen(whole.amplitudes, mine, setup.algebra.kernels.xp))
        model.sweeper.spaces, model.sweeper.chunk = spaces, whole.sweeper.chunk
        here = model.expand(found | {"positions": positions[mine]})
        residuals.append(here.squared_residual)
        if not residuals[-1] / counts[batch].sum() <= 4 * residuals[0] / counts[batches[0]].sum():
            return point, np.inf
        share = 1 - (1 - _LAST_STEP) * i / (len(batches) * passes)
        for name, ascent in here.precondition(here.gradient()).items():
            step = {name: ascent}
            if _MOMENTUM[name]:
                step = last[name] = model.combine(1.0, step, _MOMENTUM[name], last.get(name, {}))
            found |= model.combine(1.0, {name: found[name]}, -share * _STEPS[name] / 2, step)
    misfit = sum(residuals[-len(batches) :]) / counts.sum()
    return point | setup.on_host({name: found[name] for name in _STEPS}), float(misfit)
