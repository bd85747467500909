"""The shift of a cone beam: a window on the object whose pixels are larger than the object's."""

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from bh_solvers.kernels.cpu.scratch import scratch
from bh_solvers.kernels.device import is_on_gpu, namespace
from bh_solvers.kernels.magnifying import (
    Line,
    add_turned,
    along_slope,
    product_adjoint,
    product_tangent,
    read_turned,
)
from bh_solvers.kernels.plain import TAPS
from bh_solvers.model.exit_waves import ExitWaves

_NODES = 16


@cache
def _series(pitch: float, order: int) -> np.ndarray:
    """The windowed sinc of `SincShifter`, widened as a detector pixel averages over `pitch` voxels."""
    nodes = chebyshev.chebpts2(_NODES)
    distance = np.arange(TAPS) - (TAPS // 2 - 1) - (nodes[:, None] + 1) / 2
    # A box of `pitch` has a variance of (pitch² − 1) / 12 more than a voxel. Three taps hold ½ at most.
    side = min((pitch**2 - 1) / 24, 0.25)
    taps = (1 - 2 * side) * np.sinc(distance) + side * (np.sinc(distance - 1) + np.sinc(distance + 1))
    taps *= (1 - (2 * distance / TAPS) ** 2) ** 3
    series = np.linalg.solve(chebyshev.chebvander(nodes, _NODES - 1), taps / taps.sum(1, keepdims=True))
    powers = np.zeros((_NODES, TAPS))
    for tap, each in enumerate(chebyshev.chebder(series, order, scl=2).T):
        found = chebyshev.cheb2poly(each)
        powers[: len(found), tap] = found
    return np.ascontiguousarray(powers[::-1])


def _half_resampled(obj: Any, patches: Any) -> Any:
    shape = obj.shape[1], patches.shape[1]
    return namespace(obj).empty(shape, obj.dtype) if is_on_gpu(obj) else scratch("half", shape, obj.dtype)


class Resampler:
    """A `Shifter` on a column of tiles, each `tile_rows` high. Beyond a tile, its edge repeats.

    A position has four entries: the (row, column) in its tile of the patch's first pixel if the pitch were
    one, the pitch by which the patch grows about its middle, and the tile's number.
    """

    def __init__(self, tile_rows: int) -> None:
        self._rows = tile_rows

    def forward(self, obj: Any, positions: np.ndarray, out: Any, order: tuple[int, int] = (0, 0)) -> None:
        half = _half_resampled(obj, out)
        for position, patch in zip(positions.tolist(), out, strict=True):
            tile, down, across = self.window(obj, position, patch.shape, order)
            read_turned(tile, down, half)
            read_turned(half, across, patch)

    def adjoint(self, patches: Any, positions: np.ndarray, obj: Any, order: tuple[int, int] = (0, 0)) -> None:
        half = _half_resampled(obj, patches)
        for position, patch in zip(positions.tolist(), patches, strict=True):
            tile, down, across = self.window(obj, position, patch.shape, order)
            half.fill(0)
            add_turned(namespace(patch).ascontiguousarray(patch), across, half)
            add_turned(half, down, tile)

    def window(
        self, obj: Any, position: list[float], shape: tuple[int, ...], order: tuple[int, int]
    ) -> tuple[Any, Line, Line]:
        """The position's tile, and the lines down and across it."""
        pitch, top = position[2], int(position[3]) * self._rows
        down, across = (
            Line(position[i] - (pitch - 1) * (shape[i] - 1) / 2, pitch, _series(pitch, order[i]))
            for i in (0, 1)
        )
        return obj[top : top + self._rows], down, across


class FusedResampling(ExitWaves):
    """Exit waves of one mode in single precision, a frame at a time: patch and slopes share their passes."""

    shifter: Resampler

    def tangent(self, frames: slice, probes: Any, d_obj: Any, d_probes: Any, moves: Any, out: Any) -> None:
        for i, position in enumerate(self.positions[frames].tolist()):
            tile, (down, d_down), (across, d_across), (half, other), images = self._work(position, out)
            patch, d_patch, slope = images
            move = (0.0, 0.0) if moves is None else moves[frames.start + i]
            read_turned(tile, down, half)
            read_turned(half, across, patch)
            read_turned(half, d_across, slope)
            read_turned(self.shifter.window(d_obj, position, patch.shape, (0, 0))[0], down, half)
            read_turned(tile, d_down._replace(series=move[0] * d_down.series), other)
            half += other
            read_turned(half, across, d_patch)
            flat = (x.reshape(-1) for x in (probes[i], d_probes[i], patch, d_patch, slope))
            product_tangent(*flat, np.float32(move[1]), out[i].reshape(-1))

    def adjoint(self, frames: slice, probes: Any, waves: Any, g_obj: Any, g_probes: Any, sums: Any) -> None:
        for i, position in enumerate(self.positions[frames].tolist()):
            tile, (down, d_down), (across, d_across), (half, _), images = self._work(position, waves)
            patch, g_patch, slope = images
            read_turned(tile, down, half)
            read_turned(half, across, patch)
            product_adjoint(*(x.reshape(-1) for x in (probes[i], patch, waves[i], g_probes[i], g_patch)))
            if sums is not None:
                read_turned(half, d_across, slope)
                sums[i, 1::2] += along_slope(probes[i, 0], slope, g_patch)
                read_turned(tile, d_down, half)
                read_turned(half, across, slope)
                sums[i, ::2] += along_slope(probes[i, 0], slope, g_patch)
            half.fill(0)
            add_turned(g_patch, across, half)
            add_turned(half, down, self.shifter.window(g_obj, position, patch.shape, (0, 0))[0])

    def _work(self, position: list[float], like: Any) -> tuple[Any, ...]:
        """The tile, the lines down and across with their derivatives, and work space."""
        shape = like.shape[-2:]
        (tile, *lines), (_, *slopes) = (
            self.shifter.window(self.obj, position, shape, (n, n)) for n in (0, 1)
        )
        halves = scratch("resampled halves", (2, tile.shape[1], shape[0]), np.complex64)
        return tile, *zip(lines, slopes, strict=True), halves, scratch("resampled", (3, *shape), np.complex64)
