"""The flat as one more frame, which has no object."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_FIRST_WEIGHT = 160.0  # frames; more holds the probe no better, and makes the steps stiff
_FALL = 0.85  # per iteration, so that the weight lasts for the twenty or so that a thick sample needs
_TRUST = 3.0  # times a frame's residual over the flat's noise; more weight would imprint that noise
# Times a frame's residual. At the frames' own weight, a wrong flat leaves as much as they do.
_AGREES, _DISAGREES = 0.25, 4.0


@dataclass(frozen=True, eq=False)
class Flat:
    """amplitudes: (rows, columns) √counts at the frames' exposure, on the device; negative where bad.
    noise: the squared residual that its noise alone leaves.
    noise_weight: a frame's noise over that, as variances.
    lasting: the weight that it may keep while it fits far better than the frames.
    """

    amplitudes: Any
    noise: float
    noise_weight: float
    lasting: float = 0.0

    def weight(self, before: float | None, frame_residual: float, own_residual: float) -> float:
        """In frames, after the weight `before`. It is large while the frames are fitted far worse than their
        noise, and falls to what the flat's photons deserve. Then a flat that disagrees is let go.

        A thick sample's frames stay above their noise, and only the flat keeps that from bending the phase.
        """
        most = _FIRST_WEIGHT if before is None else _FALL * before
        ratio = frame_residual / (self.noise + 1e-30)
        weight = min(most, _TRUST * ratio)
        if before and own_residual < _AGREES * frame_residual:
            weight = max(weight, min(before, _TRUST / 2 * ratio, self.lasting))
        if weight > self.noise_weight:
            return weight
        return self.noise_weight if self.noise_weight * own_residual < _DISAGREES * frame_residual else 0.0


def without_edge(amplitudes: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    """At the flat's edge the probe must be free to make up for light from beside the modelled window."""
    rims = np.subtract(window, amplitudes.shape) // 2
    edge = int(min(rims.min() // 4, min(amplitudes.shape) // 16))
    return np.pad(amplitudes[edge:, edge:][: -edge or None, : -edge or None], edge, constant_values=-1)


class FlatExpansion:
    """Σ (|z| − d)² around the probe's wave z in the detector's plane, with Gauss and Newton's Hessian."""

    def __init__(self, amplitudes: Any, wave: Any) -> None:
        rims = np.subtract(wave.shape, amplitudes.shape) // 2
        self._crop = tuple(slice(r, r + n) for r, n in zip(rims.tolist(), amplitudes.shape, strict=True))
        seen, good = wave[self._crop], amplitudes >= 0
        modulus = (seen.real**2 + seen.imag**2) ** 0.5
        self._phase = seen * (good / (modulus + np.float32(1e-20)))
        self.residual = (modulus - amplitudes) * good

    def tangent(self, u: Any) -> Any:
        """The change of the residual."""
        return (self._phase.conj() * u[self._crop]).real

    def add_adjoint(self, factor: float, residual: Any, out: Any) -> None:
        out[self._crop] += self._phase * (residual * np.float32(factor))
