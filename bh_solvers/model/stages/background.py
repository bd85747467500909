"""An incoherent background on the detector, the same in every frame."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import Effect, Mark, Panel
from bh_solvers.model.noise import Light
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.stages.probe import PUBLISHED_SCALE
from bh_solvers.model.sweep import Chunk

_NAME = "background_amplitude"
_FIRST_SHARE = 0.01  # of a pixel's counts plus the median pixel's
_FLOOR = 0.1  # the curvature that it has in any case, over that of a full share of the light


def stages_for(experiment: Any) -> list[Stage]:
    return [Background()] if experiment.settings.fit_background else []


def _panels(datasets: Mapping[str, np.ndarray]) -> list[Panel]:
    image = datasets.get("background")
    return [] if image is None else [Panel("Background, counts", image, "detector")]


EFFECTS = [
    Effect(
        name="background",
        fault="there is an incoherent background",
        described="an incoherent background",
        options={"fit_background": True},
        cost=1.1,
        mark=Mark(lambda residual: residual.correlation(residual.slope), 0.15),
        guess=lambda far_field, variance: 0.0 if far_field else 0.1,
        panels=_panels,
    )
]


class Background(Stage):
    """The unknown is its amplitude, whose square cannot be negative. It joins the waves as a real mode."""

    place, keeps_pattern = "incoherent", True
    unknowns = (Unknown(_NAME, "detector", former_name="stray"),)

    def forward(self, chunk: Chunk, at: Blocks, wave: Any) -> Light:
        return Light(wave, at[_NAME])

    def tangent(self, chunk: Chunk, at: Blocks, wave: Any, d_wave: Any, u: Blocks) -> Light:
        return Light(d_wave, u[_NAME])

    def adjoint(self, chunk: Chunk, at: Blocks, wave: Any, g: Light) -> Any:
        if g.real_mode is not (gradient := chunk.gradient(_NAME)):
            gradient += g.real_mode
        return g.waves

    def gradient_buffer(self, chunk: Chunk) -> Any:
        return chunk.gradient(_NAME)

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        floor = float(np.median(mean_counts)) + 0.01 * float(mean_counts.mean())
        return {_NAME: point.get(_NAME, np.sqrt(_FIRST_SHARE * (mean_counts + floor)))}

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        counts, mean = lighting.point[_NAME] ** 2, lighting.mean_counts
        share = 1.0 if mean is None else counts / (counts + mean + 1e-30)
        return {_NAME: 1 / (lighting.frames * (share + _FLOOR))}

    def published_scalings(self, lighting: Lighting, mean_intensity: float) -> dict[str, Any]:
        return {_NAME: PUBLISHED_SCALE}

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        return {"background": point[_NAME] ** 2}

    def from_results(self, datasets: Mapping[str, np.ndarray]) -> Blocks:
        return {_NAME: np.sqrt(datasets["background"], dtype=np.float32)} if "background" in datasets else {}

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(window[0] * window[1] // 2)
