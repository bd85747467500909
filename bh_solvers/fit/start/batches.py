"""Early iterations on a random batch of the frames, where a scan has far more than its outline needs."""

from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.binning import BinnedFrames
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.start.trials import inner_setup, solved
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.layout import position_bounds
from bh_solvers.model.stages.modes import options_for

_LEAST_SCAN = 256  # frames
_LEAST_FRAMES, _LEAST_COVERAGE = 64, 2.5  # of a batch; coverage is the frames that light a pixel
_THINNING = (3, 8)  # one frame in so many: less would not pay, and more gains no more
_PASSES = 5  # The batch's iterations cost as much as so many over all frames.


def coverage_of(setup: Setup, point: Blocks, used: np.ndarray) -> tuple[float, int]:
    """How many of these frames light a pixel, and the probe's pixels that hold nine tenths of its light."""
    power = np.cumsum(np.sort((np.abs(point["probe"]) ** 2).sum(0), None), dtype=float)
    spot = min(int((power > 0.1 * power[-1]).sum()), setup.store.mean.size)
    field = np.prod(np.ptp(point["positions"][used], axis=0) + spot**0.5)
    return float(len(used) * spot / field), spot


def batch_of(setup: Setup, point: Blocks) -> np.ndarray | None:
    """The numbers of the batch's frames, or None if the scan has too few or too little overlap."""
    used = np.flatnonzero(setup.store.counts)
    if len(used) < _LEAST_SCAN:
        return None
    coverage, _ = coverage_of(setup, point, used)
    thinning = min(len(used) // _LEAST_FRAMES, int(coverage / _LEAST_COVERAGE), _THINNING[1])
    if thinning < _THINNING[0]:
        return None
    # A regular choice would pick columns from a raster, or arms from a spiral.
    return np.sort(np.random.default_rng(0).permutation(used)[::thinning])


def from_batch(setup: Setup, point: Blocks, batch: np.ndarray) -> tuple[Blocks, list[str]]:
    """The point after the batch's iterations, and those in words."""
    scan, frames = setup.scan, BinnedFrames(setup.store, 1, batch)
    part = replace(
        scan, frames=frames, positions=scan.positions[batch], mask=None, flat=setup.flat.counts, dark=None
    )
    inner = inner_setup(setup, part, point["probe"], setup.comm, **options_for(point["probe"]))
    iterations = _PASSES * round(np.count_nonzero(setup.store.counts) / len(batch))
    before = point["positions"][batch]
    found, _ = solved(inner, point | {"positions": before}, iterations)
    positions = point["positions"] + (found["positions"] - before).mean(0)
    positions[batch] = found["positions"]
    found["positions"] = np.clip(positions, *position_bounds(point["object"].shape, point["probe"].shape))
    return found, [f"{iterations} iterations on {len(batch)} of the frames"]
