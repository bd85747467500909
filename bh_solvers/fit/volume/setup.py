"""From the scans and their placement to this rank's part of the joint problem."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bh_solvers.acquisition.flat_frames import FlatSurvey, survey_of_scans
from bh_solvers.acquisition.scan import Scan
from bh_solvers.acquisition.subpixels import subdivided
from bh_solvers.fit.gpu import ranks_on_gpu
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.stopping import Rule
from bh_solvers.fit.volume.memory import left_for_frames, room_on_gpu
from bh_solvers.fit.volume.placement import Placement, per_angle
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.objects.volume.grid import Grid, exposure, flat_grid, grid_for
from bh_solvers.model.objects.volume.map import IN_SLABS, LOCAL, Joint
from bh_solvers.model.objects.volume.preconditioner import VolumeFilter
from bh_solvers.model.problem import Model
from bh_solvers.model.stages.pixels import subpixels
from bh_solvers.model.terms.total_variation import penalty_for
from bh_solvers.optimize import Problem, Sum
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.settings import Settings


class JointSetup(ABC):
    """Lays out the grid, plans the memory and reads this rank's angles. Every rank makes the same calls.

    open_scan(index) gives one of the inputs. `settings` must name this rank's threads and memory.
    measured: one of them. scan: the same in the waves' samples, whose pixel is the voxel.
    grid: which the fit of the pose replaces.
    flat: the 2D model's set-up. frames: how many each of this rank's angles has.
    counts: (angles,), of all ranks. light: (rows,), each row's relative to a well-lit one.
    origin: where in its tile the probe of a frame lies whose first pixel is on the volume's centre.
    photons: through a well-lit pixel, over all angles.
    """

    photons: float
    _dropped = 0
    notes: tuple[str, ...] = ()

    def __init__(
        self, open_scan: Callable[[int], Scan], placement: Placement, probe: np.ndarray,
        channels: int, settings: Settings, comm: Communicator,
    ) -> None:  # fmt: skip
        self.placement, self.comm, self._probe = placement, comm, probe
        self.measured, self._parts = open_scan(int(placement.indices[0])), subpixels(settings)
        self.scan = scan = subdivided(self.measured, self._parts)
        self.beam = self._beam(probe)
        rim = np.subtract(self.beam.shape, scan.frames.shape[1:]) // 2
        self._windows = placement.from_centre - rim
        self.grid = grid = self._grid()
        self.origin = grid.centre - rim
        settings, angles = (
            left_for_frames(grid, channels, self.measured, settings, probe, comm),
            grid.own_angles(comm),
        )
        self.own_frames, self.frames = placement.frames_of(angles), placement.frames[angles]
        self._stated: dict[int, np.ndarray] = {}
        self._open = partial(_opened, open_scan, placement.indices[angles], self._parts, self._stated)
        sharers = ranks_on_gpu(comm) if settings.device == "cuda" else 1
        with room_on_gpu(grid, channels, settings, comm):
            self.flat = flat = self._read(probe, settings, sharers)
        self._per_frame = [name for name, unknown in flat.unknowns.items() if unknown.layout == "per_frame"]
        blank = sum(comm.gather(int((flat.store.counts == 0).sum()))) - self._dropped
        self.notes = (*[f"Dropped {blank} blank frames."] * bool(blank), *self.notes)
        self.counts = np.concatenate(comm.gather(per_angle(flat.store.counts, self.frames)))
        first, down = exposure(self._lighting_windows, self.beam, 0)
        heights = np.arange(grid.rows) - (grid.rows - 1) / 2
        self.light = np.interp(heights, first + np.arange(len(down)), down / (down @ down), 0, 0)
        self.light = np.ones(grid.rows) if grid.is_flat else self.light

    @abstractmethod
    def _beam(self, probe: np.ndarray) -> np.ndarray:
        """The intensity on the probe's grid, as far as the detector sees it."""

    @abstractmethod
    def _read(self, probe: np.ndarray, settings: Settings, on_gpu: int) -> Setup:
        """The 2D model's set-up for this rank's frames. on_gpu: the ranks that share the GPU."""

    @property
    @abstractmethod
    def fresnel(self) -> float | None:
        """In voxels, or None in the far field."""

    @property
    def fresnels(self) -> np.ndarray:
        """Of each near-field plane, in its own pixels."""
        return np.array([self.scan.fresnel])

    @property
    def fringes(self) -> int:
        """How many voxels to the side an edge throws its strongest fringes: a little over √(λ z)."""
        return math.ceil(1.2 * math.sqrt(abs(self.fresnel or 0)))

    @property
    def pitches(self) -> np.ndarray:
        """Of each plane's pixels, in voxels."""
        return np.ones(1)

    @abstractmethod
    def steps_of(self, positions: np.ndarray) -> np.ndarray:
        """(steps, 2), those differences between all frames' positions that the motors know well."""

    @abstractmethod
    def first_probe(self, probe: np.ndarray) -> np.ndarray:
        """In √counts, and with the modes that the settings ask for."""

    @abstractmethod
    def joint(self, mix: np.ndarray) -> Joint:
        """Without the volume's preconditioner, until it is `weighted`."""

    @abstractmethod
    def rule(self, noise: float) -> Rule:
        """For stopping. Its movement is a share of δ."""

    @abstractmethod
    def _penalty_factor(self, noise: float) -> float: ...

    @abstractmethod
    def _flats(self, model: Model, noise: float) -> list[Problem]:
        """The further terms that hold them as data."""

    def _grid(self) -> Grid:
        placement, angles = self.placement, np.radians(self.placement.degrees)
        if placement.thickness:
            return flat_grid(
                angles,
                placement.size,
                placement.thickness,
                self._windows,
                self.beam,
                placement.tilt,
                self.fringes,
            )
        return grid_for(angles, placement.size, placement.shape[0], self._windows, self.beam, placement.tilt)

    @property
    def _lighting_windows(self) -> np.ndarray:
        return self._windows

    def flat_survey(self) -> FlatSurvey | None:
        """For the noise that the flats show."""
        return survey_of_scans([self.measured], remove_zingers=self.flat.settings.remove_zingers)

    def motor_positions(self) -> np.ndarray:
        """Of all ranks' frames, as their scans stated them when they were read. Every rank must call it."""
        return np.concatenate(
            self.comm.gather(np.concatenate([self._stated[i] for i in range(len(self.frames))]))
        )

    def from_axis(self, positions: np.ndarray) -> np.ndarray:
        """The middles of this rank's frames from the volume's centre, for a point's positions."""
        return positions - self.origin + (np.array(self.scan.frames.shape[1:]) - 1) / 2

    def written_probe(self, probe: np.ndarray) -> np.ndarray:
        return probe

    def gathered(self, vector: Blocks) -> Blocks:
        """All ranks' parts of the blocks that are not in slabs."""
        found = {name: block for name, block in vector.items() if name not in IN_SLABS}
        local = (*LOCAL, *self._per_frame)
        return {n: np.concatenate(self.comm.gather(x)) if n in local else x for n, x in found.items()}

    def own_part(self, vector: Blocks) -> Blocks:
        """The inverse of `gathered`."""
        parts = dict.fromkeys(self._per_frame, self.own_frames) | {
            "exposures": self.grid.own_angles(self.comm)
        }
        return {name: block[parts[name]] if name in parts else block for name, block in vector.items()}

    def on_device(self, vector: Blocks) -> Blocks:
        """Tables stay on the host."""
        xp = self.flat.algebra.kernels.xp
        return {
            name: block if block.dtype == np.float64 else xp.asarray(block) for name, block in vector.items()
        }

    def weighted(self, joint: Joint, noise: float, smoothing: float) -> Sum:
        """The problem, with the penalty that suits this noise."""
        penalty = penalty_for(noise, self.photons, smoothing * self._penalty_factor(noise))
        scale = VolumeFilter(self.grid, joint.mix, penalty, joint.model.algebra, self.photons, self.fresnel)
        return replace(joint, scale_volume=scale).problem(penalty, self._flats(joint.model, noise))


def _opened(
    open_scan: Callable[[int], Scan],
    inputs: np.ndarray,
    parts: int,
    stated: dict[int, np.ndarray],
    index: int,
) -> Scan:
    """One of this rank's angles. Its positions are noted in `stated`, which spares opening it again."""
    scan = open_scan(int(inputs[index]))
    stated[index] = subdivided(scan, parts).positions
    return scan
