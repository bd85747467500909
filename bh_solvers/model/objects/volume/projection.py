"""From a rank's slab of the volume to its slab of the projections, and back, about any axis."""

import math
from typing import Any

import numpy as np
from scipy import fft

from bh_solvers.kernels import pitched
from bh_solvers.kernels.projector import backproject, project
from bh_solvers.model.blocks import Algebra
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.parallel.communicator import share
from bh_solvers.parallel.devices import beside, on_host
from bh_solvers.parallel.slabs import regroup


def projections_of(volume: Any, grid: Grid, algebra: Algebra) -> Any:
    """Every rank must call it."""
    if any(grid.tilt):
        return beside(volume, TiltedAxisProjector(grid, algebra).forward(on_host(volume)))
    return project(volume, grid.angles, grid.columns, threads=algebra.team.size)


def adjoint_of(projections: Any, grid: Grid, algebra: Algebra) -> Any:
    if any(grid.tilt):
        return beside(projections, TiltedAxisProjector(grid, algebra).adjoint(on_host(projections)))
    return backproject(projections, grid.angles, (grid.size, grid.size), threads=algebra.team.size)


class TiltedAxisProjector:
    """Rays then cross the slabs, but not the frequencies along the axis, so the ranks share those.

    The pitch is one shear and the roll two more. Unlike true turns they stretch the voxels, by
    1 − cos(roll) cos(pitch) at most.
    """

    def __init__(self, grid: Grid, algebra: Algebra) -> None:
        self._grid, self._comm, self._threads = grid, algebra.comm, algebra.team.size
        roll, slope = math.radians(grid.tilt.roll), grid.tilt.slope()
        self._shares = pitched.extension(grid.rows, (abs(slope) + abs(math.tan(roll))) * grid.columns / 2)
        self._length = grid.rows + len(self._shares)
        along = fft.rfftfreq(self._length)
        along = along[share(len(along), self._comm.rank, self._comm.size)]
        self._geometry = slope * along, grid.angles, grid.size, grid.columns
        self._period = fft.next_fast_len(grid.columns, real=True)
        u, z = (np.arange(n) - (n - 1) / 2 for n in (grid.columns, grid.rows))
        down, across = (
            np.outer(u * math.tan(roll), along),
            np.outer(fft.rfftfreq(self._period), -z * math.sin(roll)),
        )
        self._down, self._across = (
            np.exp(2j * np.pi * t[:, None]).astype(np.complex64) for t in (down, across)
        )

    def forward(self, volume: np.ndarray) -> np.ndarray:
        planes = self._by_row(pitched.spectra(self._whole_rows(volume), self._shares))
        rays = pitched.transfer(planes, *self._geometry, back=False, threads=self._threads)
        rays *= self._down
        images = fft.irfft(self._whole_rows(rays), self._length)[..., : self._grid.rows]
        return self._by_row(self._moved_across(images, self._across))

    def adjoint(self, projections: np.ndarray) -> np.ndarray:
        images = self._moved_across(self._whole_rows(projections), self._across.conj())
        rays = self._by_row(fft.rfft(images, self._length))
        rays *= self._down.conj()
        planes = pitched.transfer(rays, *self._geometry, back=True, threads=self._threads)
        return self._by_row(pitched.folded(self._whole_rows(planes), self._grid.rows, self._shares))

    def _moved_across(self, images: np.ndarray, phases: np.ndarray) -> np.ndarray:
        if not self._grid.tilt.roll:
            return images
        spectrum = fft.rfft(images, self._period, axis=1, workers=self._threads)
        spectrum *= phases
        return fft.irfft(spectrum, self._period, axis=1, workers=self._threads)[:, : self._grid.columns]

    def _whole_rows(self, array: np.ndarray) -> np.ndarray:
        return regroup(self._comm, array, split=0, join=-1)

    def _by_row(self, array: np.ndarray) -> np.ndarray:
        return regroup(self._comm, array, split=-1, join=0)
