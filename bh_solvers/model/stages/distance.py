"""Near-field propagation over a distance that is fitted."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bh_solvers.acquisition.geometry import focus_distance_for
from bh_solvers.acquisition.scan import Scan
from bh_solvers.analysis.residual import Residual, laplacian
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import Effect, Mark
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.sweep import Chunk
from bh_solvers.model.valleys import times_quadratic
from bh_solvers.operators.propagation import fast_length
from bh_solvers.quantities import format_length, typed_length

_NAME = "distance_scale"
_REACH = 1.25  # No light wraps round the FFT up to this multiple of the stated distance.
_SLOPE = ((1, 0), (0, 1))
_BEND = ((2, 0), (1, 1), (1, 1), (0, 2))
"""The transfer function is a product over the axes: how often each factor is differentiated, by term."""


def stages_for(experiment: Any) -> list[Stage]:
    if not experiment.settings.refine_distance:
        return []
    return [Distance(experiment.scan, experiment.window, experiment.detector)]


def _mark(residual: Residual) -> float:
    """Probe and object take up most of a wrong distance, each by a propagation of its own. What is left is
    the product's propagation less theirs."""
    both = {"object": laplacian, "probe": laplacian(residual.point["probe"])}
    [change] = residual.changes([both], lambda wave, theirs: [(wave, 1j * (laplacian(wave) - theirs))])
    return abs(residual.with_counts(change))


EFFECTS = [
    Effect(
        name="distance",
        fault="the propagation distance is wrong",
        described="a fitted propagation distance",
        options={"refine_distance": True},
        cost=2.2,
        excludes={
            "far field": "--refine-distance is for the near field. In the far field the distance only sets "
            "the pixel's size, and an error in it shows as a scale in the fitted positions",
            "own propagator": "refine_distance fits the built-in propagator: leave it out, or your own",
            "holotomography": "--refine-distance fits one distance, and planes have one each",
        },
        mark=Mark(_mark, 0.25),
        # A zoom passes for a change of the distance by the same factor.
        unseen=lambda datasets, zoom: {"distance_m": zoom * datasets["distance_m"].item()},
        is_geometry=True,
    )
]


class _Transfer:
    """exp(−iπ scale fresnel f²) with the crop to the detector, and its derivatives by the scale."""

    def __init__(self, kernels: Any, scale: float, phases: list[tuple[np.ndarray, np.ndarray]]) -> None:
        self._kernels, self._filters = kernels, {}
        for axis, (chirp, crop) in enumerate(phases):
            for order in range(3):
                transfer = chirp**order * np.exp(scale * chirp + crop)
                self._filters[axis, order, False] = kernels.LineFilter(transfer)
                self._filters[axis, order, True] = kernels.LineFilter(transfer.conj())

    def apply(self, wave: Any, out: Any, terms: Any = ((0, 0),), *, adjoint: bool = False) -> Any:
        for i, (down, across) in enumerate(terms):
            part = self._kernels.empty(out.shape, out.dtype) if i else out
            filters = self._filters[0, down, adjoint], self._filters[1, across, adjoint]
            self._kernels.convolve(wave, *filters, part)
            if i:
                out += part
        return out


class Distance(Stage):
    """distance_scale: (1,), the distance over the scan's."""

    place = "propagation"
    unknowns = (Unknown(_NAME, "numbers", stiffness=True),)
    curved = True

    def __init__(self, scan: Scan, window: tuple[int, int], detector: tuple[int, int]) -> None:
        assert scan.distance_m
        self._stated, self._fresnel, self._magnification = scan.distance_m, scan.fresnel, scan.magnification
        self._window, self._detector, self._phases = window, detector, []
        for wide, seen in zip(window, detector, strict=True):
            least = max(wide, math.ceil((wide + seen + _REACH * abs(scan.fresnel)) / 2))
            f = np.fft.fftfreq(fast_length(least))
            self._phases.append((-1j * np.pi * scan.fresnel * f**2, 1j * np.pi * f * (wide - seen)))

    def around(self, point: Blocks, kernels: Any) -> _Transfer:
        return _Transfer(kernels, float(point[_NAME][0]), self._phases)

    def forward(self, chunk: Chunk, at: _Transfer, wave: Any) -> Any:
        return at.apply(wave, chunk.output((wave.shape[1], *self._detector), wave.dtype))

    def tangent(self, chunk: Chunk, at: _Transfer, wave: Any, d_wave: Any, u: Blocks) -> Any:
        out = self.forward(chunk, at, d_wave)
        if u[_NAME] is not None:
            change = self._derivative(chunk, at, wave, _SLOPE)
            change *= float(u[_NAME][0])
            out += change
        return out

    def adjoint(self, chunk: Chunk, at: _Transfer, wave: Any, g: Any) -> Any:
        if (sums := chunk.gradient(_NAME)) is not None:
            slope = self._derivative(chunk, at, wave, _SLOPE)
            sums[0, 0] += chunk.kernels.dot(slope, g)
            sums[0, 1] += chunk.kernels.dot(slope, slope)
        return at.apply(g, chunk.output((g.shape[1], *self._window), g.dtype), adjoint=True)

    def second_order_term(
        self, chunk: Chunk, at: _Transfer, wave: Any, d_wave: Any, u: Blocks, g: Any
    ) -> Any:
        step = 0.0 if u[_NAME] is None else float(u[_NAME][0])
        out = at.apply(g, chunk.output((g.shape[1], *self._window), g.dtype), _SLOPE, adjoint=True)
        if (sums := chunk.gradient(_NAME)) is not None:
            bend = chunk.kernels.dot(self._derivative(chunk, at, wave, _BEND), g)
            sums[0, 0] += chunk.kernels.dot(d_wave, out) + step * bend
        out *= step
        return out

    def _derivative(self, chunk: Chunk, at: _Transfer, wave: Any, terms: Any) -> Any:
        return at.apply(wave, chunk.work(_NAME, (wave.shape[1], *self._detector), wave.dtype), terms)

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        return {_NAME: point.get(_NAME, np.ones(1))}

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        # The residual keeps a step short while nothing has fringes yet.
        return {_NAME: 1 / (lighting.stiffness[_NAME] + lighting.frames * lighting.residual + 1e-30)}

    def valleys(self, lighting: Lighting) -> list[Blocks]:
        """A longer way gives nearly the same frames if object and probe each go back by as much."""
        found, back = {_NAME: np.ones(1)}, [1j * np.pi * self._fresnel * np.eye(2)]
        for name in ("object", "probe"):
            found[name] = times_quadratic(lighting.algebra.kernels, lighting.point[name], back)[0]
        return [found]

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        return {"distance_m": point[_NAME] * self._stated}

    def from_results(self, datasets: Mapping[str, np.ndarray]) -> Blocks:
        return {_NAME: datasets["distance_m"] / self._stated} if "distance_m" in datasets else {}

    def findings(self, datasets: Mapping[str, np.ndarray]) -> list[str]:
        found, m = float(datasets["distance_m"][0]), self._magnification
        scale = found / self._stated
        text = f"The distance is {format_length(found)}, {scale - 1:+.1%} from the stated one"
        if m == 1:
            return [f"{text}: --distance {typed_length(found)} gives it."]
        # At a fixed detector pixel, the fringes go with the distance times the magnification.
        behind = self._stated * m
        focus = focus_distance_for(m, behind)
        ways = [f"--focus-distance {typed_length(focus_distance_for(scale * m, behind))}"]
        if (square := 1 + 4 * scale * m * (m - 1)) > 0:
            longer = focus * (math.copysign(square**0.5, m) - 1) / 2
            ways.append(f"--distance {typed_length(longer)}")
        return [
            f"{text}, in the equivalent parallel beam. The same fringes come with {' or '.join(ways)}, "
            "which changes the object's pixel too."
        ]

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(work_waves=3)
