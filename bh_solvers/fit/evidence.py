"""What the verdict needs from the model: a few of its frames, the same ones on any number of ranks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bh_solvers.acquisition.binning import block_sums
from bh_solvers.analysis.residual import Sample
from bh_solvers.fit.setup import Setup
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.noise import intensity_of
from bh_solvers.model.preconditioner import exposures_in
from bh_solvers.model.problem import ModelExpansion
from bh_solvers.model.sweep import Chunk, Sweeper
from bh_solvers.model.waves import Waves

_SIDE, _PIXELS = 160, 1 << 18  # of a frame's middle, and of all those that are looked at
_FRAMES = 12, 32  # at least and at most
_SPARSE = 24  # pixels a side, from all over a frame


class Evidence:
    """Each method is a collective call. Its arrays are on the host, with a far field's centre in the middle.

    frames: the numbers of those that are looked at.
    """

    def __init__(self, setup: Setup, here: ModelExpansion) -> None:
        self._setup, self._here = setup, here
        shape, used = setup.store.shape[1:], np.flatnonzero(setup.store.counts)
        count = min(int(np.clip(_PIXELS // math.prod(min(n, _SIDE) for n in shape), *_FRAMES)), len(used))
        self.frames = used[np.linspace(0, len(used) - 1, count).round().astype(int)]
        turn = [n // 2 * setup.scan.far_field for n in shape]
        self._middle = [
            (np.arange(min(n, _SIDE)) + max(n - _SIDE, 0) // 2 - t) % n
            for n, t in zip(shape, turn, strict=True)
        ]
        self._sparse = [((np.arange(_SPARSE) + 0.5) * n / _SPARSE).astype(int) for n in shape]

    def samples(self) -> tuple[Sample, Sample]:
        """The frames' middle, and pixels from all over them."""

        def look(chunk: Chunk, rows: list[int]) -> list[Any]:
            both = self._amplitudes(chunk, rows)
            return [_cut(images, part) for part in (self._middle, self._sparse) for images in both]

        found = self._gathered(self._here.model.sweeper, look)
        return Sample(*found[:2]), Sample(*found[2:])

    def by_pixel(self) -> np.ndarray:
        """The mean squared residual, over the whole detector. NaN where no frame has weight."""
        kernels = self._setup.algebra.kernels
        sums = kernels.xp.zeros((2, *self._setup.store.shape[1:]), np.float32)
        for chunk in self._here.model.sweeper.in_turn():
            if rows := self._rows_in(chunk):
                measured, modelled = self._amplitudes(chunk, rows)
                sums[0] += (((measured - modelled) * (measured >= 0)) ** 2).sum(0)
                sums[1] += (measured >= 0).sum(0, dtype=np.float32)
        squares, frames = self._setup.comm.sum(kernels.to_host(sums))
        mean = squares / np.where(frames > 0, frames, np.float32("nan"))
        return np.fft.fftshift(mean) if self._setup.scan.far_field else mean

    def changes(
        self, step: int, directions: list[Blocks], pairs: Callable[..., list[Any]]
    ) -> list[np.ndarray]:
        """As `Residual.changes`. step: only one in so many of the frames is propagated."""
        model, own = self._here.model, self._setup.store.own
        sweeper = model.sweeper.only(
            [k - own.start for k in self.frames[::step].tolist() if own.start <= k < own.stop]
        )
        waves = Waves(model.stages, self._here.point, sweeper)
        directions, parts = [*map(waves.on_device, directions)], self._setup.experiment.subpixels
        exposures = exposures_in(model.stages, self._here.point)
        middle = [(parts * pixels[:, None] + np.arange(parts)).ravel() for pixels in self._middle]

        def look(chunk: Chunk, rows: list[int]) -> list[Any]:
            path, end = waves.forward(chunk), waves.at_detector
            tangents = [_cut(waves.tangent(chunk, path, u, end=end)[-1], middle) for u in directions]
            both = pairs(_cut(path[end], middle), *tangents)
            exposure = 1.0 if exposures is None else float(exposures[chunk.frames.start])
            return [block_sums((a.conj() * b).real.sum(1), parts) * exposure for a, b in both]

        return self._gathered(sweeper, look)

    def _rows_in(self, chunk: Chunk) -> list[int]:
        rows = self.frames - self._setup.store.own.start - chunk.frames.start
        return rows[(rows >= 0) & (rows < chunk.frames.stop - chunk.frames.start)].tolist()

    def _amplitudes(self, chunk: Chunk, rows: list[int]) -> tuple[Any, Any]:
        model, xp = self._here.model, chunk.kernels.xp
        light = self._here.waves.forward(chunk, inputs=False)[-1]
        measured = model.noise.weighed(chunk, light, xp.asarray(model.amplitudes[chunk.frames]))
        return measured[rows], xp.sqrt(intensity_of(light)[rows])

    def _gathered(self, sweeper: Sweeper, look: Callable[[Chunk, list[int]], list[Any]]) -> list[np.ndarray]:
        """The stacks that `look` gives for these rows of each chunk, joined over threads and ranks."""
        found = {}

        def task(chunk: Chunk) -> None:
            if rows := self._rows_in(chunk):
                found[chunk.frames.start] = [chunk.kernels.to_host(stack) for stack in look(chunk, rows)]

        sweeper.run(task, {}, {})
        parts = sum(self._setup.comm.gather([found[first] for first in sorted(found)]), [])
        return [np.concatenate(stacks) for stacks in zip(*parts, strict=True)]


def _cut(images: Any, part: list[np.ndarray]) -> Any:
    """A copy. A run of indices becomes a slice, which is several times as fast."""
    rows, columns = (slice(i[0], i[-1] + 1) if (np.diff(i) == 1).all() else i for i in part)
    return images[..., rows, :][..., columns].copy()
