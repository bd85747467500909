"""The detector's point spread: a Gaussian blur of the intensity, with a fitted width along each axis."""

from collections.abc import Callable, Mapping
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
    """blur_width: (planes × 2,), σ in pixels down and across. The source's part differs between planes.

    A far-field frame has its zero frequency in the corners, so there the blur wraps round.
    """

    place, curved, keeps_pattern = "spread", True, True
    unknowns = (Unknown(_NAME, "numbers", stiffness=True),)

    def __init__(self, far_field: bool, planes: int) -> None:
        self._wrap, self._planes = far_field, planes

    def around(self, point: Blocks, kernels: Any) -> list[Gaussians]:
        return [Gaussians(widths, wrap=self._wrap) for widths in point[_NAME].reshape(-1, 2)]

    def _by_plane(self, chunk: Chunk, job: Callable[[slice, int], Any]) -> Any:
        """The results of job(rows of the chunk, their plane), joined."""
        frames = range(chunk.frames.start, chunk.frames.stop)
        if self._planes == 1 or len(frames) == 1:
            return job(slice(None), frames[0] % self._planes)
        parts = [job(slice(k, k + 1), frame % self._planes) for k, frame in enumerate(frames)]
        return chunk.kernels.xp.concatenate(parts)

    def forward(self, chunk: Chunk, at: list[Gaussians], wave: Any) -> Any:
        return self._by_plane(chunk, lambda rows, plane: at[plane](wave[rows]))

    def tangent(self, chunk: Chunk, at: list[Gaussians], wave: Any, d_wave: Any, u: Blocks) -> Any:
        steps = [None] * len(at) if u[_NAME] is None else u[_NAME].reshape(-1, 2)
        return self._by_plane(chunk, lambda rows, n: at[n].changed(wave[rows], d_wave[rows], steps[n]))

    def adjoint(self, chunk: Chunk, at: list[Gaussians], wave: Any, g: Any) -> Any:
        sums, dot = chunk.gradient(_NAME), chunk.kernels.dot

        def pulled(rows: slice, plane: int) -> Any:
            blur = at[plane]
            if sums is not None:
                down = blur.along(0, wave[rows])
                weight = 0.25 / (abs(blur.along(1, down)) + TINY)  # from counts to amplitudes
                slopes = blur(wave[rows], down=(0, 1)), blur.along(1, down, (0, 1))
                for column, slope in enumerate(slopes, 2 * plane):
                    sums[0, column] += dot(slope, g[rows])
                    sums[0, 2 * len(at) + column] += dot(slope, slope * weight)
            return blur(g[rows])

        return self._by_plane(chunk, pulled)

    def second_order_term(
        self, chunk: Chunk, at: list[Gaussians], wave: Any, d_wave: Any, u: Blocks, g: Any
    ) -> Any:
        steps = np.zeros((len(at), 2)) if u[_NAME] is None else u[_NAME].reshape(-1, 2)
        sums = chunk.gradient(_NAME)

        def pulled(rows: slice, plane: int) -> Any:
            blur, step = at[plane], steps[plane]
            for axis, name in enumerate(("down", "across") if sums is not None else ()):
                bend = blur(wave[rows], **{name: (0, 0, step[axis])})
                bend += float(step[1 - axis]) * blur(wave[rows], (0, 1), (0, 1))
                bend += blur(d_wave[rows], **{name: (0, 1)})
                sums[0, 2 * plane + axis] += chunk.kernels.dot(bend, g[rows])
            return blur.changed(g[rows], 0 * g[rows], step)

        return self._by_plane(chunk, pulled)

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
