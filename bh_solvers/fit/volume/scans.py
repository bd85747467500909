"""The frames and flats of a joint fit, from a ptychographic scan at each angle."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bh_solvers.acquisition.binning import BinnedFrames
from bh_solvers.acquisition.flat import REFRACTED, mean_flat, usable_flat
from bh_solvers.acquisition.flat_frames import survey_of
from bh_solvers.acquisition.preprocess import Amplitudes, flat_counts
from bh_solvers.acquisition.repairs import Repairs, summed_up
from bh_solvers.acquisition.scan import Scan
from bh_solvers.acquisition.store import Store, repairs_of
from bh_solvers.fit.near_field import as_frames, lets_beam_move
from bh_solvers.fit.setup import Setup, set_up
from bh_solvers.fit.stopping import Rule
from bh_solvers.fit.volume.placement import per_angle
from bh_solvers.fit.volume.setup import JointSetup
from bh_solvers.model.layout import position_bounds
from bh_solvers.model.objects.volume.grid import exposure
from bh_solvers.model.objects.volume.map import LOCAL, Joint
from bh_solvers.model.problem import Model
from bh_solvers.model.stages.modes import with_modes
from bh_solvers.model.stages.probe import orthogonal_modes
from bh_solvers.model.terms.flats import Flats
from bh_solvers.model.terms.total_variation import repetition
from bh_solvers.optimize import Problem
from bh_solvers.optimize.lazy import lazy
from bh_solvers.parallel.communicator import Alone, Communicator
from bh_solvers.settings import Settings

_SETTLED = 0.006
_SETTLED_IF_BRIGHT = 0.015  # Smaller steps then fit what sampling made of the edges, and spoil the volume.
_PERIODS = 6  # of a series, each with a mean flat of its own while the beam may move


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


class ScansSetup(JointSetup):
    """Each angle's object is a tile, which the positions are on."""

    def _beam(self, probe: np.ndarray) -> np.ndarray:
        detector, beam = self.scan.frames.shape[1:], np.zeros(probe.shape[1:])
        seen = tuple(
            slice((m - n) // 2, (m + n) // 2) for m, n in zip(probe.shape[1:], detector, strict=True)
        )
        beam[seen] = np.square(abs(probe)).sum(0)[seen]
        return beam

    def _read(self, probe: np.ndarray, settings: Settings, on_gpu: int) -> Setup:
        scan, comm = self.measured, self.comm
        stack = _Chained(self._open, self.frames, scan, settings)
        # The tiles are in the volume's share of the budget.
        anywhere = np.zeros((stack.shape[0], 2))
        whole = replace(scan, frames=stack, positions=anywhere, mask=None, flat=None, dark=None, probe=None)
        cleaned = replace(settings, remove_zingers=False, repair=False, saturation=None)
        flat = set_up(whole, cleaned, probe, Alone(), on_gpu=on_gpu).among(comm, LOCAL)
        repairs = sum(comm.gather(list(stack.repairs.values())), [])
        self.notes, self._dropped = summed_up(repairs), sum(len(each.dropped) for each in repairs)
        self._flats_by_time = []
        if settings.refine_probe and not scan.far_field:
            self._flats_by_time = self._read_flats(_PERIODS if lets_beam_move(flat.stages) else 1, settings)
        ceiling = Amplitudes(scan).ceiling(max(each.saturation or 0 for each in repairs) or None)
        return replace(
            flat, store=replace(flat.store, mean=_mean_over_ranks(flat.store, comm), ceiling=ceiling)
        )

    def _read_flats(self, periods: int, settings: Settings) -> list[np.ndarray]:
        """The mean flat of each of so many runs of scans that has any."""
        own = np.array(self.grid.own_angles(self.comm)) * periods // len(self.grid.angles)
        found = []
        for period in range(periods):
            scans = map(self._open, np.flatnonzero(own == period).tolist())
            flats = (flat_counts(each, remove_zingers=settings.remove_zingers) for each in scans)
            found.append(mean_flat(flats, self.measured.frames.shape[1:], self.comm))
        return [flat for flat in found if flat is not None]

    @lazy
    def photons(self) -> float:  # type: ignore[override]
        down, across = (exposure(self._windows, self.beam, axis)[1] for axis in (0, 1))
        return float(self.counts.sum() * (down @ down) * (across @ across))

    @property
    def fresnel(self) -> float | None:
        return None if self.scan.far_field else self.scan.fresnel

    def steps_of(self, positions: np.ndarray) -> np.ndarray:
        """From the middle of each angle's."""
        frames = self.placement.frames
        return positions - np.repeat(per_angle(positions, frames) / frames[:, None], frames, axis=0)

    def first_probe(self, probe: np.ndarray) -> np.ndarray:
        scale = (self.counts.sum() / len(self.placement.positions) / self.beam.sum()) ** 0.5
        return with_modes((probe * scale).astype(np.complex64), self.flat.experiment.modes)

    def written_probe(self, probe: np.ndarray) -> np.ndarray:
        return orthogonal_modes(probe)

    def joint(self, mix: np.ndarray) -> Joint:
        model = self.flat.model(position_bounds(self.grid.tile, self.beam.shape), mapped=True)
        own = self.counts[self.grid.own_angles(self.comm)]
        return Joint.of(model, self.frames, self.grid, mix, np.where(own > 0, own, np.inf))

    def rule(self, noise: float) -> Rule:
        return Rule(movement=min(_SETTLED * self._penalty_factor(noise), _SETTLED_IF_BRIGHT))

    def _penalty_factor(self, noise: float) -> float:
        counts = float(np.nanmean(self.flat.store.mean))
        frames = self.photons * self._parts**2 / (counts * len(self.counts))
        return 1.0 if self.scan.far_field else repetition(noise, counts, frames)

    def _flats(self, model: Model, noise: float) -> list[Problem]:
        flats, frames = self._flat_frames, len(self.placement.positions)
        if flats is None or not noise:
            return []
        return [Flats.beside(model, flats, frames / len(flats.counts), noise**2 * flats.counts.size)]

    @lazy
    def _flat_frames(self) -> Any:
        """At the first probe's scale. None unless the frames show the flat's beam.

        A flat that followed the pillar's refraction would need a slope in the air, which no volume has.
        """
        mean, probe = self.flat.store.mean, self.first_probe(self._probe)
        pooled = mean_flat(self._flats_by_time, mean.shape, Alone())
        flat = usable_flat(pooled, mean, register=True, still=REFRACTED)
        if pooled is None or flat.counts is None:
            return None
        survey = survey_of(self._flats_by_time, pooled) if len(self._flats_by_time) > 1 else None
        beam = np.where(np.isnan(mean), np.nan, np.square(abs(self.flat.on_detector(probe))).sum(0))
        return as_frames(self.flat, flat, survey, beam)[0]


def _mean_over_ranks(store: Store, comm: Communicator) -> np.ndarray:
    weights = np.count_nonzero(store.counts) * np.isfinite(store.mean)
    total, weights = comm.sum(np.stack([np.nan_to_num(store.mean) * weights, weights]))
    return np.where(weights > 0, total / np.maximum(weights, 1), np.nan).astype(np.float32)
