"""The detector's fixed gains: a factor for each pixel, which acts after its blur.

A fit without them puts their pattern into the probe. But the beam's pattern is refracted by the sample and
the gains' is not, so the slow phase then comes out too weak.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bh_solvers.kernels.counts import product_adjoint, product_tangent
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import Effect, Panel
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.stages.blur import gaussians
from bh_solvers.model.sweep import Chunk

_NAME = "pixel_gains"
_FINEST_BEAM = 1.5  # pixels. No frame tells broader gains from the beam, so those are left to the probe.
_USUAL = 0.03  # A pixel that has too little light to tell so much takes shorter steps.


def stages_for(experiment: Any) -> list[Stage]:
    return [Gains()] * experiment.settings.fit_gains


def _panels(datasets: Mapping[str, np.ndarray]) -> list[Panel]:
    return [Panel("Gains", datasets[_NAME], "detector")] if _NAME in datasets else []


EFFECTS = [
    Effect(
        name="gains",
        fault="the pixels differ in their gains",
        described="a gain for each detector pixel",
        options={"fit_gains": True},
        cost=1.15,
        excludes={"far field": "--fit-gains is for the near field, where a flat shows them"},
        changes_probe=True,
        comes_with=["blur"],
        panels=_panels,
    )
]


class Gains(Stage):
    """pixel_gains: (rows, columns), about one."""

    place, curved, keeps_pattern = "gain", True, True
    unknowns = (Unknown(_NAME, "detector"),)

    def forward(self, chunk: Chunk, at: Blocks, wave: Any) -> Any:
        return chunk.kernels.xp.multiply(wave, at[_NAME], out=chunk.output(wave.shape[1:], wave.dtype))

    def tangent(self, chunk: Chunk, at: Blocks, wave: Any, d_wave: Any, u: Blocks) -> Any:
        return product_tangent(wave, at[_NAME], d_wave, u[_NAME], chunk.output(wave.shape[1:], wave.dtype))

    def adjoint(self, chunk: Chunk, at: Blocks, wave: Any, g: Any) -> Any:
        return product_adjoint(wave, at[_NAME], g, chunk.gradient(_NAME), chunk.output(g.shape[1:], g.dtype))

    def second_order_term(self, chunk: Chunk, at: Blocks, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        return self.adjoint(chunk, u, d_wave, g)

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        return {_NAME: point.get(_NAME, np.ones(mean_counts.shape, np.float32))}

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        mean, blurred = lighting.mean_counts, gaussians([_FINEST_BEAM] * 2)
        if mean is None:
            return {_NAME: 1.0}
        root = (lighting.frames / 4 * mean + lighting.residual / mean.size / _USUAL**2 + 1e-30) ** -0.5
        return {_NAME: lambda gradient: root * (root * gradient - blurred(root * gradient))}

    def findings(self, datasets: Mapping[str, np.ndarray]) -> list[str]:
        return [f"The pixels' gains differ by {datasets[_NAME].std():.1%} (rms) from their surroundings'."]

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(window[0] * window[1] // 2, 2)
