"""The expected error of a scan's phase and of its fitted numbers. See docs/errors.md."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bh_solvers.analysis.phase_error import WellLit
from bh_solvers.analysis.residual import distortion
from bh_solvers.fit.judging import absorbed_share
from bh_solvers.fit.near_field import lets_beam_move
from bh_solvers.fit.resampling import random_half, resampled_step
from bh_solvers.fit.result import Result
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.verdict import ImageError
from bh_solvers.fit.zoom import usual_zoom
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import with_unseen
from bh_solvers.optimize import Problem

_DRAWS, _STEPS = 6, 30  # of --uncertainty
_LEAST_STEPS, _SHARE_OF_RUN = 4, 4  # Otherwise one draw has a step for so many of the run's iterations.
_COMMON = 1.7
"""The whole error over the resampled one. What is wrong in all frames alike, such as detail that is lost,
leaves no residual. It is the median over simulated scans; docs/errors.md has them."""
_MOST_ABSORBED = 0.6  # Beyond that share, it is the run's early end that limits what the fit absorbs.
_CUT_SHORT = 1.4  # what the few steps of the default lack of the many
_LEANING = 0.5  # of a beam's rms shift, the part that goes with the position along any one axis


def steps_and_factor(iterations: int, thorough: bool = False) -> tuple[int, float]:
    """For a `resampled_step` after so many iterations, and what to multiply it by."""
    if thorough:
        return _STEPS, _COMMON
    return min(max(iterations // _SHARE_OF_RUN, _LEAST_STEPS), _STEPS), _COMMON * _CUT_SHORT


def with_errors(result: Result, setup: Setup, problem: Problem, here: Any, has_flats: bool) -> Result:
    """A result that has its verdict, with the errors at this point of its run. Every rank must call it."""
    assert result.verdict
    thorough, count = setup.settings.uncertainty, len(result.positions)
    (steps, factor), seen = steps_and_factor(len(result.misfit) - 1, thorough), WellLit(result)
    factor /= 1 - min(absorbed_share(setup, result.positions, len(result.probe)), _MOST_ABSORBED)
    point, turns, numbers = setup.on_host(setup.gathered(here.point)), [], []
    for draw in range(_DRAWS if thorough else 1):
        chosen = random_half(count, draw)[setup.store.own]
        change = setup.on_host(setup.gathered(resampled_step(problem, here, chosen, steps, draw)))
        turns.append(factor * sum(seen.turn_of(change[name], point[name]) for name in setup.layers))
        numbers.append(_changes(setup, point, change))
    whole = np.array(turns)
    if not has_flats and setup.settings.refine_probe and lets_beam_move(setup.stages):
        whole += _unknown_curvature(setup, point, seen, len(whole))
    slow = np.array([seen.slow_part(turn) for turn in whole])
    error = ImageError(seen.rms(slow), seen.rms(whole - slow), seen.contrast(), has_flats or result.far_field)
    if not math.isfinite(error.phase):
        return result
    spreads = {
        name: factor * float(np.mean([np.square(n[name]) for n in numbers])) ** 0.5 for name in numbers[0]
    }
    # The frames hardly show the zoom by a curved beam.
    zoom = 0.0 if result.far_field else usual_zoom(setup.grid.fresnel, setup.experiment.detector)
    for name, reach in (("scale", 1), ("positions", result.positions.std(0).mean())):
        spreads |= {name: math.hypot(spreads[name], zoom * reach)} if name in spreads else {}
    spreads = with_unseen(spreads, result.datasets(), zoom, setup.settings)
    return replace(
        result,
        verdict=replace(result.verdict, error=error, standard_errors=tuple(spreads.items())),
        uncertainty=seen.as_map(whole) if thorough else None,
        error_draws=seen.as_draws(whole),
    )


def _changes(setup: Setup, point: Blocks, change: Blocks) -> dict[str, np.ndarray]:
    """Of the results that are numbers or tables, and of the positions' scale."""
    used, found = setup.store.counts > 0, dict[str, np.ndarray]()
    moved = point | {name: point[name] + u for name, u in change.items() if setup.unknowns[name].is_table}
    for stage in setup.stages:
        if any(each.is_table and each.name in change for each in stage.unknowns):
            before, after = stage.results(point, used), stage.results(moved, used)
            found |= {n: after[n] - x for n, x in before.items() if x.dtype == np.float64}
    if "positions" in found:
        found["positions"] -= found["positions"].mean(0)
        if stretch := distortion(point["positions"][used], moved["positions"][used]):
            found["scale"] = np.array(stretch.scale)
    return found


def _unknown_curvature(setup: Setup, point: Blocks, seen: WellLit, draws: int) -> np.ndarray:
    """A beam that moves by B times the position looks like a phase of π xᵀ B x / fresnel in the object.

    Only flats tell the two apart, so no residual shows it. B is taken from how far the beam moves at all.
    """
    shifts = next(point[stage.beam_shifts] for stage in setup.stages if stage.beam_shifts)
    slope = _LEANING * shifts.std(0).mean() / max(point["positions"].std(0).mean(), 1)
    signs = np.random.default_rng(0).choice([-1, 1], (draws, 3))
    return np.pi * slope / abs(setup.grid.fresnel) * np.tensordot(signs / 3**0.5, seen.curvatures(), 1)
