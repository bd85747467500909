"""A penalty on the object's grain that spares its slow phase: Σ weight · √(|∇x − 0.7 mean ∇x|² + ε²).

x is the phase, and apart from it the logarithm of the amplitude. The mean is a local one. Plain total
variation would flatten smooth samples, since near-field frames hardly resist a change of slow phase.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from bh_solvers.kernels.device import is_on_gpu, namespace
from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.optimize.problem import Expansion, Forms, Problem

_WEIGHT, _EPSILON = 0.42, 0.7  # in units of the noise: see `Smoothing.suited_to`
_NEIGHBOURHOOD = 15  # pixels a side, over which the slope is averaged
_SPARED = 0.7  # of that mean slope. The rest damps the slow noise of very dim scans.
_OPAQUE = 1e-3  # The phase counts for less and less below this transmitted intensity.
_DIM = 0.05  # of the typical light: what the unlit rim is taken to have
_LEAST_NOISE = 1e-6  # of the amplitudes: their rounding
_NEXT = np.s_[1:, :], np.s_[:, 1:]
_THIS = np.s_[:-1, :], np.s_[:, :-1]


@dataclass(frozen=True, eq=False)
class Smoothing(Problem):
    """A term on one image, the `block`, which every rank holds whole. weight, epsilon: maps of its shape."""

    weight: Any
    epsilon: Any
    algebra: Algebra
    block: str = "object"

    @classmethod
    def suited_to(cls, noise: float, light: np.ndarray, factor: float, algebra: Algebra) -> "Smoothing":
        """noise: of a measured amplitude, ½ for photons. light: the counts through each pixel.

        The noise pulls on a pixel with about noise · √light, and moves it by about noise / √light.
        """
        root = np.sqrt(light + _DIM * (light**2).sum() / light.sum()).astype(np.float32)
        noise, xp = max(noise, _LEAST_NOISE * float(root.max())), algebra.kernels.xp
        return cls(xp.asarray(factor * _WEIGHT * noise * root), xp.asarray(_EPSILON * noise / root), algebra)

    def combine(self, a: float, u: Blocks, b: float, v: Blocks) -> Blocks:
        return self.algebra.combine(a, u, b, v)

    def expand(self, point: Blocks) -> "Roughness":
        return Roughness(self, point)


class Roughness(Expansion):
    """Slopes are (phase or amplitude, axis, rows, columns). The phase's is a sine, which needs no unwrapping.

    The Hessian is that of the parabola which touches each root from above, and so never negative.
    """

    def __init__(self, term: Smoothing, point: Blocks) -> None:
        self.point, self._algebra, self._block, obj = point, term.algebra, term.block, point[term.block]
        self._xp = xp = namespace(obj)
        self._modulus = xp.sqrt(obj.real**2 + obj.imag**2 + _OPAQUE)
        self._unit = unit = obj / self._modulus
        self._slopes = self._slopes_of([(unit, unit)], xp.log(self._modulus))
        roots = xp.sqrt((self._slopes**2).sum(1, keepdims=True) + term.epsilon**2)
        self._stiffness = term.weight / roots
        self.value = self._agreed((term.weight * (roots - term.epsilon)).sum(dtype=np.float64))[0]

    def gradient(self) -> Blocks:
        return self._adjoint(self._stiffness * self._slopes)

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self.hessian_pair(u, v)[1]

    def hessian_pair(self, u: Blocks, v: Blocks) -> Forms:
        du = self._tangent(u)
        dv = du if v is u else self._tangent(v)
        pairs = (du, du), (du, dv), (dv, dv)
        uu, uv, vv = self._agreed(*((self._stiffness * a * b).sum(dtype=np.float64) for a, b in pairs))
        return uu, uv, vv

    def hessian_operator(self, u: Blocks) -> Blocks:
        return self._adjoint(self._stiffness * self._tangent(u))

    def _tangent(self, u: Blocks) -> Any:
        relative = u[self._block] / self._modulus
        growth = (self._unit.conj() * relative).real
        turn = relative - self._unit * growth
        return self._slopes_of([(turn, self._unit), (self._unit, turn)], growth)

    def _slopes_of(self, pairs: list[tuple[Any, Any]], logarithm: Any) -> Any:
        slopes = self._xp.zeros((2, 2, *logarithm.shape), logarithm.dtype)
        for axis, (this, following) in enumerate(zip(_THIS, _NEXT, strict=True)):
            slopes[0, axis][this] = sum((a[this].conj() * b[following]).imag for a, b in pairs)
            slopes[1, axis][this] = logarithm[following] - logarithm[this]
        return _less_local_mean(slopes)

    def _adjoint(self, g: Any) -> Blocks:
        g, unit = _less_local_mean(g), self._unit
        turn, growth = self._xp.zeros_like(unit), self._xp.zeros_like(self._modulus)
        for axis, (this, following) in enumerate(zip(_THIS, _NEXT, strict=True)):
            pull = 1j * g[0, axis][this]
            turn[following] += pull * unit[this]
            turn[this] -= pull * unit[following]
            growth[following] += g[1, axis][this]
            growth[this] -= g[1, axis][this]
        growth -= (unit.conj() * turn).real
        return {self._block: (turn + unit * growth) / self._modulus}

    def _agreed(self, *sums: Any) -> list[float]:
        """Rank 0's, so that all take the same branches."""
        own = self._algebra.kernels.to_host(self._xp.stack([self._xp.asarray(s) for s in sums]))
        return self._algebra.comm.sum(own * (self._algebra.comm.rank == 0)).tolist()


def _less_local_mean(slopes: Any) -> Any:
    """It is its own adjoint."""
    ndimage = import_module("cupyx.scipy.ndimage" if is_on_gpu(slopes) else "scipy.ndimage")
    return slopes - _SPARED * ndimage.uniform_filter(
        slopes, (1, 1, _NEIGHBOURHOOD, _NEIGHBOURHOOD), mode="reflect"
    )
