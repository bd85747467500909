"""The stage from projections to the 2D model's object: the exponential, laid out as a mosaic.

The logarithm of an angle's transmission is its exposure, which takes up a flux that drifts, plus each
channel's projection times that channel's entry of `mix`. Beside the projection there is air. Above and below
it the outer rows repeat, as if the sample went on along the axis.
"""

from collections.abc import Callable

import numpy as np

from bh_solvers.model.blocks import Algebra
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.parallel.devices import on_host


class Exponential:
    """The stage at one point. Projections and exposures are of this rank's angles, with every row."""

    def __init__(
        self, grid: Grid, mix: np.ndarray, algebra: Algebra, projections: np.ndarray, exposures: np.ndarray
    ) -> None:
        self._grid, self._algebra, self._shape = grid, algebra, projections.shape
        self._xp = xp = algebra.kernels.xp
        self._parts = xp.asarray(np.stack([mix.real, mix.imag]).astype(np.float32))
        top, left = grid.corner
        self._rows, self._columns = slice(top, top + grid.rows), slice(left, left + grid.columns)

        def exponential(angle: int, out: np.ndarray) -> None:
            log_amplitude, phase = self._logarithm(projections[angle], exposures[angle])
            with np.errstate(over="ignore", invalid="ignore"):  # The solver's guard turns such a step down.
                amplitude = xp.exp(log_amplitude)
                xp.multiply(amplitude, xp.cos(phase), out=out.real)
                xp.multiply(amplitude, xp.sin(phase), out=out.imag)

        self._air = np.exp(exposures)
        self.mosaic = self._laid_out(exponential, self._air)

    def tangent(self, projections: np.ndarray, exposures: np.ndarray) -> np.ndarray:
        """The mosaic's derivative along a direction."""

        def product(angle: int, out: np.ndarray) -> None:
            out.real, out.imag = self._logarithm(projections[angle], exposures[angle])
            out *= self._tile(self.mosaic, angle)[self._rows, self._columns]

        return self._laid_out(product, self._air * exposures)

    def adjoint(
        self, g_mosaic: np.ndarray, tangent: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The adjoint of `tangent`. Given the tangent along a direction, the adjoint's change along it: this
        stage's part of the exact Hessian, since the exponential is its own derivative."""
        projections, exposures = self._xp.empty(self._shape, np.float32), self._xp.empty(self._shape[0])
        slopes, rows = self.mosaic if tangent is None else tangent, self._rows

        def one(angle: int) -> None:
            tile, slope = self._tile(g_mosaic, angle), self._tile(slopes, angle)
            exposures[angle] = self._algebra.kernels.dot(slope, tile)
            folded = tile[rows, self._columns].copy()
            folded[0] += tile[: rows.start, self._columns].sum(0)
            folded[-1] += tile[rows.stop :, self._columns].sum(0)
            folded *= slope[rows, self._columns].conj()
            channels = self._xp.dot(self._parts.T, folded.view(np.float32).reshape(-1, 2).T)
            projections[angle] = channels.reshape(-1, *folded.shape).transpose(2, 0, 1)

        self._each(one)
        return projections, on_host(exposures)

    def _logarithm(self, projection: np.ndarray, exposure: float) -> np.ndarray:
        """(2, rows, columns), the real and the imaginary part."""
        channels = self._xp.ascontiguousarray(projection.transpose(1, 2, 0))
        parts = self._xp.dot(self._parts, channels.reshape(len(channels), -1))
        parts[0] += np.float32(exposure)
        return parts.reshape(2, *channels.shape[1:])

    def _laid_out(self, fill: Callable[[int, np.ndarray], None], air: np.ndarray) -> np.ndarray:
        (height, width), rows, columns = self._grid.tile, self._rows, self._columns
        mosaic = self._algebra.kernels.empty((self._shape[0] * height, width), np.complex64)

        def one(angle: int) -> None:
            tile = self._tile(mosaic, angle)
            tile[rows, : columns.start] = tile[rows, columns.stop :] = air[angle]
            fill(angle, tile[rows, columns])
            tile[: rows.start], tile[rows.stop :] = tile[rows.start], tile[rows.stop - 1]

        self._each(one)
        return mosaic

    def _tile(self, mosaic: np.ndarray, angle: int) -> np.ndarray:
        return mosaic.reshape(-1, *self._grid.tile)[angle]

    def _each(self, job: Callable[[int], None]) -> None:
        count = self._shape[0]
        self._algebra.in_bands(int(np.prod(self._shape)), count, lambda band: [*map(job, range(count)[band])])
