"""A start for large near-field frames from the solution of binned ones."""

from collections.abc import Callable

import numpy as np

from bh_solvers.acquisition.binning import BinnedFrames, binned, enlarged
from bh_solvers.acquisition.scan import Scan
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.start.probe import back_propagated, exposure_for
from bh_solvers.fit.start.trials import inner_setup, sampled_misfit, solved
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.layout import object_grid
from bh_solvers.operators import FresnelPropagator

Guess = Callable[[Setup, np.ndarray, np.ndarray | None], tuple[Blocks, list[str]]]
"""From a setup, positions and a flat to a point, and in words the iterations that were spent on it."""

_WORTH_BINNING = 384  # pixels a side; smaller frames lose more detail than they gain time
_LEAST_FRESNEL = 16  # Nearer than that, binning would average the fringes away.
_COARSEST_ITERATIONS, _FINER_ITERATIONS = 25, 10


def can_be_binned(setup: Setup) -> bool:
    """A caller's own propagator knows only the full grid."""
    scan = setup.scan
    near = not scan.far_field and setup.experiment.own.propagator is None
    return near and min(scan.frames.shape[1:]) >= _WORTH_BINNING and abs(scan.fresnel) >= _LEAST_FRESNEL


def from_binned(
    setup: Setup, positions: np.ndarray, flat: np.ndarray | None, beam: np.ndarray, guess: Guess
) -> tuple[Blocks, list[str]] | None:
    """Slow phase takes the most iterations, and binned frames hold it at a quarter of the cost.

    None if the result fits the frames worse than the bare beam does: then they cannot be binned.
    """
    scan, window = setup.scan, setup.plan.probe_shape
    assert scan.pixel_size_m
    small = Scan(
        BinnedFrames(setup.store, 2),
        positions / 2,
        pixel_size_m=2 * scan.pixel_size_m,
        wavelength_m=scan.wavelength_m,
        distance_m=scan.distance_m,
        flat=None if flat is None else binned(flat, 2),
    )
    inner = inner_setup(setup, small, None, setup.comm)
    point, stages = guess(inner, small.positions, inner.flat.counts)
    iterations = _FINER_ITERATIONS if stages else _COARSEST_ITERATIONS
    point, _ = solved(inner, point, iterations)
    stages.append(f"{iterations} iterations on frames binned to {min(small.frames.shape[1:])} pixels")

    # Pixel i of a frame is centred on (i − ½) / 2 of the binned one, whose probe has a rim of its own.
    rim, small_rim = (np.subtract(s.plan.probe_shape, s.store.shape[1:]) // 2 for s in (setup, inner))
    origin = small_rim - (rim + 0.5) / 2
    if setup.settings.refine_positions:
        positions = 2 * point["positions"]
    shape, offset = object_grid(positions, window)
    positions = positions + offset
    probe = enlarged(point["probe"][0], 2, origin, window)[None]
    obj = enlarged(point["object"], 2, origin + (point["positions"] - positions / 2).mean(0), shape)
    del inner, point

    # Binning has averaged the beam's finest structure away. The flat, or the mean frame, still has it.
    smooth = np.abs(
        enlarged(np.sqrt(binned(beam, 2)).astype(np.complex64), 2, np.array([-0.25, -0.25]), beam.shape)
    )
    waves, correction = setup.on_detector(probe), np.empty_like(probe)
    floor = np.float32(0.05 * smooth.mean())
    FresnelPropagator(window, beam.shape, scan.fresnel).adjoint(
        waves * ((np.sqrt(beam) + floor) / (smooth + floor) - 1), correction
    )
    found = {"object": obj, "probe": probe + correction, "positions": positions}

    plain = back_propagated(beam, window, scan.fresnel)
    empty = found | {"object": np.ones(shape, np.complex64), "probe": plain * exposure_for(setup, plain)}
    return (found, stages) if sampled_misfit(setup, found) < sampled_misfit(setup, empty) else None
