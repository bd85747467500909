"""The joint problem's first point, from a volume, a probe and the frames' placement."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.result import Result
from bh_solvers.fit.volume.placement import Placement, per_angle
from bh_solvers.fit.volume.setup import JointSetup
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.objects.volume.map import Joint
from bh_solvers.model.stage import unknowns_of
from bh_solvers.tomo.fbp import disc

_LARGEST_GAIN = 10.0


@dataclass(frozen=True, eq=False)
class Start:
    """probe: (modes, h, w), on any scale.
    slices(rows): for each (2, size, size), the phase lag and −ln |transmission| per voxel. All ranks call it.
    rows: how many slices there are about the volume's centre, an even number more or fewer than are written.
    results(index): an angle's own, to take its effects from.
    weights: (frames, 1), the root of each frame's flux, if the frames have one each and it is known.
    is_fitted: whether it is a settled fit to binned frames, which lacks only the detail.
    """

    placement: Placement
    probe: np.ndarray
    slices: Callable[[Sequence[int]], Iterable[np.ndarray]]
    rows: int
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    results: Callable[[int], Result] | None = None
    weights: np.ndarray | None = None
    is_fitted: bool = False


def first_point(setup: JointSetup, start: Start, delta_beta: float | None) -> tuple[Joint, Blocks]:
    """The map to the 2D model, and this rank's part of the point. delta_beta: a ratio to hold."""
    volume, mix = _first_volume(setup, start, delta_beta)
    flat = setup.flat
    point = {
        "object": np.empty(0),
        "probe": setup.first_probe(start.probe),
        "positions": start.placement.from_centre + setup.origin,
    }
    point |= {} if start.weights is None else {"weights": start.weights}
    point = flat.add_missing_unknowns(point | _effects(setup, start))
    del point["object"]
    point |= flat.to_model({name: x for name, x in point.items() if flat.layout(name) == "detector"})
    point = setup.own_part(point)
    joint = setup.joint(mix)
    point = joint.projected(
        setup.on_device(point | {"volume": volume, "exposures": np.zeros(len(setup.frames))})
    )
    return joint, point | {"exposures": _exposures(setup, joint, point)} if start.weights is None else point


def _effects(setup: JointSetup, start: Start) -> Blocks:
    """As the angles have fitted them: the median of what they share, and each frame's own.

    Not the flux and the eigenprobes, which go with an angle's own exposure.
    """
    stages = [s for s in setup.flat.stages if "weights" not in unknowns_of([s])]
    wanted = {n: x for n, x in unknowns_of(stages).items() if x.layout != "image" and n != "positions"}
    if not (wanted and start.results):
        return {}
    datasets = (start.results(int(index)).datasets() for index in start.placement.indices)
    found = [{n: x for s in stages for n, x in s.from_results(d).items() if n in wanted} for d in datasets]
    tables = {name: [each[name] for each in found] for name in wanted if name in found[0]}
    return {
        n: np.concatenate(x) if wanted[n].layout == "per_frame" else np.median(x, 0)
        for n, x in tables.items()
    }


def _first_volume(setup: JointSetup, start: Start, delta_beta: float | None) -> tuple[np.ndarray, np.ndarray]:
    """This rank's slab, and its channels' `mix`. Beyond the given slices the outer ones repeat,
    and around them there is nothing.
    """
    grid, channels = setup.grid, 1 if delta_beta else 2
    slab, inside = grid.slab(setup.comm), disc(grid.size)
    volume, sums = np.empty((grid.size, grid.size, channels, len(slab)), np.float32), []
    given = [min(max(row - (grid.rows - start.rows) // 2, 0), start.rows - 1) for row in slab]
    for index, (row, both) in enumerate(zip(slab, start.slices(given), strict=True)):
        both = np.pad(both, [(0, 0), *[((grid.size - both.shape[-1]) // 2,) * 2] * 2]) * inside
        volume[..., index] = both[:channels].transpose(1, 2, 0)
        sums.append((both[0] * both).sum((1, 2), dtype=float) * setup.light[row] ** 2)
    lag, absorption = np.concatenate(setup.comm.gather(sums)).sum(0)
    if not np.isfinite(lag + absorption):
        raise InputError("the volume to start from holds values that are not finite numbers")
    if delta_beta:
        return volume, np.array([-1j - 1 / delta_beta])
    # One penalty is over both channels, so absorption is scaled up towards the size of the phase.
    ratio = max(1.0, lag / absorption) if absorption * _LARGEST_GAIN > lag else _LARGEST_GAIN
    volume[:, :, 1] *= ratio
    return volume, np.array([-1j, -1 / ratio])


def _exposures(setup: JointSetup, joint: Joint, point: Blocks) -> np.ndarray:
    """An angle's residual is a parabola in a factor on the amplitudes: its counts at 0, and two values."""
    flat = joint.at(point).image
    half, whole = (
        per_angle(joint.model.expand(flat | {"probe": flat["probe"] * factor}).frame_residuals, setup.frames)
        for factor in (0.5, 1.0)
    )
    counts = per_angle(setup.flat.store.counts, setup.frames)
    modelled = 2 * (whole - 2 * half + counts)
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.log((modelled + counts - whole) / (2 * modelled)), posinf=0, neginf=0)
