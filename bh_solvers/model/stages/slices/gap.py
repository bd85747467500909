"""From one slice of a thick sample to the next."""

import math
from typing import Any

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.sweep import Chunk

SPACING = "slice_fresnel"
"""The block of a spacing that is fitted, as λ z / pixel²."""
_SOFTNESS = 30  # Probe and slices make up for most of a change in the spacing. 10 to 150 do about as well.


def exponent(shape: tuple[int, ...], direction: tuple[int, int] = (0, 0)) -> np.ndarray:
    """a = −iπ f², with f counted from the beam's `direction`, in pixels of the spectrum."""
    down, across = (np.roll(np.fft.fftfreq(n), k) for n, k in zip(shape[-2:], direction, strict=True))
    return -1j * np.pi * (down[:, None] ** 2 + across**2)


class Gap(Stage):
    """Fresnel propagation, F⁻¹ exp(z a) F, periodic on the probe's grid.

    fresnel: z = λ · spacing / pixel², or None to fit it. It is then the block's absolute value, so that the
        slices keep their order.
    """

    def __init__(
        self, fresnel: float | None, window: tuple[int, ...], direction: tuple[int, int] = (0, 0)
    ) -> None:
        self.exponent = exponent(window, direction)
        self._fresnel, self.linear, self.curved = fresnel, fresnel is not None, fresnel is None
        self.unknowns = (Unknown(SPACING, "numbers", stiffness=True),) * self.curved

    def around(self, point: Blocks, kernels: Any) -> list[Any]:
        """The transfer function and its first two derivatives."""
        z, probe = float(point[SPACING][0]) if self._fresnel is None else self._fresnel, point["probe"]
        factor, slope = np.exp(abs(z) * self.exponent), math.copysign(1, z) * self.exponent
        orders = range(3 if self.curved else 1)
        return [kernels.xp.asarray((factor * slope**n).astype(probe.dtype)) for n in orders]

    def forward(self, chunk: Chunk, at: list[Any], wave: Any) -> Any:
        return _wave_of(chunk, _filtered(chunk, 0, wave, at[0]))

    def tangent(self, chunk: Chunk, at: list[Any], wave: Any, d_wave: Any, u: Blocks) -> Any:
        spectrum = _filtered(chunk, 0, d_wave, at[0])
        if u.get(SPACING) is not None and self.curved:
            spectrum += _filtered(chunk, 1, wave, float(u[SPACING][0]) * at[1])
        return _wave_of(chunk, spectrum)

    def adjoint(self, chunk: Chunk, at: list[Any], wave: Any, g: Any) -> Any:
        spectrum = _filtered(chunk, 0, g, None)
        if self.curved and (sums := chunk.gradient(SPACING)) is not None:
            slope = _filtered(chunk, 1, wave, at[1])
            sums[:, 0] += _per_frame(chunk, slope, spectrum)
            sums[:, 1] += _per_frame(chunk, slope, slope)
        spectrum *= at[0].conj()
        return _wave_of(chunk, spectrum)

    def second_order_term(
        self, chunk: Chunk, at: list[Any], wave: Any, d_wave: Any, u: Blocks, g: Any
    ) -> Any:
        spectrum, dz = _filtered(chunk, 0, g, None), 0.0 if u[SPACING] is None else float(u[SPACING][0])
        if (sums := chunk.gradient(SPACING)) is not None:
            sums[:, 0] += _per_frame(chunk, _filtered(chunk, 1, d_wave, at[1]), spectrum)
            sums[:, 0] += _per_frame(chunk, _filtered(chunk, 1, wave, dz * at[2]), spectrum)
        spectrum *= dz * at[1].conj()
        return _wave_of(chunk, spectrum)

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        return {SPACING: point.get(SPACING, np.ones(1))} if self.curved else {}

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        stiffness = lighting.stiffness.get(SPACING)
        return {} if stiffness is None else {SPACING: _SOFTNESS / (stiffness + 1e-30)}

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(work_waves=4)


def _filtered(chunk: Chunk, room: int, wave: Any, factor: Any) -> Any:
    """The spectrum times the factor, in one of two work spaces that all gaps share."""
    spectrum = chunk.work(("spectrum", room), wave.shape[1:], wave.dtype)
    chunk.kernels.fourier(wave, False, spectrum)
    if factor is not None:
        spectrum *= factor
    return spectrum


def _wave_of(chunk: Chunk, spectrum: Any) -> Any:
    out = chunk.output(spectrum.shape[1:], spectrum.dtype)
    chunk.kernels.fourier(spectrum, True, out)
    return out


def _per_frame(chunk: Chunk, u: Any, v: Any) -> Any:
    u, v = (x.view(x.real.dtype).reshape(len(x), -1, 2 * x.shape[-1]) for x in (u, v))
    return chunk.kernels.xp.einsum("kyx,kyx->ky", u, v).sum(1, dtype="float64")
