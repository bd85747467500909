"""The shift of a cone beam: a window on the object whose pixels are larger than the object's."""

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from bh_solvers.kernels import SMALLEST_SIDE
from bh_solvers.kernels.cpu import magnifying as fused
from bh_solvers.kernels.device import is_on_gpu, namespace
from bh_solvers.kernels.magnifying import Line, add_turned, read_turned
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


def _windows(positions: np.ndarray, shape: tuple[int, ...], factors: Any) -> tuple[np.ndarray, np.ndarray]:
    """The `windows` and `series` of the fused kernels."""
    pitches, which = np.unique(positions[:, 2], return_inverse=True)
    series = np.array([[_series(pitch, order) for order in (0, 1)] for pitch in pitches.tolist()], np.float32)
    first = positions[:, :2] - (positions[:, 2:] - 1) * (np.array(shape) - 1) / 2
    return np.column_stack([first, positions[:, 2], factors]), series[which]


def _is_fused_for(obj: Any, shape: tuple[int, ...]) -> bool:
    return obj.dtype == np.complex64 and not is_on_gpu(obj) and min(*obj.shape, *shape) >= SMALLEST_SIDE


class Resampler:
    """A `Shifter` whose patch is magnified. Beyond the object, its edge repeats.

    A position has three entries: the (row, column) of the patch's first pixel if the pitch were one, and the
    pitch by which the patch grows about its middle.
    """

    def forward(self, obj: Any, positions: np.ndarray, out: Any, order: tuple[int, int] = (0, 0)) -> None:
        if _is_fused_for(obj, out.shape[1:]) and not any(order):
            windows = _windows(positions, out.shape[1:], np.ones(len(out)))
            fused.exit_waves(obj, *windows, np.ones_like(out[:1, None]), out[:, None])
            return
        half = namespace(obj).empty((obj.shape[1], out.shape[1]), obj.dtype)
        for position, patch in zip(positions.tolist(), out, strict=True):
            down, across = _lines(position, patch.shape, order)
            read_turned(obj, down, half)
            read_turned(half, across, patch)

    def adjoint(self, patches: Any, positions: np.ndarray, obj: Any, order: tuple[int, int] = (0, 0)) -> None:
        xp = namespace(obj)
        for position, patch in zip(positions.tolist(), patches, strict=True):
            down, across = _lines(position, patch.shape, order)
            half = xp.zeros((obj.shape[1], len(patch)), obj.dtype)
            add_turned(xp.ascontiguousarray(patch), across, half)
            add_turned(half, down, obj)


def _lines(position: list[float], shape: tuple[int, ...], order: tuple[int, int]) -> list[Line]:
    """Down and across the object."""
    pitch = position[2]
    return [
        Line(position[i] - (pitch - 1) * (shape[i] - 1) / 2, pitch, _series(pitch, order[i])) for i in (0, 1)
    ]


def magnified_waves_at(
    kernels: Any, obj: Any, positions: np.ndarray, factors: np.ndarray, window: tuple[int, ...]
) -> "MagnifiedWaves":
    kind = FusedMagnifiedWaves if _is_fused_for(obj, window) else MagnifiedWaves
    return kind(kernels, obj, positions, factors, window)


class MagnifiedWaves(ExitWaves):
    """Exit waves through the `Resampler`, with a factor on each frame's.

    `moves` has a third column for the factor's change, and `sums` a fifth for its gradient.
    """

    def __init__(
        self, kernels: Any, obj: Any, positions: np.ndarray, factors: np.ndarray, window: tuple[int, ...]
    ) -> None:
        super().__init__(kernels, Resampler(), obj, positions)
        self._factors = kernels.xp.asarray(factors.astype(obj.real.dtype)[:, None, None, None])

    def forward(self, frames: slice, probes: Any, out: Any) -> None:
        super().forward(frames, self._factors[frames] * probes, out)

    def tangent(self, frames: slice, probes: Any, d_obj: Any, d_probes: Any, moves: Any, out: Any) -> None:
        super().tangent(frames, *self._scaled(frames, probes, d_obj, d_probes, moves), moves, out)

    def adjoint(self, frames: slice, probes: Any, waves: Any, g_obj: Any, g_probes: Any, sums: Any) -> None:
        g = self.kernels.xp.zeros_like(waves)
        super().adjoint(frames, self._factors[frames] * probes, waves, g_obj, g, sums)
        _pull(self._factors[frames], probes, g, g_probes, sums)

    def adjoint_tangent(
        self, frames: slice, probes: Any, d_obj: Any, d_probes: Any, moves: Any,
        waves: Any, g_obj: Any, g_probes: Any, sums: Any,
    ) -> None:  # fmt: skip
        g, scaled = self.kernels.xp.zeros_like(waves), self._scaled(frames, probes, d_obj, d_probes, moves)
        super().adjoint_tangent(frames, *scaled, moves, waves, g_obj, g, sums)
        _pull(self._factors[frames], probes, g, g_probes, sums)
        g = self._patches(self.obj, frames, probes).conj() * waves
        _pull(self._along(moves, frames, 2), d_probes, g, g_probes, sums)

    def _scaled(
        self, frames: slice, probes: Any, d_obj: Any, d_probes: Any, moves: Any
    ) -> tuple[Any, Any, Any]:
        factors = self._factors[frames]
        return factors * probes, d_obj, factors * d_probes + self._along(moves, frames, 2) * probes


def _pull(factors: Any, probes: Any, g: Any, g_probes: Any, sums: Any) -> None:
    """Add the adjoints of factors · probes in both."""
    g_probes += factors * g if len(g_probes) == len(g) else (factors * g).sum(0)
    sums[:, 4] += (probes.conj() * g).real.sum((1, 2, 3), dtype=np.float64)


class FusedMagnifiedWaves(MagnifiedWaves):
    """The same in single precision on the CPU, each in one kernel that never stores a patch."""

    def __init__(
        self, kernels: Any, obj: Any, positions: np.ndarray, factors: np.ndarray, window: tuple[int, ...]
    ) -> None:
        super().__init__(kernels, obj, positions, factors, window)
        self._windows, self._series = _windows(positions, window, factors)

    def forward(self, frames: slice, probes: Any, out: Any) -> None:
        fused.exit_waves(*self._at(frames), probes, out)

    def tangent(self, frames: slice, probes: Any, d_obj: Any, d_probes: Any, moves: Any, out: Any) -> None:
        fused.exit_tangent(*self._at(frames), probes, d_obj, d_probes, moves[frames], out)

    def adjoint(self, frames: slice, probes: Any, waves: Any, g_obj: Any, g_probes: Any, sums: Any) -> None:
        fused.exit_adjoint(*self._at(frames), probes, waves, g_obj, g_probes, sums)

    def _at(self, frames: slice) -> tuple[Any, Any, Any]:
        return self.obj, self._windows[frames], self._series[frames]
