"""The detector's point spread: a Gaussian blur of the intensity, with a fitted width along each axis."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bh_solvers.analysis.residual import Residual
from bh_solvers.kernels.filtering import Edge, Filters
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
    return [Blur(experiment.scan.far_field, max(experiment.own.planes, 1))] * experiment.settings.fit_blur


def _mark(residual: Residual) -> float:
    if residual.far_field:  # There partial coherence looks the same, and is the commoner.
        return residual.spread / 2
    return 0.0 if residual.is_too_rough else residual.spread


def _start(setup: Any, point: Blocks, earlier: Any, trials: Any) -> tuple[Blocks, list[str]]:
    """A spread of σ gives neighbouring pixels' noise a correlation of exp(−1 / 4σ²)."""
    survey = setup.flat_survey if _NAME in setup.unknowns and _NAME not in point else None
    if not (survey and survey.shares_noise):
        return point, []
    return point | {_NAME: np.maximum((-4 * np.log(survey.neighbours)) ** -0.5, _FIRST_WIDTH)}, []


def _unseen(datasets: Mapping[str, np.ndarray], zoom: float) -> dict[str, float]:
    """A pixel's own width adds up to 1/12 to σ², depending on how fine the frames' detail is."""
    width = float(abs(datasets[_NAME]).mean())
    return {_NAME: ((width**2 + 1 / 12) ** 0.5 - width) / 2}


EFFECTS = [
    Effect(
        name="blur",
        fault="the detector blurs the frames",
        described="a Gaussian blur on the detector",
        options={"fit_blur": True},
        cost=1.5,
        by_default=["near field"],
        in_flats=lambda survey: survey.shares_noise,  # A scintillator spreads each photon's light.
        mark=Mark(_mark, 0.09),
        start=_start,
        unseen=_unseen,
    )
]


def gaussians(widths: Any, edge: Edge = "mirror") -> Filters:
    """For each pair of widths, down and across: sampled Gaussians of sum one, and two derivatives."""
    signed = np.reshape(widths, (-1, 2, 1))
    width = np.copysign(np.maximum(abs(signed), _NARROWEST), signed)
    reach = np.fmin(np.floor(_TAIL * abs(width)) + 1, 64)
    squares = np.arange(-reach.max(), reach.max() + 1) ** 2
    taps = np.exp(-squares / (2 * width**2)) * (squares <= reach**2)
    taps /= taps.sum(2, keepdims=True)
    centred = squares - (taps * squares).sum(2, keepdims=True)
    slope = taps * centred / width**3
    bend = taps * (centred**2 - (taps * centred**2).sum(2, keepdims=True)) / width**6 - 3 * slope / width
    return Filters.centred(np.stack([taps, slope, bend], 2), edge)


class Blur(Stage):
    """blur_width: (planes × 2,), σ in pixels down and across. The source's part differs between planes.

    A far-field frame has its zero frequency in the corners, so there the blur wraps round.
    """

    place, curved, keeps_pattern = "spread", True, True
    unknowns = (Unknown(_NAME, "numbers", stiffness=True),)

    def __init__(self, far_field: bool, planes: int) -> None:
        self._edge: Edge = "wrap" if far_field else "mirror"
        self._planes = planes

    def around(self, point: Blocks, kernels: Any) -> Filters:
        return gaussians(point[_NAME], self._edge)

    def forward(self, chunk: Chunk, at: Filters, wave: Any) -> Any:
        return at.apply(chunk.frames, wave, chunk.output(wave.shape[1:], wave.dtype))

    def tangent(self, chunk: Chunk, at: Filters, wave: Any, d_wave: Any, u: Blocks) -> Any:
        return at.tangent(chunk.frames, wave, d_wave, _steps(u), chunk.output(wave.shape[1:], wave.dtype))

    def adjoint(self, chunk: Chunk, at: Filters, wave: Any, g: Any) -> Any:
        if (sums := self._sums(chunk)) is not None:
            at.add_slopes(chunk.frames, wave, g, sums, of_roots=True)
        return self.forward(chunk, at, g)

    def second_order_term(self, chunk: Chunk, at: Filters, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        out = chunk.zeros(wave)
        at.add_second_order_term(chunk.frames, wave, d_wave, _steps(u), g, self._sums(chunk), out)
        return out

    def _sums(self, chunk: Chunk) -> Any:
        sums = chunk.gradient(_NAME)
        return None if sums is None else sums.reshape(-1, 2, self._planes, 2)

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        return {_NAME: np.resize(point.get(_NAME, _FIRST_WIDTH), 2 * self._planes)}

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        # The residual keeps a step under about a pixel where the width has next to no effect.
        return {_NAME: 1 / (lighting.stiffness[_NAME] + lighting.frames * lighting.residual + 1e-30)}

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        return {_NAME: abs(point[_NAME])}

    def findings(self, datasets: Mapping[str, np.ndarray]) -> list[str]:
        widths = abs(datasets[_NAME]).reshape(-1, 2)
        down, across = widths.mean(0)
        planes = f" By plane it is {', '.join(f'{x:.2f}' for x in widths.mean(1))}." * (len(widths) > 1)
        if max(down, across) < _NO_BLUR:
            return [f"The detector shows no blur: σ is under {_NO_BLUR} pixels."]
        return [f"The detector's blur has a σ of {down:.2f} rows and {across:.2f} columns.{planes}"]

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(work_waves=3)


def _steps(u: Blocks) -> np.ndarray | None:
    return None if u[_NAME] is None else np.ascontiguousarray(u[_NAME]).reshape(-1, 2)
