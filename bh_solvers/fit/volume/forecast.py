"""The time, memory and disk that a joint fit will take, before any of it is run."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.fit.beamline import can_be_halved
from bh_solvers.fit.memory import PROGRAM
from bh_solvers.fit.stopping import for_side
from bh_solvers.fit.volume.memory import volume_bytes
from bh_solvers.model.effects import any_effect
from bh_solvers.model.layout import near_field_window
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.model.stages.modes import mode_count
from bh_solvers.model.stages.pixels import subpixels, wave_grid
from bh_solvers.operators import FraunhoferPropagator, FresnelPropagator
from bh_solvers.settings import Settings

# Costs are in propagations of one frame, and were fitted to runs from 96² to 2048².
_PER_FRAME = 7.0  # in an iteration: three propagations, and the exit waves with their derivatives
_PER_VOXEL = 20.0  # times a pixel's share of a propagation: projector, penalty and preconditioner
_WITH_EFFECTS = 1.6
_ITERATIONS, _REFINING = 30, 25  # from a series, and from a fit to binned frames
_BESIDE = 9  # iterations' worth of reading, judging, the error estimate and writing
_SERIES, _PROBE = 12, 2000  # iterations' worth of a start from a series, and the angles' worth of its probe
_PROBES, _WORK = 12, 8  # arrays of a probe's size: in the solver's vectors, and for each thread


@dataclass(frozen=True, kw_only=True)
class JointJob:
    """A pillar that fills the field, with δ and β. Lengths are in voxels.

    frames: of each angle. fresnel: None in the far field. span: of the positions, as (rows, columns).
    """

    detector: tuple[int, int]
    angles: int
    frames: int
    fresnel: float | None
    span: tuple[float, float]
    is_holotomography: bool
    settings: Settings = Settings()

    @classmethod
    def of(
        cls, scan: Scan, angles: int, span: np.ndarray, settings: Settings, *, is_holotomography: bool
    ) -> "JointJob":
        """scan: one angle's. span: in its own pixels."""
        grid, (down, across) = wave_grid(scan, settings), (subpixels(settings) * span).tolist()
        return cls(
            detector=(grid.frames.shape[1], grid.frames.shape[2]),
            angles=angles,
            frames=scan.frames.shape[0],
            fresnel=None if scan.far_field else grid.fresnel,
            span=(down, across),
            is_holotomography=is_holotomography,
            settings=settings,
        )

    @property
    def window(self) -> tuple[int, int]:
        return self.detector if self.fresnel is None else near_field_window(self.detector, self.fresnel)

    @property
    def grid(self) -> Grid:
        """A far-field beam lights little more than its positions."""
        rows, columns = (math.ceil(n + s) for n, s in zip(self.detector, self.span, strict=True))
        size = self.detector[1] if self.fresnel else max(math.ceil(self.span[1]), 8)
        return Grid(np.zeros(self.angles), size, rows + 8, (rows + 8, columns + 8), (0, 0))

    def rank_bytes(self, ranks: int = 1, threads: int = 1) -> tuple[int, int]:
        """The least that each rank needs, and what it takes at full speed, with all frames and waves."""
        modes, pixels = (
            mode_count(self.settings),
            math.ceil(self.angles / ranks) * self.frames * math.prod(self.detector),
        )
        probe = 8 * modes * math.prod(self.window)
        probes = probe * (self.frames if self.is_holotomography else 1)
        (most, each), (stepping, _) = (
            volume_bytes(self.grid, 2, self.settings, ranks, stepping=now) for now in (False, True)
        )
        fixed = PROGRAM + _PROBES * probes + _WORK * probe
        further, waves = (threads - 1) * (each + probes + _WORK * probe), 8 * modes * pixels
        return fixed + most, fixed + further + 4 * pixels + waves + max(most, stepping + waves)

    def disk_bytes(self) -> tuple[int, int]:
        """The volume's file, and the checkpoints: the last one stays until the next is whole."""
        grid = self.grid
        volume, stack = 8 * grid.rows * grid.size**2, 8 * grid.rows * grid.columns * self.angles
        return 8 * self.detector[0] * grid.size**2, 2 * (2 * volume + 3 * stack)

    def cpu_seconds(self) -> float:
        """On cores like this machine's: a propagation is timed."""
        has_planes = self.is_holotomography and self.frames > 1
        if has_planes and self.fresnel and can_be_halved(self.detector, self.fresnel):
            rows, columns = (n // 2 for n in self.detector)
            span, plain = (
                (self.span[0] / 2, self.span[1] / 2),
                replace(self.settings.without_effects(), iterations=None),
            )
            lower = replace(
                self, detector=(rows, columns), fresnel=self.fresnel / 4, span=span, settings=plain
            )
            start, iterations = lower.cpu_seconds(), _REFINING
        else:
            start = (_SERIES + _PROBE / self.angles) * self.iteration_seconds()
            iterations = for_side(_ITERATIONS, max(self.detector))
        wanted = self.settings.iterations
        return start + (_BESIDE + (iterations if wanted is None else wanted)) * self.iteration_seconds()

    def iteration_seconds(self) -> float:
        grid, frames = self.grid, self.angles * self.frames * mode_count(self.settings)
        frames_cost = _PER_FRAME * frames * (_WITH_EFFECTS if any_effect(self.settings) else 1)
        return self._propagation_seconds() * (
            frames_cost + _PER_VOXEL * grid.rows * grid.size**2 / math.prod(self.window)
        )

    def _propagation_seconds(self) -> float:
        """The median of several, each of enough frames that they do not all stay in the nearest caches."""
        way = (
            FresnelPropagator(self.window, self.detector, self.fresnel)
            if self.fresnel
            else FraunhoferPropagator()
        )
        count, times = math.ceil(2**20 / math.prod(self.window)), []
        waves, out = (np.ones((count, *shape), np.complex64) for shape in (self.window, self.detector))
        for _ in range(7):
            began = time.thread_time()
            way.forward(waves, out)
            times.append(time.thread_time() - began)
        return float(np.median(times)) / count
