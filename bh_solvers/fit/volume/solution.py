"""What a joint run has found so far, in the terms of the volume file."""

import math

import numpy as np
from scipy import ndimage

from bh_solvers.fit.angle import Fit
from bh_solvers.fit.volume.placement import per_angle
from bh_solvers.fit.volume.run import JointRun
from bh_solvers.parallel.devices import on_host


class Solution:
    """Every rank makes the same calls, but those about its own rows."""

    def __init__(self, run: JointRun) -> None:
        self._setup, self._comm, self._run = run.setup, run.setup.comm, run
        self._iterations, self._point = (
            len(run.history) - 1,
            run.setup.gathered(run.point, is_point=True),
        )
        self._point = {name: on_host(block) for name, block in self._point.items()}
        moved = run.setup.placement.moved_to(self._point["positions"] - run.setup.origin)
        self.placement, self._centre = moved.centred()

    def written_rows(self) -> dict[int, int]:
        """For each of this rank's rows that is written, its place in the file and its place in the slab."""
        grid, rows = self._setup.grid, self._setup.placement.shape[0]
        places = (row - (grid.rows - rows) // 2 for row in grid.slab(self._comm))
        return {place: index for index, place in enumerate(places) if 0 <= place < rows}

    def slice_at(self, index: int) -> np.ndarray:
        """(2, size, size), the phase lag and −ln |transmission| per voxel in a row of this rank's slab."""
        written = self._written(self._setup.grid.size)
        channels = ndimage.shift(on_host(self._run.point["volume"][..., index]), [*-self._centre, 0], order=0)
        channels = channels[written, written]
        return np.einsum("yxc,kc->kyx", channels, -np.stack([self._run.mix.imag, self._run.mix.real]))

    def sinogram(self) -> np.ndarray:
        """(angles, size), the phase lag through the middle slice."""
        index, columns = (
            self.written_rows().get(self._setup.placement.shape[0] // 2),
            self._setup.grid.columns,
        )
        own = None if index is None else self._run.point["projections"][:, self._written(columns), 0, index]
        return next(
            found for found in self._comm.gather(own if own is None else on_host(own)) if found is not None
        )

    def _written(self, width: int) -> slice:
        size = self._setup.placement.shape[1]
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
