"""What Tike's model has and ours lacks: weights for each mode, and a price on unmeasured light."""

from typing import Any

import numpy as np

from bh_solvers import Stage, Unknown

Blocks = dict[str, Any]
_EIGENPROBE_STEP = 1.5  # against the object's, as for the probe


class VaryingModes(Stage):
    """Mode m of frame k is w[k, 0, m] · probe[m] + Σ w[k, 1 + n, m] · eigenprobe[n, m].

    Only the first `varying` modes have eigenprobes, `count` of them each.
    eigenprobes: (count · varying, h, w). weights: a column for each mode, then one for each eigenprobe.
    """

    place = "beam"
    curved = True

    def __init__(self, modes: int, count: int, varying: int) -> None:
        self._modes, self._mode_of = modes, [*range(modes), *list(range(varying)) * count]
        self.unknowns = (Unknown("weights", "per_frame"), *[Unknown("eigenprobes")] * bool(count * varying))

    def around(self, point: Blocks, kernels: Any) -> Blocks:
        return point | {"weights": kernels.xp.asarray(point["weights"].astype(point["probe"].real.dtype))}

    def forward(self, chunk: Any, at: Blocks, wave: Any) -> Any:
        return self._mix(at["weights"][chunk.frames], wave, at)

    def tangent(self, chunk: Any, at: Blocks, wave: Any, d_wave: Any, u: Blocks) -> Any:
        change = self._mix(at["weights"][chunk.frames], d_wave, u)
        if u["weights"] is not None:
            change += self._mix(u["weights"][chunk.frames].astype(wave.real.dtype), wave, at)
        return change

    def adjoint(self, chunk: Any, at: Blocks, wave: Any, g: Any) -> Any:
        out, weights, g_weights = chunk.zeros(wave), at["weights"][chunk.frames], chunk.gradient("weights")
        g_images = [*out[0], *(chunk.gradient("eigenprobes") if "eigenprobes" in at else ())]
        for column, (mode, image) in enumerate(zip(self._mode_of, _images(wave[0], at), strict=True)):
            g_images[column] += (weights[:, column, None, None] * g[:, mode]).sum(0)
            if g_weights is not None:
                g_weights[:, column] += (image.conj() * g[:, mode]).real.sum((1, 2), dtype=np.float64)
        return out

    def second_order_term(self, chunk: Any, at: Blocks, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        """The stage is bilinear in the weights and the images."""
        weights = 0 * at["weights"] if u["weights"] is None else u["weights"].astype(wave.real.dtype)
        return self.adjoint(chunk, u | {"weights": weights}, d_wave, g)

    def scalings(self, lighting: Any) -> dict[str, Any]:
        """A frame has one flux, so the factors of all its modes take the same step."""
        kernels, modes, transmission = lighting.algebra.kernels, self._modes, lighting.mean_transmission
        images = _images(lighting.point["probe"], lighting.point)
        norms = kernels.to_host(kernels.xp.stack([(abs(x) ** 2).sum() for x in images]) * transmission)
        total = float(norms[:modes].sum())

        def weights(g: np.ndarray) -> np.ndarray:
            step = g / (norms + 1e-6 * total)
            step[:, :modes] = g[:, :modes].sum(1, keepdims=True) / total
            return step

        return {"weights": weights, "eigenprobes": _EIGENPROBE_STEP / (lighting.frames * transmission)}

    def _mix(self, weights: Any, wave: Any, images: Blocks) -> Any:
        probes = weights[:, : self._modes, None, None] * wave
        for column, eigenprobe in enumerate(images.get("eigenprobes", ()), self._modes):
            probes[:, self._mode_of[column]] += weights[:, column, None, None] * eigenprobe
        return probes


def _images(probe: Any, point: Blocks) -> list[Any]:
    return [*probe, *point.get("eigenprobes", ())]


class Dimming(Stage):
    """The wave times a real factor for each pixel. Against no counts, a photon then costs factor²."""

    place = "detector"
    linear = True

    def __init__(self, factors: Any) -> None:
        self._factors = factors

    def forward(self, chunk: Any, at: Any, wave: Any) -> Any:
        return wave * self._factors

    def adjoint(self, chunk: Any, at: Any, wave: Any, g: Any) -> Any:
        return g * self._factors
