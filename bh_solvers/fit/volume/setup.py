"""From the scans and their placement to this rank's part of the joint problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bh_solvers.acquisition.binning import BinnedFrames
from bh_solvers.acquisition.flat import mean_flat
from bh_solvers.acquisition.preprocess import Amplitudes, flat_counts
from bh_solvers.acquisition.repairs import Repairs, summed_up
from bh_solvers.acquisition.scan import Scan
from bh_solvers.acquisition.store import Store, repairs_of
from bh_solvers.fit.gpu import ranks_on_gpu
from bh_solvers.fit.setup import set_up
from bh_solvers.fit.start.modes import with_modes
from bh_solvers.fit.volume.flat import MeanFlat, flat_amplitudes
from bh_solvers.fit.volume.memory import left_for_frames, room_on_gpu
from bh_solvers.fit.volume.placement import Placement, per_angle
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.layout import position_bounds
from bh_solvers.model.objects.volume.grid import exposure, grid_for
from bh_solvers.model.objects.volume.map import IN_SLABS, LOCAL, Joint
from bh_solvers.model.objects.volume.preconditioner import VolumeFilter
from bh_solvers.model.problem import Model
from bh_solvers.model.stages.probe import orthogonal_modes
from bh_solvers.model.terms.total_variation import penalty_for, repetition
from bh_solvers.optimize import Problem, Sum
from bh_solvers.parallel.communicator import Alone, Communicator
from bh_solvers.settings import Settings

_PLAIN_PENALTY = 5 / 7  # of the usual weight
_SETTLED = 0.006
_SETTLED_IF_BRIGHT = 0.015  # Smaller steps then fit what sampling made of the edges, and spoil the volume.


class _Chained:
    """The cleaned counts of several scans as one stack, NaN at bad pixels. One scan is open at a time."""

    def __init__(
        self, open_scan: Callable[[int], Scan], frames: np.ndarray, like: Scan, settings: Settings
    ) -> None:
        self.shape = (int(frames.sum()), *like.frames.shape[1:])
        self._open, self._firsts, self._settings = open_scan, np.cumsum(frames) - frames, settings
        self.repairs: dict[int, Repairs] = {}
        self._last: tuple[int, BinnedFrames] | None = None

    def __getitem__(self, frames: slice, /) -> np.ndarray:
        wanted = range(self.shape[0])[frames]
        out = np.empty((len(wanted), *self.shape[1:]), np.float32)
        for k, frame in zip(wanted, out, strict=True):
            scan, last = int(np.searchsorted(self._firsts, k, "right")) - 1, self._last
            if last is None or last[0] != scan:
                last = self._last = scan, BinnedFrames(self._repaired(scan), 1)
            frame[...] = last[1][k - self._firsts[scan] : k - self._firsts[scan] + 1][0]
        return out

    def _repaired(self, index: int) -> Amplitudes:
        scan, settings = self._open(index), self._settings
        if index not in self.repairs:
            self.repairs[index] = repairs_of(scan, settings)
        amplitudes = Amplitudes(scan, remove_zingers=settings.remove_zingers)
        amplitudes.leave_out(self.repairs[index].dropped, self.repairs[index].dead)
        return amplitudes


class JointSetup:
    """Lays out the grid, plans the memory and reads this rank's angles. Every rank makes the same calls.

    open_scan(index) gives one of the inputs. `settings` must name this rank's threads and memory.
    counts: (angles,), of all ranks. light: (rows,), each row's relative to a well-lit one.
    origin: where in its tile the probe of a frame lies whose first pixel is on the volume's centre.
    photons: through a well-lit pixel, over all angles.
    plain: whether the problem is the first releases', without the mean flat and with a lighter penalty.
    """

    least_iterations, plain = 0, False
    _flat_amplitudes: Any = None

    def __init__(
        self, open_scan: Callable[[int], Scan], placement: Placement, probe: np.ndarray,
        channels: int, settings: Settings, comm: Communicator,
    ) -> None:  # fmt: skip
        self.placement, self.comm = placement, comm
        self.scan = scan = open_scan(int(placement.indices[0]))
        rim = np.subtract(probe.shape[1:], scan.frames.shape[1:]) // 2
        (top, left), (rows, columns) = rim, scan.frames.shape[1:]
        self.beam = beam = np.zeros(probe.shape[1:])
        seen = np.s_[top : top + rows, left : left + columns]
        beam[seen] = np.square(abs(probe)).sum(0)[seen]
        windows = placement.from_centre - rim
        self.grid = grid = grid_for(
            np.radians(placement.degrees), placement.size, placement.shape[0], windows, beam, placement.tilt
        )
        self.origin = grid.centre - rim
        settings = left_for_frames(grid, channels, scan, settings, probe, comm)

        angles = grid.own_angles(comm)
        self._own, self.frames = placement.frames_of(angles), placement.frames[angles]
        self._tiles = np.repeat(np.arange(len(angles)), self.frames)[:, None] * [grid.tile[0], 0]
        stack = _Chained(lambda i: open_scan(int(placement.indices[angles[i]])), self.frames, scan, settings)
        # The 2D model plans for one object. The mosaic is in the volume's share of the budget.
        anywhere = np.zeros((stack.shape[0], 2))
        whole = replace(scan, frames=stack, positions=anywhere, mask=None, flat=None, dark=None, probe=None)
        cleaned = replace(settings, remove_zingers=False, repair=False, saturation=None)
        sharers = ranks_on_gpu(comm) if settings.device == "cuda" else None
        with room_on_gpu(grid, channels, settings, comm):
            flat = set_up(whole, cleaned, probe, Alone(), on_gpu=sharers).among(comm, LOCAL)
        repairs = sum(comm.gather(list(stack.repairs.values())), [])
        ceiling = Amplitudes(scan).ceiling(max(each.saturation or 0 for each in repairs) or None)
        mean = _mean_over_ranks(flat.store, comm)
        self.flat = replace(flat, store=replace(flat.store, mean=mean, ceiling=ceiling))
        self._per_frame = [name for name, unknown in flat.unknowns.items() if unknown.layout == "per_frame"]
        blank = sum(comm.gather(int((self.flat.store.counts == 0).sum())))
        blank -= sum(len(each.dropped) for each in repairs)
        self.notes = (*[f"Dropped {blank} blank frames."] * bool(blank), *summed_up(repairs))

        self.counts = np.concatenate(comm.gather(per_angle(self.flat.store.counts, self.frames)))
        (first, down), (_, across) = (exposure(windows, beam, axis) for axis in (0, 1))
        self.photons = float(self.counts.sum() * (down @ down) * (across @ across))
        heights = np.arange(grid.rows) - (grid.rows - 1) / 2
        self.light = np.interp(heights, first + np.arange(len(down)), down / (down @ down), 0, 0)

        if settings.refine_probe and flat.experiment.steps_in_detector_plane(
            flat.stages, settings.probe_modes
        ):
            scans = (open_scan(int(index)) for index in placement.indices[angles])
            flats = (flat_counts(each, remove_zingers=settings.remove_zingers) for each in scans)
            counts = mean_flat(flats, mean.shape, comm)
            self._flat_amplitudes = flat_amplitudes(self.flat, counts, self.first_probe(probe))

    @property
    def fresnel(self) -> float | None:
        return None if self.scan.far_field else self.scan.fresnel

    def first_probe(self, probe: np.ndarray) -> np.ndarray:
        """In √counts, and with the modes that the settings ask for."""
        scale = (self.counts.sum() / len(self.placement.positions) / self.beam.sum()) ** 0.5
        return with_modes((probe * scale).astype(np.complex64), self.flat.settings.probe_modes)

    def written_probe(self, probe: np.ndarray) -> np.ndarray:
        return orthogonal_modes(probe)

    def gathered(self, vector: Blocks, *, is_point: bool) -> Blocks:
        """All ranks' parts of the blocks that are not in slabs. A point's positions are within a tile."""
        found = {name: block for name, block in vector.items() if name not in IN_SLABS}
        if is_point:
            found["positions"] = found["positions"] - self._tiles
        local = (*LOCAL, *self._per_frame)
        return {n: np.concatenate(self.comm.gather(x)) if n in local else x for n, x in found.items()}

    def own_part(self, vector: Blocks, *, is_point: bool) -> Blocks:
        """The inverse of `gathered`."""
        parts = dict.fromkeys(self._per_frame, self._own) | {"exposures": self.grid.own_angles(self.comm)}
        found = {name: block[parts[name]] if name in parts else block for name, block in vector.items()}
        return found | {"positions": found["positions"] + self._tiles} if is_point and found else found

    def on_device(self, vector: Blocks) -> Blocks:
        """Tables stay on the host."""
        xp = self.flat.algebra.kernels.xp
        return {
            name: block if block.dtype == np.float64 else xp.asarray(block) for name, block in vector.items()
        }

    def joint(self, mix: np.ndarray) -> Joint:
        """Without the volume's preconditioner, until it is `weighted`."""
        low, high = position_bounds(self.grid.tile, self.beam.shape)
        model = self.flat.model((low + self._tiles, high + self._tiles))
        own = self.counts[self.grid.own_angles(self.comm)]
        return Joint(model=model, grid=self.grid, mix=mix, counts=np.where(own > 0, own, np.inf))

    def weighted(self, joint: Joint, noise: float, smoothing: float) -> Sum:
        """The problem, with the penalty that suits this noise."""
        factor = _PLAIN_PENALTY if self.plain else self._repetition(noise)
        penalty = penalty_for(noise, self.photons, smoothing * factor)
        scale = VolumeFilter(self.grid, joint.mix, penalty, joint.model.algebra, self.photons, self.fresnel)
        problem = replace(joint, scale_volume=scale).problem(penalty)
        return Sum(problem.main, [*problem.others, *self._flats(joint.model, noise)])

    def settled(self, noise: float) -> float:
        """The share of δ that the last ten steps add up to at most, in a run that stops by itself."""
        return min(_SETTLED * self._repetition(noise), _SETTLED_IF_BRIGHT)

    def _repetition(self, noise: float) -> float:
        if self.plain or self.scan.far_field:
            return 1.0
        counts = float(np.nanmean(self.flat.store.mean))
        return repetition(noise, counts, self.photons / (counts * len(self.counts)))

    def _flats(self, model: Model, noise: float) -> list[Problem]:
        """The further terms that hold them as data."""
        amplitudes, frames = self._flat_amplitudes, len(self.placement.positions)
        if self.plain or amplitudes is None or not noise:
            return []
        return [MeanFlat(self.flat, amplitudes, noise**2 * amplitudes.size, frames)]


def _mean_over_ranks(store: Store, comm: Communicator) -> np.ndarray:
    weights = np.count_nonzero(store.counts) * np.isfinite(store.mean)
    total, weights = comm.sum(np.stack([np.nan_to_num(store.mean) * weights, weights]))
    return np.where(weights > 0, total / np.maximum(weights, 1), np.nan).astype(np.float32)
