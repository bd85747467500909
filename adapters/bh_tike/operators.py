"""Tike's own propagation and patch operators, as our Propagator and Shifter."""

from itertools import product
from typing import Any

import cupy
import numpy as np
from tike.operators import Propagation, ZeroPropagation


class TikePropagator:
    """`op.propagation`, after the padding with which Tike centres a probe on a larger detector.

    It keeps the norm. Tike's waves are `gain` times these, if its FFT is not orthonormal.
    """

    def __init__(self, op: Any) -> None:
        self._propagation, self._side = op.propagation, op.detector_shape
        first = (op.detector_shape - op.probe_shape) // 2
        self._window = (..., *[slice(first, first + op.probe_shape)] * 2)
        one_fft = isinstance(op.propagation, Propagation) and not isinstance(op.propagation, ZeroPropagation)
        powers = {"ortho": 0, "forward": -1, "backward": 1, None: 1}
        self.gain = float(self._side) ** powers[op.propagation.norm] if one_fft else 1.0

    def forward(self, waves: Any, out: Any) -> None:
        padded = waves
        if waves.shape != out.shape:
            padded = cupy.zeros_like(out)
            padded[self._window] = waves
        cupy.multiply(self._propagation.fwd(padded, overwrite=padded is not waves), 1 / self.gain, out=out)

    def adjoint(self, waves: Any, out: Any) -> None:
        # Tike's `adj` is the inverse, which is the adjoint over gain².
        cupy.multiply(self._propagation.adj(waves, overwrite=False)[self._window], self.gain, out=out)


class TikeShifter:
    """Tike's bilinear patches. Positions go to it in float64, as late steps vanish in float32."""

    def __init__(self, op: Any) -> None:
        self._patch = op.diffraction.patch

    def forward(self, obj: Any, positions: np.ndarray, out: Any, order: tuple[int, int] = (0, 0)) -> None:
        if order == (0, 0):
            self._patch.fwd(images=obj, positions=_uploaded(positions), patches=out)
            return
        out.fill(0)
        for weight, at in _differences(positions, order):
            out += weight * self._patch.fwd(images=obj, positions=at, patches=cupy.empty_like(out))

    def adjoint(self, patches: Any, positions: np.ndarray, obj: Any, order: tuple[int, int] = (0, 0)) -> None:
        for weight, at in _differences(positions, order):
            weighted = patches if weight == 1 else weight * patches
            self._patch.adj(positions=at, patches=cupy.ascontiguousarray(weighted), images=obj)


def _uploaded(positions: np.ndarray) -> Any:
    return cupy.asarray(np.ascontiguousarray(positions, np.float64))


def _differences(positions: np.ndarray, order: tuple[int, int]) -> list[tuple[float, Any]]:
    """Weights and positions of the patches that add up to a derivative.

    Within a pixel a patch is linear in each coordinate, so a difference over half a pixel is exact. One over
    a whole pixel would read beyond the object at the last position that Tike allows.
    """
    axes = [
        ([(1.0, along)], [(-2.0, np.floor(along)), (2.0, np.floor(along) + 0.5)], [])[n]
        for along, n in zip(positions.T, order, strict=True)
    ]
    return [(a * b, _uploaded(np.column_stack([y, x]))) for (a, y), (b, x) in product(*axes)]


def position_bounds(object_shape: tuple[int, ...], side: int) -> tuple[np.ndarray, np.ndarray]:
    """Tike wants 1 ≤ floor(position) ≤ shape − side − 1, also after rounding to float32."""
    limit = np.subtract(object_shape, side).astype(np.float32)
    return np.ones(2), np.nextafter(limit, np.float32(0)).astype(np.float64)
