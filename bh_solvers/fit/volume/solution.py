"""What a joint run has found so far, in the terms of the volume file."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from bh_solvers.fit.angle import Fit
from bh_solvers.fit.volume.placement import per_angle
from bh_solvers.fit.volume.pose.findings import deformation_datasets
from bh_solvers.fit.volume.run import JointRun
from bh_solvers.fit.volume.scale import zoom_by_motors
from bh_solvers.parallel.devices import on_host


class Solution:
    """Every rank makes the same calls, but those about its own rows."""

    def __init__(self, run: JointRun) -> None:
        self._setup, self._comm, self._run = run.setup, run.setup.comm, run
        self._iterations, self._point = (
            len(run.history) - 1,
            run.setup.gathered(run.point),
        )
        self._point = {name: on_host(block) for name, block in self._point.items()}
        moved = run.setup.placement.moved_to(self._point["positions"] - run.setup.origin)
        grid = run.setup.grid
        self.placement, self._centre = replace(
            moved, tilt=grid.tilt, tilt_errors=self._tilt_errors()
        ).centred()
        self._volume = run.point["volume"]
        if grid.warp:
            self._volume = grid.warp.applied(self._volume, 0.0, self._comm, run.setup.flat.algebra.team.size)

    def _tilt_errors(self) -> tuple[float, float]:
        """The pitch of a flat sample rests on the ratio of the projections' two scales."""
        setup, (roll, pitch) = self._setup, self._run.pose.tilt_errors
        if not (setup.grid.is_flat and setup.fresnel):
            return roll, pitch
        ratio = math.hypot(*zoom_by_motors(setup, self._run.point).error)
        return roll, math.hypot(pitch, math.degrees(ratio * math.tan(math.radians(setup.grid.tilt.pitch))))

    def written_rows(self) -> dict[int, int]:
        """For each of this rank's rows that is written, its place in the file and its place in the slab."""
        grid, rows = self._setup.grid, self._setup.placement.shape[0]
        places = (row - (grid.rows - rows) // 2 for row in grid.slab(self._comm))
        return {place: index for index, place in enumerate(places) if 0 <= place < rows}

    def slice_at(self, index: int) -> np.ndarray:
        """(2, size, size), the phase lag and −ln |transmission| per voxel in a row of this rank's slab."""
        written = self._written(self._setup.grid.size)
        channels = ndimage.shift(on_host(self._volume[..., index]), [*-self._centre, 0], order=0)
        channels = channels[written, written]
        return np.einsum("yxc,kc->kyx", channels, -np.stack([self._run.mix.imag, self._run.mix.real]))

    def sinogram(self) -> np.ndarray:
        """(angles, size), the phase lag in the projections' middle row."""
        grid, own = self._setup.grid, None
        if grid.height // 2 in (band := grid.band(self._comm)):
            own = self._run.point["projections"][
                :, self._written(grid.columns), 0, grid.height // 2 - band.start
            ]
        return next(
            found for found in self._comm.gather(own if own is None else on_host(own)) if found is not None
        )

    def _written(self, width: int) -> slice:
        size = min(self._setup.placement.shape[1], width)
        return slice((width - size) // 2, (width + size) // 2)

    def probe(self) -> np.ndarray:
        """In √counts of the average angle."""
        point = self._point
        return self._setup.written_probe(point["probe"] * np.float32(np.exp(point["exposures"]).mean()))

    def fitted(self) -> dict[str, np.ndarray]:
        """The datasets of the effects."""
        flat, used = self._setup.flat, np.concatenate(self._comm.gather(self._setup.flat.store.counts > 0))
        point = flat.on_host({name: x for name, x in self._point.items() if name in flat.unknowns})
        found = {
            n: x for s in flat.stages for n, x in s.results(point | {"object": np.empty(0)}, used).items()
        }
        if warp := self._setup.grid.warp:
            found |= deformation_datasets(self._run.pose, warp, self.placement.shape, self._centre)
        return {name: x for name, x in found.items() if name not in ("object", "probe", "positions")}

    def fits(self) -> dict[int, Fit]:
        """By the angles' places among the inputs."""
        setup = self._setup
        residuals = np.concatenate(
            self._comm.gather(per_angle(self._run.frames.frame_residuals, setup.frames))
        )
        pixels = setup.placement.frames * math.prod(setup.measured.frames.shape[1:])
        table = zip(setup.placement.indices.tolist(), residuals, setup.counts, pixels, strict=True)
        return {i: Fit(r / counts, counts / n, self._iterations) for i, r, counts, n in table if counts}
