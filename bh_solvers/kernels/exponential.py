"""From the logarithm of one view's transmission to its tile, which is the 2D model's object, and back.

    logarithm   (columns, channels, rows), real, as the projector lays it out
    tile        (height, width), complex

Beside the logarithm's columns there is air. Above and below it the outer rows repeat, as if the sample went
on along the axis. Arrays may be on any one device.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from bh_solvers.kernels import SMALLEST_SIDE, plain
from bh_solvers.kernels.cpu import exponential as fast
from bh_solvers.kernels.cpu.vectors import dot
from bh_solvers.kernels.device import is_on_gpu, namespace, runs_cuda_sources


@dataclass(frozen=True, eq=False)
class Tiling:
    """shape: a tile's. corner: the logarithm's first pixel in it.
    mix: (channels,) complex, what a unit of each channel adds to the logarithm of the transmission.
    """

    shape: tuple[int, int]
    corner: tuple[int, int]
    mix: np.ndarray

    def exponential(self, logarithm: Any, exposure: float, out: Any) -> None:
        """exposure: it is added to the logarithm everywhere."""
        with np.errstate(over="ignore", invalid="ignore"):  # The solver's guard turns such a step down.
            self._lay_out(logarithm, exposure, None, np.exp(exposure), out)

    def tangent(self, tile: Any, air: float, logarithm: Any, exposure: Any, out: Any) -> None:
        """The change of a `tile`, whose air has this value, when logarithm and exposure change so."""
        self._lay_out(logarithm, exposure, tile, air * exposure, out)

    def adjoint(self, tile: Any, g_tile: Any, g_logarithm: Any) -> Any:
        """Add the tangent's adjoint to `g_logarithm`, and return the exposure's. It clears `g_tile`."""
        rows, columns = self._inside(g_logarithm)
        if cuda := _cuda_for(g_logarithm):
            return cuda.fold(self, tile, g_tile, g_logarithm)
        g_exposure = (plain.dot if is_on_gpu(tile) else dot)(tile, g_tile)
        for edge, beyond in ((rows.start, g_tile[: rows.start]), (rows.stop - 1, g_tile[rows.stop :])):
            if len(beyond):
                g_tile[edge] += beyond.sum(0)
                beyond.fill(0)
        if _is_fast_for(g_logarithm):
            fast.fold(tile, g_tile, self.mix, self.corner, g_logarithm)
            g_tile[:, : columns.start] = g_tile[:, columns.stop :] = 0
            return g_exposure
        folded = (tile[rows, columns].conj() * g_tile[rows, columns]).T
        for channel, factor in enumerate(self.mix.tolist()):
            g_logarithm[:, channel] += factor.real * folded.real + factor.imag * folded.imag
        g_tile.fill(0)
        return g_exposure

    def _inside(self, logarithm: Any) -> tuple[slice, slice]:
        (top, left), (columns, _, rows) = self.corner, logarithm.shape
        return slice(top, top + rows), slice(left, left + columns)

    def _lay_out(self, logarithm: Any, exposure: Any, tile: Any, air: Any, out: Any) -> None:
        rows, columns = self._inside(logarithm)
        if cuda := _cuda_for(logarithm):
            cuda.lay_out(self, logarithm, exposure, tile, air, out)
            return
        if _is_fast_for(logarithm):
            fast.lay_out(logarithm, self.mix, exposure, self.corner, tile, out)
        else:
            whole = sum(factor * logarithm[:, channel].T for channel, factor in enumerate(self.mix.tolist()))
            whole += exposure
            out[rows, columns] = namespace(out).exp(whole) if tile is None else whole * tile[rows, columns]
        out[rows, : columns.start] = out[rows, columns.stop :] = air
        out[: rows.start], out[rows.stop :] = out[rows.start], out[rows.stop - 1]


def _cuda_for(logarithm: Any) -> Any:
    is_fused = logarithm.dtype == np.float32 and runs_cuda_sources(logarithm)
    return import_module("bh_solvers.kernels.cuda.exponential") if is_fused else None


def _is_fast_for(logarithm: Any) -> bool:
    is_large = min(logarithm.shape[::2]) >= SMALLEST_SIDE
    return is_large and logarithm.dtype == np.float32 and not is_on_gpu(logarithm)
