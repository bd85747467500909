"""A beam that moves: each frame has the probe at a place of its own."""

from collections.abc import Iterator, Mapping
from copy import copy
from functools import lru_cache
from typing import Any

import numpy as np

from bh_solvers.acquisition.flat import move_onto
from bh_solvers.acquisition.flat_frames import FlatFrames, FlatSurvey
from bh_solvers.acquisition.preprocess import filled
from bh_solvers.analysis.residual import Residual
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import Effect, Mark, Panel
from bh_solvers.model.exit_waves import ExitWaves, exit_waves_at
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.sweep import Chunk
from bh_solvers.operators import SincShifter
from bh_solvers.significance import is_significant

_NAME, _RESULT = "beam_window", "beam_shifts"
WINDOWS = Unknown(_NAME, "per_frame", stiffness=True)
_FURTHEST = 8  # pixels. A flat that is further off has been moved onto the frames already.
_HARMLESS = 0.02  # pixels. Left out of the model, so much costs about 0.005 rad.
_RIM = _FURTHEST + 5  # with the shift's taps


def stages_for(experiment: Any) -> list[Stage]:
    return [Drift()] * EFFECTS[0].is_fitted(experiment.settings)


def _panels(datasets: Mapping[str, np.ndarray]) -> list[Panel]:
    return (
        [Panel("Beam's shift: rows, columns", datasets[_RESULT], "frame", "px")]
        if _RESULT in datasets
        else []
    )


def _mark(residual: Residual) -> float:
    """The beam's pattern is about the mean frame. Each frame gets the move of it that suits it best."""
    mean = residual.modelled.mean(0)
    slopes = np.stack(np.gradient(mean)) / (mean + np.float32(0.1))
    changes = (residual.modelled * residual.good)[:, None] * slopes
    pulls, powers = np.einsum("kayx,kyx->ka", changes, residual.values), np.square(changes).sum((2, 3))
    return residual.correlation(np.einsum("ka,kayx->kyx", pulls / (powers + 1e-30), changes))


def _in_flats(survey: FlatSurvey) -> bool:
    """The outermost flats lie half of the way from the middle."""
    return survey.moves > _HARMLESS and is_significant(survey.moves / 2, survey.error)


def _start(setup: Any, point: Blocks, earlier: Any, trials: Any) -> tuple[Blocks, list[str]]:
    """A given probe may be from hours ago. The scan's own flat shows where the beam is now."""
    if setup.probe is None or _NAME in point or _NAME not in setup.unknowns or setup.flat.counts is None:
        return point, []
    beam = np.square(abs(setup.on_detector(point["probe"]))).sum(0)
    move = move_onto(beam, filled(setup.flat.counts))[0] - setup.flat.move
    return point | {_NAME: np.tile(-setup.experiment.subpixels * move, (len(point["positions"]), 1))}, []


EFFECTS = [
    Effect(
        name="drift",
        fault="the beam moves from frame to frame",
        described="a shift of the beam in each frame",
        options={"fit_drift": True},
        cost=1.4,
        excludes={
            "far field": "--fit-drift is for the near field. In the far field the positions take it up"
        },
        part_of="dust",
        by_default=["near field"],
        in_flats=_in_flats,
        comes_with=["blur"],
        mark=Mark(_mark, 0.2),
        start=_start,
        panels=_panels,
    )
]


class Drift(Stage):
    """beam_window: (frames, 2), the (row, column) on the probe of each frame's first wave pixel.

    The probe is read as the sample stage reads the object, so the same kernels serve, with a beam of one.
    """

    place, curved, keeps_pattern = "beam", True, True
    unknowns, beam_shifts = (WINDOWS,), _NAME

    def around(self, point: Blocks, kernels: Any) -> ExitWaves:
        return exit_waves_at(kernels, SincShifter(), None, _RIM + point[_NAME].clip(-_FURTHEST, _FURTHEST))

    def forward(self, chunk: Chunk, at: ExitWaves, wave: Any) -> Any:
        out, one = chunk.output(wave.shape[1:], wave.dtype), _constant(chunk, wave, 1)
        for frames, own, _, on_probe in _pieces(chunk, at, wave):
            on_probe.forward(frames, one, out[own])
        return out

    def tangent(self, chunk: Chunk, at: ExitWaves, wave: Any, d_wave: Any, u: Blocks) -> Any:
        out, one, zero = (
            chunk.output(wave.shape[1:], wave.dtype),
            *(_constant(chunk, wave, n) for n in (1, 0)),
        )
        for frames, own, source, on_probe in _pieces(chunk, at, wave):
            on_probe.tangent(frames, one, _padded(chunk, d_wave[source], "change"), zero, u[_NAME], out[own])
        return out

    def adjoint(self, chunk: Chunk, at: ExitWaves, wave: Any, g: Any) -> Any:
        return self._pulled(chunk, at, wave, None, {}, g)

    def second_order_term(
        self, chunk: Chunk, at: ExitWaves, wave: Any, d_wave: Any, u: Blocks, g: Any
    ) -> Any:
        return self._pulled(chunk, at, wave, d_wave, u, g)

    def _pulled(self, chunk: Chunk, at: ExitWaves, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        out, sums, one = chunk.zeros(wave), chunk.gradient(_NAME), _constant(chunk, wave, 1)
        if d_wave is not None and sums is None:  # It is linear in the wave.
            return out
        unused = chunk.work((_NAME, "unused"), one.shape[1:], one.dtype)[:1]
        for frames, own, source, on_probe in _pieces(chunk, at, wave):
            pull = chunk.work((_NAME, "pull"), on_probe.obj.shape, wave.dtype)[0]
            pull.fill(0)
            unused.fill(0)
            rest = g[own], pull, unused, None if sums is None else sums[own[0]]
            if d_wave is None:
                on_probe.adjoint(frames, one, *rest)
            else:
                change = _padded(chunk, d_wave[source], "change"), _constant(chunk, wave, 0), u[_NAME]
                on_probe.adjoint_tangent(frames, one, *change, *rest)
            out[source] += pull[_RIM:-_RIM, _RIM:-_RIM]
        return out

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        return {_NAME: point.get(_NAME, np.zeros_like(point["positions"]))}

    def for_flats(self, flats: FlatFrames) -> Blocks:
        return {_NAME: -flats.shifts}

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        # The residual keeps a step under about a pixel in a beam that has no pattern.
        return {_NAME: 1 / (lighting.stiffness[_NAME] + lighting.residual + 1e-30)}

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        return {_RESULT: -point[_NAME] * used[:, None]}

    def from_results(self, datasets: Mapping[str, np.ndarray]) -> Blocks:
        return {_NAME: -datasets[_RESULT]} if _RESULT in datasets else {}

    def findings(self, datasets: Mapping[str, np.ndarray]) -> list[str]:
        down, across = np.ptp(datasets[_RESULT], axis=0)
        return [f"The beam moves by {down:.2f} rows and {across:.2f} columns between the frames."]

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(work_waves=10)


def _pieces(chunk: Chunk, at: ExitWaves, wave: Any) -> Iterator[tuple[slice, Any, Any, ExitWaves]]:
    """The kernels take one image at a time: its frames, their place in the result, its place in `wave`."""
    first, count = chunk.frames.start, chunk.frames.stop - chunk.frames.start
    step = count if wave.shape[:2] == (1, 1) else 1
    for k in range(0, count, step):
        for mode in range(wave.shape[1]):
            source, on_probe = (k % len(wave), mode), copy(at)
            on_probe.obj = _padded(chunk, wave[source], "wave")
            yield slice(first + k, first + k + step), np.s_[k : k + step, mode : mode + 1], source, on_probe


def _padded(chunk: Chunk, image: Any, role: str) -> Any:
    out = chunk.work((_NAME, role), tuple(n + 2 * _RIM for n in image.shape), image.dtype)[0]
    out[:_RIM] = out[-_RIM:] = out[:, :_RIM] = out[:, -_RIM:] = 0
    out[_RIM:-_RIM, _RIM:-_RIM] = image
    return out


def _constant(chunk: Chunk, like: Any, value: int) -> Any:
    return _filled(chunk.kernels, like.shape[2:], like.dtype, value)


@lru_cache(4)
def _filled(kernels: Any, shape: tuple[int, ...], dtype: Any, value: int) -> Any:
    out = kernels.empty((1, 1, *shape), dtype)
    out.fill(value)
    return out
