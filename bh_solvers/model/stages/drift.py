"""A beam that moves: each frame has the probe at a place of its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bh_solvers.acquisition.flat import move_onto
from bh_solvers.acquisition.flat_frames import FlatFrames, FlatSurvey
from bh_solvers.acquisition.preprocess import filled
from bh_solvers.analysis.residual import Residual
from bh_solvers.kernels.filtering import Filters
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import Effect, Mark, Panel
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.sweep import Chunk
from bh_solvers.operators.shifts import sinc_taps
from bh_solvers.significance import is_significant

_NAME, _RESULT = "beam_window", "beam_shifts"
WINDOWS = Unknown(_NAME, "per_frame", stiffness=True)
_FURTHEST = 8  # pixels. A flat that is further off has been moved onto the frames already.
_HARMLESS = 0.02  # pixels. Left out of the model, so much costs about 0.005 rad.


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

    The probe is shifted with the taps of `SincShifter`. Beyond its edge it is dark.
    """

    place, curved, keeps_pattern = "beam", True, True
    unknowns, beam_shifts = (WINDOWS,), _NAME

    def around(self, point: Blocks, kernels: Any) -> Filters:
        shifts = point[_NAME].clip(-_FURTHEST, _FURTHEST)
        firsts, taps = sinc_taps(np.nan_to_num(shifts))
        taps[np.isnan(shifts)] = np.nan  # The misfit then tells the solver of such a step.
        return Filters(taps, firsts, "zero")

    def forward(self, chunk: Chunk, at: Filters, wave: Any) -> Any:
        return at.apply(chunk.frames, wave, chunk.output(wave.shape[1:], wave.dtype))

    def tangent(self, chunk: Chunk, at: Filters, wave: Any, d_wave: Any, u: Blocks) -> Any:
        return at.tangent(chunk.frames, wave, d_wave, u[_NAME], chunk.output(wave.shape[1:], wave.dtype))

    def adjoint(self, chunk: Chunk, at: Filters, wave: Any, g: Any) -> Any:
        if (sums := _sums(chunk)) is not None:
            at.add_slopes(chunk.frames, wave, g, sums)
        return at.transposed.apply(chunk.frames, g, chunk.zeros(wave), add=True)

    def second_order_term(self, chunk: Chunk, at: Filters, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        out = chunk.zeros(wave)
        at.add_second_order_term(chunk.frames, wave, d_wave, u[_NAME], g, _sums(chunk), out)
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
        return Footprint(work_waves=5)


def _sums(chunk: Chunk) -> Any:
    sums = chunk.gradient(_NAME)
    return None if sums is None else sums.reshape(-1, 2, 1, 2)
