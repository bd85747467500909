"""From a joint fit of frames that are binned by two to the start of the fit at full size.

Pixel i of a frame is centred on (i − ½) / 2 of the binned one. Both volumes have the same centre.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.optimize import minimize
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.devices import on_host
from bh_solvers.parallel.slabs import swap
from bh_solvers.ptycho.layout import object_grid, probe_shape
from bh_solvers.ptycho.setup import Setup
from bh_solvers.scan.binning import BinnedFrames, binned, doubled
from bh_solvers.scan.flat import noise_of
from bh_solvers.scan.preprocess import Amplitudes, flat_counts
from bh_solvers.scan.repairs import Repairs
from bh_solvers.scan.scan import Scan
from bh_solvers.settings import Settings
from bh_solvers.tomo.joint.placement import Placement
from bh_solvers.tomo.joint.run import JointRun

_WORTH_BINNING = 256
"""Pixels a side. At 128, binning averages away so much of the beam's grain that it bends the slow phase."""
_LEAST_FRESNEL = 64  # The first fringe is then four binned pixels wide.
_MOST_PHOTONS = 2000
"""On a pixel, over an angle's frames. Binned ones misplace an angle by a tenth of a pixel, which the fit
hardly mends. The noise of 1200 photons hid that. With 40 000 it raised the volume's error by a seventh."""
_PIXELS_PER_RANK = 8  # of a frame's side, so that every rank has some rows of the binned volume
_ITERATIONS_OF_PROBE_ALONE = 10  # Its grain is missing at first, and the objects must not take that up.


def can_be_binned(scan: Scan, settings: Settings, ranks: int) -> bool:
    """The probe and the places from binned frames are rough, so the full fit must be free to refine them."""
    side, free = min(scan.frames.shape[1:]), settings.refine_probe and settings.refine_positions
    if scan.far_field or not (free and settings.coarse_to_fine):
        return False
    large = side >= max(_WORTH_BINNING, _PIXELS_PER_RANK * ranks) and abs(scan.fresnel) >= _LEAST_FRESNEL
    return large and is_dim(scan)


def is_dim(scan: Scan) -> bool:
    """By its counts, and by its noise too: frames that were divided by a flat count no photons."""
    count = scan.frames.shape[0]
    amplitudes = Amplitudes(scan)[count // 2 : count // 2 + 1][0]
    counts = np.square(amplitudes[amplitudes >= 0]).sum(dtype=float) / max(
        np.count_nonzero(amplitudes >= 0), 1
    )
    return bool(0 < count * counts <= _MOST_PHOTONS * min(1, 4 * noise_of(amplitudes)))


class _Unclipped:
    """Amplitudes in which a saturated pixel has no weight: a block's mean cannot say "at least so many"."""

    def __init__(self, amplitudes: Amplitudes, ceiling: np.ndarray) -> None:
        self.shape, self._amplitudes, self._ceiling = amplitudes.shape, amplitudes, ceiling

    def __getitem__(self, frames: slice, /) -> np.ndarray:
        amplitudes = self._amplitudes[frames]
        amplitudes[amplitudes >= self._ceiling] = -1
        return amplitudes


def binned_scan(scan: Scan, repairs: Repairs, settings: Settings) -> Scan:
    """Its frames are cleaned before they are binned, and are computed when they are read."""
    assert scan.pixel_size_m
    amplitudes = Amplitudes(scan, remove_zingers=settings.remove_zingers)
    amplitudes.leave_out(repairs.dropped, repairs.dead)
    ceiling = amplitudes.ceiling(repairs.saturation)
    flat = flat_counts(scan, remove_zingers=settings.remove_zingers)
    if flat is not None and repairs.dead is not None:
        flat.flat[repairs.dead] = np.nan
    flat = None if flat is None else binned(flat, 2)
    return Scan(
        BinnedFrames(amplitudes if ceiling is None else _Unclipped(amplitudes, ceiling), 2),
        scan.positions / 2,
        pixel_size_m=2 * scan.pixel_size_m,
        wavelength_m=scan.wavelength_m,
        distance_m=scan.distance_m,
        flat=flat if flat is not None and (flat > 0).any() else None,
    )


class Enlarged:
    """What a binned run has found, on the grids of the full `scan`. Every rank makes the same calls.

    rows, size: of the volume to write, if they were asked for.
    angles: whose objects to keep, by their place in the placement.
    Its attributes `placement`, `probe`, `slices` and `rows` are those of a `Start`.
    """

    def __init__(
        self, run: JointRun, scan: Scan, rows: int | None, size: int | None, angles: Sequence[int]
    ) -> None:
        setup, self._comm = run.setup, run.setup.comm
        point = {name: on_host(x) for name, x in setup.gathered(run.point, is_point=True).items()}
        small = setup.placement.moved_to(point["positions"] - setup.origin)
        self.placement = _enlarged(small, scan.frames.shape[1:], rows, size)
        self.rows = 2 * setup.grid.rows + self.placement.shape[0] % 2

        window = probe_shape(scan)
        rim = np.subtract(window, scan.frames.shape[1:]) // 2
        small_rim = np.subtract(point["probe"].shape[1:], setup.scan.frames.shape[1:]) // 2
        self._origin = small_rim - (rim + 0.5) / 2
        self.probe = np.stack([doubled(mode, self._origin, window) for mode in point["probe"]])

        own, tiles = (
            setup.grid.own_angles(self._comm),
            run.frames.point["object"].reshape(-1, *setup.grid.tile),
        )
        kept = self._comm.gather({a: np.array(on_host(tiles[a - own.start])) for a in angles if a in own})
        self._objects = {angle: tile for part in kept for angle, tile in part.items()}
        self._positions = {a: point["positions"][small.frames_of(range(a, a + 1))] for a in angles}

        # One complex image holds a slice's phase lag and its absorption. A voxel is now half as long.
        per_voxel = (-(run.mix.imag + 1j * run.mix.real) / 2).astype(np.complex64)
        self._slab = np.einsum("yxcz,c->zyx", on_host(run.point["volume"]), per_voxel)
        self._own_rows, self._small_rows = setup.grid.slab(self._comm), setup.grid.rows

    def slices(self, rows: Sequence[int]) -> Iterator[np.ndarray]:
        """Cubic along the axis, from the four nearest rows of the binned volume, on whichever rank."""
        heights = (np.array(rows) - (self.rows - 1) / 2) / 2 + (self._small_rows - 1) / 2
        below = np.floor(heights).astype(int)
        nearest = np.clip(below[:, None] + np.arange(-1, 3), 0, self._small_rows - 1)
        parcels = {
            rank: {row: self._slab[row - self._own_rows.start] for row in wanted if row in self._own_rows}
            for rank, wanted in enumerate(self._comm.gather(np.unique(nearest).tolist()))
        }
        planes = {
            row: plane for parcel in swap(self._comm, parcels).values() for row, plane in parcel.items()
        }
        size = self.placement.size
        origin = np.full(2, (self._slab.shape[1] - 1) / 2 - (size - 1) / 4)
        for four, t in zip(nearest.tolist(), heights - below, strict=True):
            plane = np.tensordot(_catmull_rom(t), np.stack([planes[row] for row in four]), 1)
            plane = doubled(plane, origin, (size, size))
            yield np.stack([plane.real, plane.imag])

    def point_at(self, angle: int, setup: Setup, angles: Communicator) -> Blocks:
        """The start of one angle's part in the fit of a shared probe to full frames."""
        small = self._positions[angle]
        shape, offset = object_grid(2 * small, self.probe.shape[1:])
        obj = doubled(self._objects[angle], self._origin - offset / 2, shape)
        point = setup.add_missing_unknowns(
            {"object": obj, "probe": self.probe, "positions": 2 * small + offset}
        )
        model = setup.among(angles, ["object"]).model_for(point)
        held = replace(model, fixed=[*model.fixed, "object"])
        return setup.on_host(minimize(held, setup.to_model(point), _ITERATIONS_OF_PROBE_ALONE).here.point)


def _enlarged(small: Placement, frame: tuple[int, ...], rows: int | None, size: int | None) -> Placement:
    """A volume of the binned detector's size gets that of the full one, even or odd."""
    usual = [n if m == n // 2 else 2 * m for m, n in zip(small.shape, frame, strict=True)]
    rows, size = rows or usual[0], size or usual[1]
    solved = size if small.size == small.shape[1] else 2 * small.size + size % 2
    return replace(
        small, centres=2 * small.centres + 0.5, positions=2 * small.positions, shape=(rows, size), size=solved
    )


def _catmull_rom(t: float) -> np.ndarray:
    """The weights of the samples at −1, 0, 1 and 2 for the value at t."""
    powers = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2
    return (t ** np.arange(4) @ powers).astype(np.float32)
