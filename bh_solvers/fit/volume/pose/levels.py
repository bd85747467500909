"""From the ranks' parts of a joint fit to the coarse model of its poses, and back."""

from typing import Any

import numpy as np

from bh_solvers.fit.volume.pose.coarse import Coarse, Move, binned_grid, binning
from bh_solvers.fit.volume.setup import JointSetup
from bh_solvers.kernels.device import namespace
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.parallel.devices import beside, on_host
from bh_solvers.tomo.fbp import disc

_LONGEST = 2.0  # times the coarse model's step


def coarse_model(setup: JointSetup, grid: Grid, point: Blocks, gradient: Any, factor: float) -> Coarse:
    """gradient: by the projections of this rank's angles. Every rank must call it, and gets the same."""
    comm, small = setup.comm, binned_grid(grid, factor)
    across, along = binning(grid.size, factor), binning(grid.rows, factor)[:, grid.slab(comm)]
    own = np.array([on_host(_binned(row[:, 0], across, along)) for row in point["volume"]])
    volume = comm.sum(np.float32(factor) * np.tensordot(across, own, 1))[:, :, None]
    columns, rows = binning(grid.columns, factor), binning(grid.height, factor)
    images = [on_host(_binned(image[:, 0], columns, rows)) for image in gradient]
    light = _light(
        setup, point, *(factor * (np.arange(n) - (n - 1) / 2) for n in (small.height, small.columns))
    )
    pulls, counts = (np.concatenate(comm.gather(np.array(each, "f")))[:, :, None] for each in (images, light))
    return Coarse(small, factor, volume, pulls, counts, setup.fresnel, setup.flat.settings.refine_positions)


def newton_length(setup: JointSetup, frames: Any, coarse: Coarse, move: Move) -> float:
    """The factor on a move that suits the frames' true curvature. frames: their loss's expansion."""
    grid, like = setup.grid, frames.point["projections"]
    columns, rows = (_unbinning(n, coarse.factor) for n in (grid.columns, grid.height))
    change = namespace(like).zeros_like(like)
    for image, small in zip(change, move.change, strict=True):
        image[:, 0] = _binned(beside(like, small[:, 0]), columns, rows[grid.band(setup.comm)])
    direction = {"projections": change, "exposures": np.zeros_like(frames.point["exposures"])}
    curvature = frames.hessian(direction, direction)
    return min(2 * move.gain / curvature, _LONGEST) if min(curvature, move.gain) > 0 else 0.0


def followed(setup: JointSetup, point: Blocks, coarse: Coarse, move: Move) -> Blocks:
    """The point once its volume and its positions have followed the move."""
    grid, comm, volume = setup.grid, setup.comm, point["volume"].copy()
    across, along = (_unbinning(n, coarse.factor) for n in (grid.size, grid.rows))
    change = np.tensordot(across, move.volume[:, :, 0], 1) / np.float32(coarse.factor)
    inside = beside(volume, disc(grid.size)[..., None].astype(np.float32))
    for y, (row, part) in enumerate(zip(volume, change, strict=True)):
        row[:, 0] += _binned(beside(volume, part), across, along[grid.slab(comm)]) * inside[y]
    shifts = np.repeat(coarse.factor * move.shifts[grid.own_angles(comm)], setup.frames, axis=0)
    return {n: x for n, x in point.items() if n != "projections"} | {
        "volume": volume,
        "positions": point["positions"] + shifts,
    }


def _binned(image: Any, first: np.ndarray, second: np.ndarray) -> Any:
    return beside(image, first) @ image @ beside(image, np.ascontiguousarray(second.T))


def _unbinning(count: int, factor: float) -> np.ndarray:
    weights = binning(count, factor).T
    return weights / weights.sum(1, keepdims=True)


def _light(setup: JointSetup, point: Blocks, *places: np.ndarray) -> list[np.ndarray]:
    """The counts at these rows and columns of each of this rank's projections."""
    middles, counts = setup.from_axis(point["positions"]), setup.flat.store.counts
    pitches, shares = np.resize(setup.pitches, len(counts))[:, None], []
    for axis, own in enumerate(places):
        profile = setup.beam.sum(1 - axis) / setup.beam.sum()
        on_detector = (own - middles[:, axis, None]) / pitches + (len(profile) - 1) / 2
        shares.append(np.interp(on_detector, np.arange(len(profile)), profile, 0, 0) / pitches)
    frames = np.split(np.arange(len(counts)), np.cumsum(setup.frames)[:-1])
    return [(counts[each, None] * shares[1][each]).T @ shares[0][each] for each in frames]
