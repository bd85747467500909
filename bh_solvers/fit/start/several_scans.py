"""The start from several scans: each is solved roughly by itself, and laid where it matches the others."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bh_solvers.acquisition.binning import BinnedFrames, enlarged
from bh_solvers.acquisition.flat import REFRACTED, move_onto
from bh_solvers.acquisition.joining import boxes_of, refusal_of, shared_areas
from bh_solvers.acquisition.preprocess import filled
from bh_solvers.acquisition.repairs import listed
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
    layout = _Layout(setup, table)
    first, *others = _in_order(setup, table)
    layout.begin(first, _solved_alone(setup, start_of, first, first, setup.probe))
    for i in others:
        layout.offer(i, _solved_alone(setup, start_of, i, first, layout.probes[first]))
    layout.lay_the_rest()
    positions = layout.positions if settings.refine_positions else stated
    shape, offset = object_grid(positions, setup.plan.probe_shape)
    offset = np.ceil(offset)  # The mosaic is not interpolated again.
    point = {"object": layout.mosaic.object(-offset, shape), "positions": positions + offset}
    point |= _beams(table, np.stack([layout.probes[i] for i in range(len(table.names))]))
    if not settings.refine_probe:  # It stays as it was given, so the object takes the scale.
        point["object"] *= np.linalg.norm(point["probe"]) / np.linalg.norm(layout.probes[first])
        point["probe"] = layout.probes[first]
    return Start(
        point, [f"Started from each scan by itself, beginning with {table.names[first]}."], layout.doubts
    )


class _Layout:
    """Lays the scans' tiles on a mosaic. One that matches nothing yet waits for further neighbours.

    positions, probes: of the scans that are laid, in the mosaic's terms.
    """

    def __init__(self, setup: Setup, table: FrameTable) -> None:
        self._setup, self._table, self._boxes = setup, table, _boxes(setup, table)
        self._searches = setup.settings.refine_positions and setup.settings.coarse_positions
        self.positions, window = setup.grid.positions.copy(), setup.plan.probe_shape
        # With room for each tile's whole object, however far off it may be found.
        margin = max(max(object_grid(self.positions[rows], window)[0]) for rows in table.rows)
        shape, offset = object_grid(self.positions, window)
        self.mosaic = Mosaic(np.floor(-offset) - margin, tuple(np.add(shape, 2 * margin).tolist()))
        self.probes: dict[int, np.ndarray] = {}
        self._waiting: dict[int, Tile] = {}
        self._ambiguous: list[str] = []
        self._unmatched: list[str] = []

    @property
    def doubts(self) -> tuple[str, ...]:
        ambiguous = (
            f"the image of {listed(self._ambiguous)} matches the others at several places, as that of a "
            "periodic sample does. It was laid at the one nearest to its stated place"
        )
        unmatched = (
            f"the image of {listed(self._unmatched)} shows nothing that the others show too, so it started "
            "at its stated place. If the stage was off, or this is another sample, that part is misplaced"
        )
        return (ambiguous,) * bool(self._ambiguous) + (unmatched,) * bool(self._unmatched)

    def begin(self, index: int, tile: Tile) -> None:
        self._lay(index, tile, self._stated(index, tile))

    def offer(self, index: int, tile: Tile) -> None:
        self._waiting[index] = tile
        self._match([index])

    def lay_the_rest(self) -> None:
        """At their stated places, one at a time, since each may give others their match."""
        names = self._table.names
        while self._waiting:
            touching = (i for i, x in self._waiting.items() if self.mosaic.overlaps(x, self._stated(i, x)))
            if (index := next(touching, None)) is None:
                raise refusal_of(*([names[i] for i in sorted(some)] for some in (self._waiting, self.probes)))
            self._unmatched += [names[index]] * self._searches
            self.begin(index, self._waiting.pop(index))
            self._match(self._neighbours(index))

    def _match(self, candidates: list[int]) -> None:
        for index in candidates if self._searches else ():  # The list grows on the way.
            if (tile := self._waiting.get(index)) is None:
                continue
            if found := self._setup.comm.gather(self.mosaic.find(tile, self._stated(index, tile)))[0]:
                self._ambiguous += [self._table.names[index]] * (not found.is_unique)
                self._lay(index, self._waiting.pop(index), found.corner)
                candidates += self._neighbours(index)

    def _neighbours(self, index: int) -> list[int]:
        """Among those that wait."""
        areas = shared_areas(self._boxes, self._boxes[index])
        return [i for i in self._waiting if areas[i]]

    def _stated(self, index: int, tile: Tile) -> np.ndarray:
        """Where the stage puts the first pixel of the tile's object."""
        return (self._setup.grid.positions[self._table.rows[index]] - tile.point["positions"]).mean(0)

    def _lay(self, index: int, tile: Tile, corner: np.ndarray) -> None:
        self.probes[index] = self.mosaic.add(tile, corner, self._setup.scan.far_field)
        self.positions[self._table.rows[index]] = tile.point["positions"] + corner


def _boxes(setup: Setup, table: FrameTable) -> np.ndarray:
    return boxes_of([setup.grid.positions[rows] for rows in table.rows], setup.experiment.detector)


def _in_order(setup: Setup, table: FrameTable) -> Iterator[int]:
    """First the scan that shows its probe best. Then always that which overlaps an earlier one most."""
    boxes, parts = _boxes(setup, table), setup.store.parts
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


def _beams(table: FrameTable, probes: np.ndarray) -> Blocks:
    """From each scan's probe to their mean, the roots of their exposures, and what is left of each."""
    frames, rows = np.bincount(table.scans), probes.reshape(len(probes), -1)
    sizes = np.linalg.norm(rows, axis=1).astype(float)
    roots = sizes / np.sqrt(np.average(sizes**2, weights=frames))
    phases = np.angle(rows @ rows[sizes.argmax()].conj())
    probes *= (np.exp(-1j * phases) / roots).astype(np.complex64)[:, None, None, None]
    mean = np.tensordot((frames * roots**2 / frames.sum()).astype(np.float32), probes, 1)
    return {"probe": mean, AMPLITUDES: roots, CHANGES: probes - mean}
