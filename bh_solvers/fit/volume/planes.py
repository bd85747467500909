"""This rank's part of the joint problem, for the planes of a holotomography."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.fit.angle import for_size
from bh_solvers.fit.beamline import ANYWHERE, Beamline
from bh_solvers.fit.volume.memory import left_for_frames
from bh_solvers.fit.volume.placement import Placement, per_angle
from bh_solvers.fit.volume.setup import JointSetup
from bh_solvers.model.objects.volume.grid import Grid, exposure, grid_for
from bh_solvers.model.objects.volume.map import LOCAL, Joint
from bh_solvers.model.problem import Model
from bh_solvers.optimize import Problem
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.settings import Settings

_SETTLED = 0.025  # Smaller steps fit detail that is finer than a voxel, and slowly spoil the volume.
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


def tight(grid: Grid) -> Grid:
    """The resampler repeats a tile's edge, so a projection needs only a column of air on either side."""
    return replace(grid, tile=(grid.rows, grid.columns + 2), corner=(0, 1))


class HoloSetup(JointSetup):
    """The volume has the rows that the first plane sees. Positions are within a tile."""

    plain = True  # Each plane has flats of its own, and samples the edges in its own way.

    def __init__(
        self, beamline: Beamline, open_scan: Callable[[int], Scan], placement: Placement, probe: np.ndarray,
        channels: int, settings: Settings, comm: Communicator,
    ) -> None:  # fmt: skip
        self.placement, self.comm, self._beamline = placement, comm, beamline
        self.scan = scan = open_scan(int(placement.indices[0]))
        detector, planes = np.array(beamline.detector), len(beamline.pitches)
        rim = (beamline.window - detector) // 2
        self.beam = beam = np.pad(np.nan_to_num(beamline.flats[0]), rim[:, None])
        windows = placement.from_centre - rim
        self.grid = grid = tight(
            grid_for(
                np.radians(placement.degrees),
                placement.size,
                placement.shape[0],
                windows,
                beam,
                placement.tilt,
            )
        )
        self.least_iterations = for_size(_LEAST_ITERATIONS[planes > 1], scan)
        self.origin = grid.centre - rim
        settings = left_for_frames(grid, channels, scan, settings, probe, comm)

        angles = grid.own_angles(comm)
        self._own, self.frames = placement.frames_of(angles), placement.frames[angles]
        self._tiles = np.zeros((1, 2), int)
        # Slices are made wider than they are written when the sample goes on beyond them. Else there is air.
        reach = grid.rows / 2, grid.size / 2 if placement.size > placement.shape[1] else math.inf
        middles = placement.from_centre[self._own] + (detector - 1) / 2
        stack = _WithinVolume(
            lambda i: open_scan(int(placement.indices[angles[i]])), beamline, middles, reach
        )
        whole = replace(scan, frames=stack, positions=middles)
        self.flat = beamline.set_up(whole, settings, grid.tile).among(comm, LOCAL)
        self._per_frame = [
            name for name, unknown in self.flat.unknowns.items() if unknown.layout == "per_frame"
        ]
        blank = sum(comm.gather(int((self.flat.store.counts == 0).sum())))
        self.notes = (f"Dropped {blank} blank frames.",) if blank else ()

        self.counts = np.concatenate(comm.gather(per_angle(self.flat.store.counts, self.frames)))
        first, down = exposure(windows[::planes], beam, 0)
        heights = np.arange(grid.rows) - (grid.rows - 1) / 2
        self.light = np.interp(heights, first + np.arange(len(down)), down / (down @ down), 0, 0)
        self._doses = np.nanmean(beamline.flats, (1, 2), dtype=float) / beamline.pitches**2
        self.photons = float(self._doses.sum() * len(grid.angles))

    @property
    def fresnel(self) -> float:
        return float(np.average(self._beamline.voxel_fresnels, weights=self._doses))

    def first_probe(self, probe: np.ndarray) -> np.ndarray:
        return (
            probe
            if probe.shape == (len(self._doses), *self._beamline.window)
            else self._beamline.first_probes(probe)
        )

    def written_probe(self, probe: np.ndarray) -> np.ndarray:
        return probe

    def joint(self, mix: np.ndarray) -> Joint:
        """Each frame has a flux of its own, so the angles' exposures stay."""
        held = np.full(len(self.frames), np.inf)
        return Joint(model=self.flat.model(ANYWHERE), grid=self.grid, mix=mix, counts=held)

    def settled(self, noise: float) -> float:
        return _SETTLED

    def _flats(self, model: Model, noise: float) -> list[Problem]:
        return self._beamline.flats_as_data(model)
