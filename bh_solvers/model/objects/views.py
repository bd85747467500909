"""The preconditioner for the logarithms of a holotomography's angles, when each has an object of its own."""

from typing import Any

import numpy as np

_GRAIN = 0.2  # how much of the phase a structured beam shows where a plane wave shows none
_LAST_FRINGE = 3.0  # χ, beyond which such a beam has filled in the zeros of the contrast


def squared_frequencies(shape: tuple[int, ...]) -> np.ndarray:
    """Of a cosine transform, in cycles per pixel."""
    down, across = (np.arange(n, dtype=np.float32) / (2 * n) for n in shape)
    return down[:, None] ** 2 + across**2


class TransferFilter:
    """The inverse of how the planes see absorption and phase at each frequency, evened out for the light.

    fresnels: in the object's pixels. lights: (views, columns, rows), as the logarithms lie.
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
        self._kernels, self._weights = kernels, kernels.xp.asarray(lights[:, :, None] ** -0.5)
        self._gains = kernels.xp.asarray(gains.astype(np.float32))

    def __call__(self, gradient: Any) -> Any:
        xp, fft, (aa, ap, pp) = self._kernels.xp, self._kernels.fft, self._gains
        out = xp.empty_like(gradient)
        for g, weight, each in zip(gradient, self._weights, out, strict=True):
            a, p = fft.dctn(g * weight, axes=(0, 2), norm="ortho").transpose(1, 0, 2)
            steps = xp.stack([aa * a + ap * p, ap * a + pp * p], 1)
            xp.multiply(fft.idctn(steps, axes=(0, 2), norm="ortho"), weight, out=each)
        return out
