"""The smoothed total variation of a volume that is split in slabs: weight · Σ √(|∇x|² + ε²)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bh_solvers.kernels import plain_variation, variation
from bh_solvers.kernels.device import is_on_gpu, namespace
from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.model.noise import PHOTON_NOISE
from bh_solvers.optimize.lazy import lazy
from bh_solvers.optimize.problem import Expansion, Forms, Problem
from bh_solvers.parallel.slabs import pass_on

_WEIGHT, _EPSILON = 0.7, 0.3  # in units of the noise: see `penalty_for`
_MOST_REPEATED = 5e-5  # of the counts: what sharp edges leave. More may be the noise of a camera with a gain.


@dataclass(frozen=True)
class Penalty:
    weight: float
    epsilon: float


def penalty_for(noise: float, photons: float, smoothing: float) -> Penalty:
    """noise: of a pixel's amplitude, ½ for counted photons. photons: through a pixel, over all angles.

    The noise pulls on a voxel with about noise · √photons, and moves it by about noise / √photons.
    """
    return Penalty(smoothing * _WEIGHT * noise * photons**0.5, _EPSILON * noise / photons**0.5)


def repetition(noise: float, counts: float, frames: float) -> float:
    """How many times harder the residual pulls on a voxel than as much noise would.

    Bright frames show edges that are sharper than a voxel, and all of an angle's frames show the same ones.
    counts: of a pixel in one frame. frames: of one angle, that see a pixel.
    """
    repeated = min(noise**2 - PHOTON_NOISE, _MOST_REPEATED * counts)
    return (1 + max(frames - 1, 0) * repeated / noise**2) ** 0.5 if repeated > 0 else 1.0


@dataclass(frozen=True)
class TotalVariation(Problem):
    """The penalty as a term of a sum, on the block `volume`. Every rank must make the same calls."""

    penalty: Penalty
    algebra: Algebra

    def expand(self, point: Blocks) -> "Variation":
        return Variation(self.penalty, self.algebra, point)


class Variation(Expansion):
    """The gradient is computed on each call."""

    def __init__(self, penalty: Penalty, algebra: Algebra, point: Blocks) -> None:
        self.point, self._weight, self._algebra = point, penalty.weight, algebra
        self._xp = namespace(point["volume"])
        self._kernels: Any = plain_variation if is_on_gpu(point["volume"]) else variation
        self._at = (*self._with_next(point["volume"]), penalty.epsilon)

    @lazy
    def value(self) -> float:  # type: ignore[override]
        volume, total = self.point["volume"], partial(self._kernels.total, *self._at)
        sums = self._algebra.in_bands(volume.size, len(volume), lambda band: total(band.start, band.stop))
        return self._weight * float(self._algebra.comm.sum(np.array([sum(sums)]))[0])

    def gradient(self) -> Blocks:
        out = self._xp.zeros_like(self.point["volume"])
        self._add(partial(self._kernels.add_gradient, *self._at, self._weight), out)
        return {"volume": out}

    def hessian_operator(self, u: Blocks) -> Blocks:
        out = self._xp.zeros_like(u["volume"])
        self._add(
            partial(self._kernels.add_operator, *self._at, self._weight, *self._with_next(u["volume"])), out
        )
        return {"volume": out}

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self.hessian_pair(u, v)[1]

    def hessian_pair(self, u: Blocks, v: Blocks) -> Forms:
        first, second = u["volume"], v["volume"]
        forms = partial(self._kernels.forms, *self._at, *self._with_next(first), *self._with_next(second))
        sums = self._algebra.in_bands(first.size, len(first), lambda band: forms(band.start, band.stop))
        uu, uv, vv = self._weight * self._algebra.comm.sum(np.sum(sums, 0))
        return uu, uv, vv

    def _with_next(self, slab: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        following = pass_on(self._algebra.comm, slab[..., 0], -1)
        return slab, slab[..., -1].copy() if following is None else following

    def _add(self, kernel: Callable[..., Any], out: np.ndarray) -> None:
        """A band's last row reaches into the next band, so it waits until the threads have ended."""
        spill = self._xp.empty(out.shape[:-1], np.float32)
        seams: list[int] = []

        def most(band: slice) -> None:
            seams.extend(range(len(out))[band][-1:])
            kernel(out, spill, band.start, band.stop - 1)

        self._algebra.in_bands(out.size, len(out), most)
        for row in sorted(seams):
            kernel(out, spill, row, row + 1)
        if (from_before := pass_on(self._algebra.comm, spill, 1)) is not None:
            out[..., 0] += from_before
