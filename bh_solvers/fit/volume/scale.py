"""The volume's scale, from the motor positions.

A curvature in the probe magnifies the sample, and the frames hardly tell (see `fit.zoom`). The fitted
positions are then magnified too, which hundreds of motor readings show.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.fit.scale_calibration import STAGE_ERROR
from bh_solvers.fit.volume.setup import JointSetup
from bh_solvers.fit.zoom import curved, usual_zoom
from bh_solvers.model.blocks import Blocks
from bh_solvers.parallel.slabs import regroup
from bh_solvers.significance import is_significant

DUE = 10
"""The iteration by which the positions have settled."""
_WORTH = 0.05  # voxels at the field's edge
_CLEAR = 1.5  # standard errors. Most beams are far flatter than the usual one, so less is mostly jitter.
_LOBES = 4  # of the windowed sinc that resamples the volume


class Zoom(NamedTuple):
    """by: how much too large the volume is, (along the axis, across it). error: what is left, as rms."""

    by: np.ndarray
    error: np.ndarray


def zoom_by_motors(setup: JointSetup, point: Blocks) -> Zoom:
    """The beam's usual curvature and the motors, each weighted by its error. Every rank must call it."""
    assert setup.fresnel
    usual = usual_zoom(setup.fresnels[0], setup.scan.frames.shape[1:])
    found = setup.gathered({"positions": point["positions"]})["positions"]
    stated, moves = (setup.steps_of(x) for x in (setup.motor_positions(), found - setup.motor_positions()))
    spread = np.square(stated).sum(0) + 1e-30
    slope = (stated * moves).sum(0) / spread
    variance = np.square(moves - slope * stated).sum(0) / max(len(stated) - 2, 1) / spread + STAGE_ERROR**2
    # More than both errors explain is a wrong pixel size or unit, which rescaling would hide.
    share = usual**2 / (usual**2 + variance) * ~is_significant(slope, np.sqrt(usual**2 + variance))
    return Zoom(share * slope * (np.square(slope) > _CLEAR**2 * variance), usual * np.sqrt(1 - share))


def rescaled(setup: JointSetup, point: Blocks) -> Blocks | None:
    """The point at the motors' scale, or None if it is to stay. Every rank must call it.

    A flat sample's rows show its depth as well, so there the set-up's pitch changes too.
    """
    zoom, kernels, comm = zoom_by_motors(setup, point).by, setup.flat.algebra.kernels, setup.comm
    if abs(zoom).max() * max(setup.scan.frames.shape[1:]) / 2 < _WORTH:
        return None
    middle, probes = (np.array(point["probe"].shape[1:]) - 1) / 2, point["probe"]
    fresnels = np.repeat(setup.fresnels, len(probes) // len(setup.fresnels)).tolist()
    probes = [curved(kernels, f, p, middle, np.diag(zoom / f)) for f, p in zip(fresnels, probes, strict=True)]
    along = zoom[0]
    if (grid := setup.grid).is_flat:
        before = np.radians(grid.tilt.pitch)
        after = np.arcsin(np.sin(before) * (1 + zoom[1]) / (1 + zoom[0]))
        setup.grid = replace(grid, tilt=grid.tilt._replace(pitch=float(np.degrees(after))))
        along = (1 + zoom[0]) * np.cos(after) / np.cos(before) - 1
    volume = regroup(comm, point["volume"], split=0, join=-1)
    volume = regroup(comm, _shrunk(kernels.xp, volume, along, 3), split=-1, join=0)
    for axis in (0, 1):
        volume = _shrunk(kernels.xp, volume, zoom[1], axis)
    volume *= np.float32((1 + along) * (1 + zoom[1]) / (1 + zoom[0]))  # Its projections keep their phase.
    found = {n: x for n, x in point.items() if n != "projections"}
    moves = zoom * setup.from_axis(point["positions"])
    return found | {
        "volume": volume,
        "probe": kernels.xp.stack(probes),
        "positions": point["positions"] - moves,
    }


def _shrunk(xp: Any, volume: Any, zoom: float, axis: int) -> Any:
    """About its middle. Its edges repeat."""
    count, out = volume.shape[axis], xp.zeros_like(volume)
    places = (np.arange(count) - (count - 1) / 2) * (1 + zoom) + (count - 1) / 2
    taps = np.floor(places).astype(int) + np.arange(1 - _LOBES, _LOBES + 1)[:, None]
    weights = np.sinc(taps - places) * np.sinc((taps - places) / _LOBES)
    for indices, weight in zip(taps.clip(0, count - 1), weights / weights.sum(0), strict=True):
        part = xp.take(volume, xp.asarray(indices), axis)
        part *= xp.asarray(weight.astype(np.float32).reshape(-1, *[1] * (3 - axis)))
        out += part
    return out
