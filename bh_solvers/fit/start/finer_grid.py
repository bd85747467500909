"""Starts for a fit that samples its waves more finely than the detector does."""

from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.binning import BinnedFrames, enlarged
from bh_solvers.acquisition.scan import Scan
from bh_solvers.acquisition.subpixels import probe_for, shared_out, subdivided
from bh_solvers.fit.result import Result
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.start.trials import inner_setup
from bh_solvers.model.layout import object_grid
from bh_solvers.model.stages.pixels import subpixels
from bh_solvers.settings import Settings


def as_subdivided(setup: Setup) -> Setup:
    """The plain model, for frames in which each pixel's counts are shared out among its parts."""
    parts, flat = setup.experiment.subpixels, setup.flat.counts
    scan = subdivided(replace(setup.scan, frames=BinnedFrames(setup.store, 1)), parts)
    scan = replace(scan, flat=None if flat is None else shared_out(flat, parts, scan.far_field))
    return inner_setup(setup, scan, setup.probe, setup.comm)


def on_finer_grid(result: Result, scan: Scan, settings: Settings) -> Result:
    """A result on the detector's grid, on that of these settings. Any other is returned as it is.

    Of its effects, those stay that do not lie on the object's grid or count its pixels.
    """
    parts = subpixels(settings)
    if (
        parts == 1
        or result.detector_shape != tuple(scan.frames.shape[1:])
        or result.far_field != scan.far_field
    ):
        return result
    probe, finer = probe_for(scan, parts, result.probe), 1 if scan.far_field else parts
    assert probe is not None
    shape, offset = object_grid(finer * result.positions, (probe.shape[1], probe.shape[2]))
    rim = (np.subtract(probe.shape[1:], result.probe.shape[1:]) // 2) * scan.far_field
    return replace(
        result,
        object=enlarged(result.object, finer, (0.5 - offset - rim) / finer - 0.5, shape),
        probe=probe,
        positions=finer * result.positions + offset,
        nominal_positions=finer * result.nominal_positions + offset,
        detector_shape=(parts * result.detector_shape[0], parts * result.detector_shape[1]),
        pixel_size_m=result.pixel_size_m and result.pixel_size_m / finer,
        eigenprobes=None,
        eigenprobe_weights=None,
        slices=None,
        uncertainty=None,
        error_draws=None,
        air=None,
        fitted={
            n: x
            for n, x in result.fitted.items()
            if np.isrealobj(x) and (x.ndim == 1 or len(x) != len(result.positions))
        },
    )
