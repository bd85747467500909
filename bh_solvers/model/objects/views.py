"""An image for each view, whose unknown is the logarithm of its transmission.

A step in it turns the phase at constant modulus, which the slow phase of a thick sample needs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bh_solvers.kernels.device import namespace
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.problem import Model
from bh_solvers.optimize import Expansion

_GRAIN = 0.2  # how much of the phase a structured beam shows where a plane wave shows none
_LAST_FRINGE = 3.0  # χ, beyond which such a beam has filled in the zeros of the contrast


def squared_frequencies(shape: tuple[int, ...]) -> np.ndarray:
    """Of a cosine transform, in cycles per pixel."""
    down, across = (np.arange(n, dtype=np.float32) / (2 * n) for n in shape)
    return down[:, None] ** 2 + across**2


class TransferFilter:
    """The inverse of how the planes see absorption and phase at each frequency, evened out for the light.

    fresnels: in the object's pixels. lights: (views, rows, columns).
    alike: how much stiffer a step is that changes δ/β from `ratio`.
    """

    def __init__(
        self, pitches: np.ndarray, fresnels: np.ndarray, lights: np.ndarray, ratio: float, alike: float,
        kernels: Any,
    ) -> None:  # fmt: skip
        squared, shares = squared_frequencies(lights.shape[1:]), pitches**-2 / (pitches**-2).sum()
        cosine, sine, slope = np.zeros((3, *squared.shape))
        for share, fresnel in zip(shares, fresnels, strict=True):
            chi = np.pi * fresnel * squared.astype(float)
            sharp = share * np.exp(-((chi / _LAST_FRINGE) ** 4))
            cosine, sine = cosine + sharp * np.cos(2 * chi), sine + sharp * np.sin(2 * chi)
            slope += share * abs(chi) / (1 + abs(chi))
        grain = _GRAIN * (slope + 1 / max(lights.shape[1:]))
        absorption, phase, both = (1 + cosine) / 2, (1 - cosine) / 2 + grain, sine / 2
        absorption, phase, both = absorption + alike, phase + alike / ratio**2, both - alike / ratio
        gains = np.stack([phase, -both, absorption]) / (absorption * phase - both**2)
        self._kernels, self._weights = kernels, kernels.xp.asarray(lights**-0.5)
        self._gains = kernels.xp.asarray(gains.astype(np.float32))

    def __call__(self, gradient: Any) -> Any:
        xp, fft, (aa, ap, pp) = self._kernels.xp, self._kernels.fft, self._gains
        out = xp.empty_like(gradient)
        for g, weight, each in zip(gradient, self._weights, out, strict=True):
            a, p = fft.dctn(xp.stack([g.real, g.imag]) * weight, axes=(1, 2), norm="ortho")
            steps = fft.idctn(xp.stack([aa * a + ap * p, ap * a + pp * p]), axes=(1, 2), norm="ortho")
            each.real, each.imag = steps * weight
        return out


@dataclass(frozen=True, eq=False)
class ImageForEachView:
    """The map from `logarithm`, (views, rows, columns), to the model's `object`. scale preconditions it."""

    model: Model
    scale: Callable[[Any], Any]

    def dot(self, u: Blocks, v: Blocks) -> float:
        return self.model.dot(u, v)

    def combine(self, a: float, u: Blocks, b: float, v: Blocks) -> Blocks:
        return self.model.combine(a, u, b, v)

    def at(self, point: Blocks) -> "_AtLogarithm":
        return _AtLogarithm(point, self.scale)


class _AtLogarithm:
    def __init__(self, point: Blocks, scale: Callable[[Any], Any]) -> None:
        self._point, self._scale, logarithm = point, scale, point["logarithm"]
        xp = namespace(logarithm)
        self._tiles, phase = xp.empty_like(logarithm), logarithm.imag.copy()
        with np.errstate(over="ignore", invalid="ignore"):  # The solver's guard turns such a step down.
            amplitude = xp.exp(logarithm.real.copy())
            self._tiles.real, self._tiles.imag = amplitude * xp.cos(phase), amplitude * xp.sin(phase)
        self.image = _others(point) | {"object": _mosaic(self._tiles)}

    def tangent(self, u: Blocks) -> Blocks:
        return _others(u) | {"object": _mosaic(self._tiles * u["logarithm"])}

    def adjoint(self, g: Blocks) -> Blocks:
        return _others(g) | {"logarithm": self._tiles.conj() * g["object"].reshape(self._tiles.shape)}

    def second_order_term(self, du: Blocks, g: Blocks) -> Blocks:
        return {"logarithm": (du["object"].conj() * g["object"]).reshape(self._tiles.shape)}

    def precondition(self, gradient: Blocks, inner: Expansion) -> Blocks:
        return inner.precondition(_others(gradient)) | {"logarithm": self._scale(gradient["logarithm"])}

    def point_of(self, image: Blocks) -> Blocks:
        return self._point | _others(image)


def _others(vector: Blocks) -> Blocks:
    return {name: block for name, block in vector.items() if name not in ("logarithm", "object")}


def _mosaic(tiles: Any) -> Any:
    return tiles.reshape(-1, tiles.shape[-1])
