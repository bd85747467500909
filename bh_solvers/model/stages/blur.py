"""The detector's point spread: a Gaussian blur of the intensity, with a fitted width along each axis."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bh_solvers.analysis.residual import Residual
from bh_solvers.kernels.filtering import filtered
from bh_solvers.kernels.plain import TINY
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import Effect, Mark
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.sweep import Chunk

_NAME = "blur_width"
_FIRST_WIDTH = 0.5  # pixels: a tenth of the light goes to each neighbour, which the fit can feel
_NARROWEST = 0.1  # It leaves 10⁻²² of the light to a neighbour.
_NO_BLUR = 0.3  # Under 0.4% goes to a neighbour.
_TAIL = 5.0  # widths; the taps beyond hold 10⁻⁶ of the light


def stages_for(experiment: Any) -> list[Stage]:
    return [Blur(experiment.scan.far_field)] if experiment.settings.fit_blur else []


def _mark(residual: Residual) -> float:
    if residual.far_field:  # There partial coherence looks the same, and is the commoner.
        return residual.spread / 2
    return 0.0 if residual.is_too_rough else residual.spread


EFFECTS = [
    Effect(
        name="blur",
        fault="the detector blurs the frames",
        options={"fit_blur": True},
        cost=1.5,
        by_default=["near field"],
        in_flats=lambda survey: survey.shares_noise,  # A scintillator spreads each photon's light.
        mark=Mark(_mark, 0.09),
    )
]


class Gaussians:
    """A sampled Gaussian of sum one for each axis, and their derivatives by the widths."""

    def __init__(self, widths: Any, *, wrap: bool) -> None:
        self._wrap, self._taps = wrap, []
        for signed in widths:
            width = np.copysign(max(abs(signed), _NARROWEST), signed)
            reach = min(int(_TAIL * abs(width)) + 1, 64)
            squares = np.arange(-reach, reach + 1) ** 2
            taps = np.exp(-squares / (2 * width**2))
            taps /= taps.sum()
            centred = squares - taps @ squares
            slope = taps * centred / width**3
            bend = taps * (centred**2 - taps @ centred**2) / width**6 - 3 * slope / width
            self._taps.append(np.array([taps, slope, bend]))

    def along(self, axis: int, images: Any, weights: Any = (1,)) -> Any:
        """With the sum of the derivatives of order 0, 1, … times these weights."""
        return filtered(images, np.dot(weights, self._taps[axis][: len(weights)]), axis, wrap=self._wrap)

    def __call__(self, images: Any, down: Any = (1,), across: Any = (1,)) -> Any:
        return self.along(1, self.along(0, images, down), across)

    def changed(self, images: Any, d_images: Any, step: Any) -> Any:
        """The derivative of the blurred images along d_images and a step of the widths."""
        if step is None:
            return self(d_images)
        rows = self.along(0, d_images)
        rows += self.along(0, images, (0, step[0]))
        found = self.along(1, rows)
        found += self(images, across=(0, step[1]))
        return found


class Blur(Stage):
    """blur_width: (2,), σ in pixels down and across.

    A far-field frame has its zero frequency in the corners, so there the blur wraps round.
    """

    place, curved, keeps_pattern = "spread", True, True
    unknowns = (Unknown(_NAME, "numbers", stiffness=True),)

    def __init__(self, far_field: bool) -> None:
        self._wrap = far_field

    def around(self, point: Blocks, kernels: Any) -> Gaussians:
        return Gaussians(point[_NAME], wrap=self._wrap)

    def forward(self, chunk: Chunk, at: Gaussians, wave: Any) -> Any:
        return at(wave)

    def tangent(self, chunk: Chunk, at: Gaussians, wave: Any, d_wave: Any, u: Blocks) -> Any:
        return at.changed(wave, d_wave, u[_NAME])

    def adjoint(self, chunk: Chunk, at: Gaussians, wave: Any, g: Any) -> Any:
        if (sums := chunk.gradient(_NAME)) is not None:
            rows, dot = at.along(0, wave), chunk.kernels.dot
            weight = 0.25 / (at.along(1, rows) + TINY)  # from counts to amplitudes
            for axis, slope in enumerate((at(wave, down=(0, 1)), at.along(1, rows, (0, 1)))):
                sums[0, axis] += dot(slope, g)
                sums[0, 2 + axis] += dot(slope, slope * weight)
        return at(g)

    def second_order_term(
        self, chunk: Chunk, at: Gaussians, wave: Any, d_wave: Any, u: Blocks, g: Any
    ) -> Any:
        down, across = step = (0, 0) if u[_NAME] is None else u[_NAME]
        if (sums := chunk.gradient(_NAME)) is not None:
            mixed = at(wave, (0, 1), (0, 1))
            for axis, name in enumerate(("down", "across")):
                bend = at(wave, **{name: (0, 0, step[axis])}) + float((across, down)[axis]) * mixed
                sums[0, axis] += chunk.kernels.dot(at(d_wave, **{name: (0, 1)}) + bend, g)
        return at.changed(g, 0 * g, step)

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        return {_NAME: point.get(_NAME, np.full(2, _FIRST_WIDTH))}

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        # The residual keeps a step under about a pixel where the width has next to no effect.
        return {_NAME: 1 / (lighting.stiffness[_NAME] + lighting.frames * lighting.residual + 1e-30)}

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        return {_NAME: abs(point[_NAME])}

    def findings(self, datasets: Mapping[str, np.ndarray]) -> list[str]:
        down, across = abs(datasets[_NAME])
        if max(down, across) < _NO_BLUR:
            return [f"The detector shows no blur: σ is under {_NO_BLUR} pixels."]
        return [f"The detector's blur has a σ of {down:.2f} rows and {across:.2f} columns."]

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(work_waves=3)
