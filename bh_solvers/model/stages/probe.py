"""The source of the model's waves: the probe's incoherent modes, which all frames share."""

from typing import Any

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.sweep import Chunk

_WEIGHT = 1.5  # of the probe's step against the object's
BOOST = 0.8, 1.2
MODE_FLOOR = 0.2  # the curvature that a weak mode has in any case, over that of a full share of the light
PUBLISHED_SCALE = 2**2
"""The paper's ρ²."""


class Probe(Stage):
    """probe: (modes, h, w) complex, in √counts."""

    place = "probe"
    unknowns: tuple[Unknown, ...] = (Unknown("probe"),)

    def forward(self, chunk: Chunk, at: Blocks, wave: None) -> Any:
        return at["probe"][None]

    def tangent(self, chunk: Chunk, at: Blocks, wave: None, d_wave: None, u: Blocks) -> Any:
        return u["probe"][None]

    def adjoint(self, chunk: Chunk, at: Blocks, wave: None, g: Any) -> None:
        if g is not self.gradient_buffer(chunk):
            chunk.gradient("probe")[...] += g.sum(0)

    def gradient_buffer(self, chunk: Chunk) -> Any:
        return chunk.gradient_as_wave("probe")

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        maps = mode_maps(lighting, lighting.mode_powers, probe_scale(lighting))
        return {"probe": lighting.boosting(lighting.point["probe"], maps, BOOST)}

    def published_scalings(self, lighting: Lighting, mean_intensity: float) -> dict[str, Any]:
        return {"probe": PUBLISHED_SCALE}

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        return {"probe": orthogonal_modes(point["probe"].copy())}

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        """The plan counts the modes itself."""
        return Footprint()


def mode_maps(lighting: Lighting, powers: list[Any], step: Any) -> list[tuple[Any, Any]]:
    """For `Lighting.boosting`, from the coarse intensity of each of one probe's modes."""
    xp, power, maps = lighting.algebra.kernels.xp, sum(powers[1:], powers[0]), []
    for own in powers:
        scale = xp.ones_like(power) * step
        if lighting.fresnel is not None and len(powers) > 1:
            # Near-field modes overlap on the detector as on the sample, and each is seen by its share.
            dark = 0.1 * power.mean()
            scale *= (1 + MODE_FLOOR) / ((own + dark) / (power + dark) + MODE_FLOOR)
        brightness = (own * own).sum() / (own.sum() + 1e-30) + 1e-4 * power.mean()
        maps.append((scale, xp.sqrt(scale / brightness)))
    return maps


def probe_scale(lighting: Lighting) -> Any:
    """For an image that every frame sees through the object."""
    return _WEIGHT / (lighting.frames * lighting.mean_transmission)


def orthogonal_modes(probe: np.ndarray) -> np.ndarray:
    """The unitary mix of the modes that makes them orthogonal, the strongest first."""
    if len(probe) <= 1:
        return probe
    flat = probe.reshape(len(probe), -1).astype(np.complex128)
    mix = np.linalg.eigh(flat @ flat.conj().T)[1][:, ::-1]
    mix *= np.exp(-1j * np.angle(np.diagonal(mix)))
    return (mix.conj().T @ flat).reshape(probe.shape).astype(probe.dtype)


def variations(mode: np.ndarray, count: int) -> np.ndarray:
    """Images of the norm of `mode` and orthogonal to it: the first terms of how it moves and tilts."""
    power = np.abs(mode) ** 2 / np.vdot(mode, mode).real
    axes = [np.arange(n).reshape(shape) for n, shape in zip(mode.shape, ((-1, 1), (1, -1)), strict=True)]
    y, x = (a - (a * power).sum() for a in axes)
    found = [mode.astype(complex)]
    for degree in range(1, count + 1):
        for down in range(degree + 1):
            if len(found) <= count:
                image = mode * y**down * x ** (degree - down)
                image -= sum(np.vdot(f, image) / np.vdot(f, f) * f for f in found)
                found.append(image * np.linalg.norm(mode) / max(np.linalg.norm(image), 1e-30))
    return np.array(found[1:], np.complex64).reshape(count, *mode.shape)
