"""A thin sample: the wave times the object, shifted to each frame's position."""

import math
from typing import Any

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.model.exit_waves import ExitWaves, exit_waves_at
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.sweep import Chunk
from bh_solvers.operators import Shifter, SincShifter

_LIGHT_FLOOR = 0.1  # of the typical illumination; a smaller one amplifies the barely lit rim
_BOOST = 2.0, 4.0
_STIFFNESS_FLOOR = 0.3  # of the mean over the positions


class Sample(Stage):
    """object: (H, W) complex transmission. positions: (row, column) on it of each frame's first wave pixel.

    exact: whether the exact Hessian will be asked for, which takes more work space.
    """

    place, name = "sample", "object"
    unknowns: tuple[Unknown, ...] = (Unknown("object"), Unknown("positions", "per_frame", stiffness=True))
    curved, position_step = True, 1.0

    def __init__(self, shifter: Shifter, *, exact: bool = False) -> None:
        self.shifter, self._fused = shifter, type(shifter) is SincShifter and not exact

    def around(self, point: Blocks, kernels: Any) -> ExitWaves:
        return exit_waves_at(kernels, self.shifter, point[self.name], point["positions"])

    def forward(self, chunk: Chunk, at: ExitWaves, wave: Any) -> Any:
        out = chunk.output(wave.shape[1:], wave.dtype)
        at.forward(chunk.frames, wave, out)
        return out

    def tangent(self, chunk: Chunk, at: ExitWaves, wave: Any, d_wave: Any, u: Blocks) -> Any:
        out = chunk.output(wave.shape[1:], wave.dtype)
        at.tangent(chunk.frames, wave, u[self.name], d_wave, u["positions"], out)
        return out

    def adjoint(self, chunk: Chunk, at: ExitWaves, wave: Any, g: Any) -> Any:
        out = chunk.zeros(wave)
        at.adjoint(chunk.frames, wave, g, chunk.gradient(self.name), out, chunk.gradient("positions"))
        return out

    def second_order_term(
        self, chunk: Chunk, at: ExitWaves, wave: Any, d_wave: Any, u: Blocks, g: Any
    ) -> Any:
        out, direction = chunk.zeros(wave), (u[self.name], d_wave, u["positions"])
        gradients = chunk.gradient(self.name), out, chunk.gradient("positions")
        at.adjoint_tangent(chunk.frames, wave, *direction, g, *gradients)
        return out

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        """Evens out the illumination, amplifies slow phase and scales each position by its own stiffness."""
        found: dict[str, Any] = {}
        if "object" in lighting.scaled:
            scale = 1 / (lighting.light + _LIGHT_FLOOR * lighting.typical_light)
            weight = (scale / (lighting.transmission + 0.1 * lighting.mean_transmission)) ** 0.5
            found["object"] = lighting.boosting(lighting.point["object"], [(scale, weight)], _BOOST)
        if (stiffness := lighting.stiffness.get("positions")) is not None:
            mean = lighting.over_frames(stiffness) / (2 * lighting.frames)
            # The residual keeps a step under about a pixel while the object has no contrast yet.
            floor = _STIFFNESS_FLOOR * mean + lighting.residual + 1e-30
            found["positions"] = self.position_step / (stiffness + floor)
        return found

    def published_scalings(self, lighting: Lighting, mean_intensity: float) -> dict[str, Any]:
        """ρ = 1 and 0.1, which presume frames normalised to a mean of one."""
        return {"object": 1 / mean_intensity, "positions": 0.1**2 / mean_intensity}

    def from_results(self, datasets: Any) -> Blocks:
        return {"object": datasets["object"].astype(np.complex64), "positions": datasets["positions"]}

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(math.prod(object_shape), 2 if self._fused else 9)
