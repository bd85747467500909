"""The detector's point spread: a Gaussian blur of the intensity, with a fitted width along each axis."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

from bh_solvers.analysis.residual import Residual
from bh_solvers.kernels.device import is_on_gpu, namespace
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
        cost=2.5,
        mark=Mark(_mark, 0.09),
    )
]


class _Spread:
    """The sampled Gaussians, each of sum one, and their derivatives by the widths.

    They are symmetric, and so each filter is its own adjoint.
    """

    def __init__(self, xp: Any, widths: np.ndarray, edges: str) -> None:
        self._edges, self._taps = edges, []
        for signed in widths:
            width = np.copysign(max(abs(signed), _NARROWEST), signed)
            reach = min(int(_TAIL * abs(width)) + 1, 64)
            squares = np.arange(-reach, reach + 1) ** 2
            taps = np.exp(-squares / (2 * width**2))
            taps /= taps.sum()
            centred = squares - taps @ squares
            slope = taps * centred / width**3
            bend = taps * (centred**2 - taps @ centred**2) / width**6 - 3 * slope / width
            self._taps.append([xp.asarray(t) for t in (taps, slope, bend)])

    def along(self, axis: int, images: Any, weights: Any) -> Any:
        """With the sum of the derivatives of order 0, 1, … times these weights."""
        ndimage = import_module("cupyx.scipy.ndimage" if is_on_gpu(images) else "scipy.ndimage")
        taps = sum(float(w) * t for w, t in zip(weights, self._taps[axis], strict=False))
        return ndimage.correlate1d(images, taps, axis - 2, mode=self._edges)

    def __call__(self, images: Any, down: Any = (1,), across: Any = (1,)) -> Any:
        return self.along(1, self.along(0, images, down), across)

    def changed(self, images: Any, d_images: Any, step: Any) -> Any:
        """The derivative of the blurred images along d_images and a step of the widths."""
        if step is None:
            return self(d_images)
        rows = self.along(0, d_images, (1,)) + self.along(0, images, (0, step[0]))
        return self.along(1, rows, (1,)) + self(images, across=(0, step[1]))


class Blur(Stage):
    """blur_width: (2,), σ in pixels down and across. What leaves is one real mode, √(blurred intensity).

    A far-field frame has its zero frequency in the corners, so there the blur wraps round.
    """

    place = "detector"
    unknowns = (Unknown(_NAME, "numbers", stiffness=True),)
    curved = True

    def __init__(self, far_field: bool) -> None:
        self._edges = "wrap" if far_field else "reflect"

    def around(self, point: Blocks, kernels: Any) -> _Spread:
        return _Spread(kernels.xp, point[_NAME], self._edges)

    def forward(self, chunk: Chunk, at: _Spread, wave: Any) -> Any:
        return _as_wave(chunk, _root(at(_inner(wave, wave))), wave)

    def tangent(self, chunk: Chunk, at: _Spread, wave: Any, d_wave: Any, u: Blocks) -> Any:
        counts = _inner(wave, wave)
        change = at.changed(counts, 2 * _inner(wave, d_wave), u[_NAME])
        return _as_wave(chunk, change / (2 * _root(at(counts))), wave)

    def adjoint(self, chunk: Chunk, at: _Spread, wave: Any, g: Any) -> Any:
        counts, dot = _inner(wave, wave), _dot
        rows = at.along(0, counts, (1,))
        half = 0.5 / _root(at.along(1, rows, (1,)))
        pull = g[:, 0].real * half
        if (sums := chunk.gradient(_NAME)) is not None:
            for axis, slope in enumerate((at(counts, down=(0, 1)), at.along(1, rows, (0, 1)))):
                sums[0, axis] += dot(slope, pull)
                slope *= half
                sums[0, 2 + axis] += dot(slope, slope)
        out = chunk.output(wave.shape[1:], wave.dtype)
        chunk.kernels.xp.multiply(wave, 2 * at(pull)[:, None], out=out)
        return out

    def second_order_term(self, chunk: Chunk, at: _Spread, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        down, across = step = (0, 0) if u[_NAME] is None else u[_NAME]
        counts, d_counts = _inner(wave, wave), 2 * _inner(wave, d_wave)
        amplitude = _root(at(counts))
        pull = g[:, 0].real / (2 * amplitude)
        d_pull = -pull * (at.changed(counts, d_counts, step) / amplitude) / (2 * amplitude)
        if (sums := chunk.gradient(_NAME)) is not None:
            mixed = at(counts, (0, 1), (0, 1))
            for axis, name in enumerate(("down", "across")):
                bend = at(counts, **{name: (0, 0, step[axis])}) + float((across, down)[axis]) * mixed
                sums[0, axis] += _dot(at(counts, **{name: (0, 1)}), d_pull)
                sums[0, axis] += _dot(at(d_counts, **{name: (0, 1)}) + bend, pull)
        return 2 * (at.changed(pull, d_pull, step)[:, None] * wave + at(pull)[:, None] * d_wave)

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
        return Footprint(work_waves=7)


def _inner(u: Any, v: Any) -> Any:
    """Per pixel, over the modes."""
    total = u[:, 0].real * v[:, 0].real + u[:, 0].imag * v[:, 0].imag
    return total if u.shape[1] == 1 else total + _inner(u[:, 1:], v[:, 1:])


def _root(counts: Any) -> Any:
    return namespace(counts).sqrt(counts + TINY)


def _dot(u: Any, v: Any) -> Any:
    return (u * v).sum(dtype=np.float64)


def _as_wave(chunk: Chunk, images: Any, like: Any) -> Any:
    out = chunk.output((1, *images.shape[1:]), like.dtype)
    out[:, 0] = images
    return out
