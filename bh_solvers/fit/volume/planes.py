"""This rank's part of the joint problem, for the planes of a holotomography."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from bh_solvers.acquisition.flat_frames import FlatSurvey
from bh_solvers.acquisition.scan import Scan
from bh_solvers.fit.beamline import ANYWHERE, Beamline
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.stopping import Rule
from bh_solvers.fit.volume.setup import JointSetup
from bh_solvers.model.effects import any_effect
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.model.objects.volume.map import LOCAL, Joint
from bh_solvers.model.problem import Model
from bh_solvers.optimize import Problem
from bh_solvers.settings import Settings

_SETTLED = 0.025  # Smaller steps fit detail that is finer than a voxel, and slowly spoil the volume.
_CHANGE = 0.12, 0.03  # of the misfit, without and with effects. While it falls faster, so does δ's error.
_PATH_DEGREE = 12  # follows a runout with four periods in a turn
_PENALTY = 5 / 7  # of a scan's, since each plane samples the edges in its own way
_LEAST_ITERATIONS = 100, 30  # for one plane, and for several, which start much closer
_POOR_MISFIT, _POOR_RESIDUAL = 1e-3, 4.0
"""Both must be passed: few photons raise the first, and many, or a detector's gain, the second."""


def poor_fit(misfit: float, noise: float) -> list[str]:
    """A warning, if so. noise: a pixel's rms residual in amplitude, which is ½ for counted photons."""
    if misfit < _POOR_MISFIT or 2 * noise < _POOR_RESIDUAL:
        return []
    return [
        f"the volume does not explain the frames: the residual is {2 * noise:.1f} times the noise of counted "
        "photons. Check the angles, the distances and the flats, or run more --iterations"
    ]


class _WithinVolume:
    """These angles' frames as one stack, NaN at the pixels that look past the volume.

    middles: (frames, 2), from the volume's centre. reach: half its (rows, columns).
    """

    def __init__(
        self,
        open_scan: Callable[[int], Scan],
        beamline: Beamline,
        middles: np.ndarray,
        reach: tuple[float, float],
    ) -> None:
        self.shape = (len(middles), *beamline.detector)
        self._open, self._pitches, self._middles, self._reach = open_scan, beamline.pitches, middles, reach
        self._last: tuple[int, np.ndarray] | None = None

    def __getitem__(self, frames: slice, /) -> np.ndarray:
        wanted = range(self.shape[0])[frames]
        out = np.empty((len(wanted), *self.shape[1:]), np.float32)
        for k, frame in zip(wanted, out, strict=True):
            (angle, plane), last = divmod(k, len(self._pitches)), self._last
            if last is None or last[0] != angle:
                last = self._last = angle, self._open(angle).frames[:]
            frame[...] = last[1][plane]
            for lines, middle, reach in zip((frame, frame.T), self._middles[k], self._reach, strict=True):
                places = middle + self._pitches[plane] * (np.arange(len(lines)) - (len(lines) - 1) / 2)
                lines[abs(places) > reach] = np.nan
        return out


class PlanesSetup(JointSetup):
    """The volume has the rows that the first plane sees. Positions are within a tile."""

    def __init__(self, beamline: Beamline, *arguments: Any) -> None:
        self._beamline, self._planes = beamline, len(beamline.pitches)
        self._doses = np.nanmean(beamline.flats, (1, 2), dtype=float) / beamline.pitches**2
        super().__init__(*arguments)
        self.photons = float(self._doses.sum() * len(self.grid.angles))

    def _beam(self, probe: np.ndarray) -> np.ndarray:
        rim = np.subtract(self._beamline.window, self._beamline.detector) // 2
        return np.pad(np.nan_to_num(self._beamline.flats[0]), rim[:, None])

    def _grid(self) -> Grid:
        """The resampler repeats a tile's edge, so a projection needs only a column of air on either side."""
        grid = super()._grid()
        return replace(grid, tile=(grid.height, grid.columns + 2), corner=(0, 1))

    @property
    def _lighting_windows(self) -> np.ndarray:
        return self._windows[:: self._planes]

    def _read(self, probe: np.ndarray, settings: Settings, on_gpu: int) -> Setup:
        beamline, placement, grid = self._beamline, self.placement, self.grid
        # Slices are made wider than they are written when the sample goes on beyond them. Else there is air.
        reach = grid.height / 2, grid.size / 2 if placement.size > placement.shape[1] else math.inf
        if grid.is_flat:  # What lies beyond its projections throws fringes into them.
            reach = grid.height / 2 - self.fringes, grid.columns / 2 - self.fringes
        middles = placement.from_centre[self.own_frames] + (np.array(beamline.detector) - 1) / 2
        whole = replace(
            self.scan, frames=_WithinVolume(self._open, beamline, middles, reach), positions=middles
        )
        return beamline.set_up(whole, settings, on_gpu=on_gpu).among(self.comm, LOCAL)

    @property
    def fresnel(self) -> float:
        return float(np.average(self._beamline.voxel_fresnels, weights=self._doses))

    @property
    def fresnels(self) -> np.ndarray:
        return self._beamline.fresnels

    @property
    def pitches(self) -> np.ndarray:
        return self._beamline.pitches

    def steps_of(self, positions: np.ndarray) -> np.ndarray:
        """From a smooth path for each plane, which takes up its offset, drift and runout."""
        paths = positions.reshape(-1, 2 * self._planes)
        smooth = chebyshev.chebvander(np.linspace(-1, 1, len(paths)), min(_PATH_DEGREE, len(paths) // 8))
        return (paths - smooth @ np.linalg.lstsq(smooth, paths, rcond=None)[0]).reshape(-1, 2)

    def flat_survey(self) -> FlatSurvey | None:
        return self._beamline.survey

    def first_probe(self, probe: np.ndarray) -> np.ndarray:
        modes = self.flat.experiment.modes
        fits = probe.shape == (self._planes * modes, *self._beamline.window)
        return probe if fits else self._beamline.first_probes(probe, modes)

    def joint(self, mix: np.ndarray) -> Joint:
        """Each frame has a flux of its own, so the angles' exposures stay."""
        held = np.full(len(self.frames), np.inf)
        return Joint.of(self.flat.model(ANYWHERE, mapped=True), self.frames, self.grid, mix, held)

    def rule(self, noise: float) -> Rule:
        least, change = _LEAST_ITERATIONS[self._planes > 1], _CHANGE[any_effect(self.flat.settings)]
        return Rule(least=least, change=change, movement=_SETTLED).for_size(self.scan)

    def _penalty_factor(self, noise: float) -> float:
        return _PENALTY

    def _flats(self, model: Model, noise: float) -> list[Problem]:
        return self._beamline.flats_as_data(model)
