"""The start from several scans: each is solved roughly by itself, and laid where it matches the others."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bh_solvers.acquisition.binning import BinnedFrames, enlarged
from bh_solvers.acquisition.flat import REFRACTED, move_onto
from bh_solvers.acquisition.joining import refusal_of, shared_areas
from bh_solvers.acquisition.preprocess import filled
from bh_solvers.acquisition.scan import parts_of
from bh_solvers.acquisition.store import Part
from bh_solvers.acquisition.table import FrameTable
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.start.mosaic import Mosaic, Tile
from bh_solvers.fit.start.trials import inner_setup, solved
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import effects
from bh_solvers.model.layout import object_grid
from bh_solvers.model.stages.modes import options_for
from bh_solvers.model.stages.scans import AMPLITUDES, CHANGES

_FIRST_ITERATIONS, _ITERATIONS = 20, 10  # for the scan that gives the probe, and for each of the others
_OFTEN_CLIPPED = 0.8  # of the counter's limit. A pixel with such a mean reaches the limit in many frames.
_MOSTLY_CLIPPED = 0.2  # of the counts. A scan with more in such pixels does not show its probe.
_SAMPLED_FRAMES = 8


class Start(NamedTuple):
    """A point on the host, and what the user is told of it."""

    point: Blocks
    notes: list[str]
    warnings: tuple[str, ...] = ()


def from_scans(setup: Setup, start_of: Callable[[Setup], Start]) -> Start:
    """Every rank must call it. start_of: gives a single scan's start.

    The point has each scan's own probe, whether or not the model does.
    """
    table, stated, settings = setup.scan.table, setup.grid.positions, setup.settings
    assert table
    moves = settings.refine_positions and settings.coarse_positions
    positions, probes, doubts, mosaic = stated.copy(), dict[int, np.ndarray](), [], None
    order = [*_in_order(setup, table)]
    for i in order:
        rows, name, first = table.rows[i], table.names[i], order[0]
        tile = _solved_alone(setup, start_of, i, first, probes.get(first, setup.probe))
        corner = (stated[rows] - tile.point["positions"]).mean(0)
        if mosaic is None:
            mosaic = _empty_mosaic(setup, table)
        elif moves and (found := setup.comm.gather(mosaic.find(tile, corner))[0]):
            corner = found.corner
            if not found.is_unique:
                doubts.append(f"{name} matches the others at several places, and was laid at the nearest")
        elif not mosaic.overlaps(tile, corner):
            raise refusal_of([name], [table.names[j] for j in sorted(probes)])
        elif moves:
            doubts.append(
                f"{name} shows nothing that the others show too, so it starts at its stated place. If the "
                "stage was off, or this is another sample, its part of the image is misplaced"
            )
        probes[i] = mosaic.add(tile, corner, setup.scan.far_field)
        positions[rows] = tile.point["positions"] + corner if settings.refine_positions else stated[rows]
    assert mosaic
    shape, offset = object_grid(positions, setup.plan.probe_shape)
    offset = np.ceil(offset)  # The mosaic is not interpolated again.
    point = {"object": mosaic.object(-offset, shape), "positions": positions + offset}
    point |= _beams(setup, table, np.stack([probes[i] for i in sorted(probes)]))
    if not settings.refine_probe:  # It stays as it was given, so the object takes the scale.
        point["object"] *= np.linalg.norm(point["probe"]) / np.linalg.norm(probes[order[0]])
        point["probe"] = probes[order[0]]
    note = f"Started from each scan by itself, beginning with {table.names[order[0]]}."
    return Start(point, [note], tuple(doubts))


def _in_order(setup: Setup, table: FrameTable) -> Iterator[int]:
    """First the scan that shows its probe best. Then always that which overlaps an earlier one most."""
    stated, parts = setup.grid.positions, setup.store.parts
    boxes = np.array([[stated[r].min(0), stated[r].max(0) + setup.experiment.detector] for r in table.rows])
    merits = [
        (-max(_clipped_share(p), _MOSTLY_CLIPPED), _variation(setup, r))
        for p, r in zip(parts, table.rows, strict=True)
    ]
    i, areas = merits.index(max(merits)), np.zeros(len(boxes))
    for _ in boxes:
        yield i
        areas = np.where(areas < 0, -1, np.maximum(areas, shared_areas(boxes, boxes[i]).round()))
        areas[i] = -1
        i = int(areas.argmax())


def _variation(setup: Setup, rows: slice) -> float:
    """Of the scan's frames about their mean. An empty field has none, and a short exposure little."""
    used = rows.start + np.flatnonzero(setup.store.counts[rows])
    some = used[np.unique(np.linspace(0, len(used) - 1, _SAMPLED_FRAMES).astype(int))]
    frames = np.concatenate([setup.store[k : k + 1] for k in some.tolist()])
    return len(used) * float((frames.var(0) * (frames.min(0) >= 0)).sum(dtype=float))


def _clipped(part: Part) -> np.ndarray:
    return part.mean > (np.inf if part.ceiling is None else _OFTEN_CLIPPED * np.square(part.ceiling))


def _clipped_share(part: Part) -> float:
    return float(part.mean[_clipped(part)].sum(dtype=float) / np.nansum(part.mean, dtype=float))


def _solved_alone(
    setup: Setup, start_of: Callable[[Setup], Start], index: int, first: int, probe: np.ndarray | None
) -> Tile:
    """probe: that of the `first` scan, or a given one."""
    assert setup.scan.table
    rows, part, settings = setup.scan.table.rows[index], setup.store.parts[index], setup.settings
    frames = BinnedFrames(setup.store, 1, np.arange(rows.start, rows.stop))
    scan = replace(
        parts_of(setup.scan)[index],
        frames=frames,
        flat=setup.mean_flats[index],
        mask=None,
        dark=None,
        probe=None,
    )
    if probe is not None and index != first and settings.refine_probe and not scan.far_field:
        probe = _moved_with_beam(setup, probe, first, index)
    is_clipped = index != first and _clipped_share(part) > _MOSTLY_CLIPPED
    on_grid = [name for effect in effects().values() if effect.only_advised for name in effect.options]
    options = {name: getattr(settings, name) for name in (*on_grid, "coarse_positions", "coarse_to_fine")}
    options |= options_for(None if probe is None or probe.ndim == 2 else probe[: setup.experiment.modes])
    options["refine_probe"] = settings.refine_probe and not is_clipped
    inner = inner_setup(setup, scan, probe, setup.comm, **options)
    mean = inner.store.mean if index == first else _unclipped_mean(part, setup.store.parts[first])
    inner = replace(inner, store=replace(inner.store, mean=mean, ceiling=part.ceiling))
    iterations = _FIRST_ITERATIONS if index == first else _ITERATIONS
    point, _ = solved(inner, start_of(inner).point, iterations, holds_scale=True)
    trust = max(1 - _clipped_share(part), 0.01) ** 2
    return Tile.of(point, part.counts > 0, setup.experiment.detector, trust)


def _moved_with_beam(setup: Setup, probe: np.ndarray, first: int, index: int) -> np.ndarray:
    """A near-field beam may have jumped between two scans by more than its pattern's grain."""
    beams = [setup.mean_flats[i] for i in (first, index)]
    if any(beam is None for beam in beams):
        beams = [setup.store.parts[i].mean for i in (first, index)]
    move = move_onto(*(filled(beam) for beam in beams if beam is not None))[0]
    if np.hypot(*move) < REFRACTED:
        return probe
    return np.stack([enlarged(mode, 1, -setup.experiment.subpixels * move, mode.shape) for mode in probe])


def _unclipped_mean(part: Part, other: Part) -> np.ndarray:
    """Where its mean frame is clipped, it gets another scan's, at the exposure that the other pixels show."""
    lost = _clipped(part)
    both = ~(lost | _clipped(other) | np.isnan(part.mean + other.mean))
    if not lost.any() or not other.mean[both].any():
        return part.mean
    ratio = part.mean[both].sum(dtype=float) / other.mean[both].sum(dtype=float)
    return np.where(lost, np.fmax(np.float32(ratio) * other.mean, part.mean), part.mean)


def _empty_mosaic(setup: Setup, table: FrameTable) -> Mosaic:
    """With room for each tile's whole object, however far off it may be found."""
    stated, window = setup.grid.positions, setup.plan.probe_shape
    margin = max(max(object_grid(stated[rows], window)[0]) for rows in table.rows)
    shape, offset = object_grid(stated, window)
    return Mosaic(np.floor(-offset) - margin, tuple(np.add(shape, 2 * margin).tolist()))


def _beams(setup: Setup, table: FrameTable, probes: np.ndarray) -> Blocks:
    """From each scan's probe to their mean, the roots of their exposures, and what is left of each."""
    frames, rows = np.bincount(table.scans), probes.reshape(len(probes), -1)
    sizes = np.linalg.norm(rows, axis=1).astype(float)
    roots = sizes / np.sqrt(np.average(sizes**2, weights=frames))
    phases = np.angle(rows @ rows[sizes.argmax()].conj())
    probes *= (np.exp(-1j * phases) / roots).astype(np.complex64)[:, None, None, None]
    mean = np.tensordot((frames * roots**2 / frames.sum()).astype(np.float32), probes, 1)
    return {"probe": mean, AMPLITUDES: roots, CHANGES: probes - mean}
