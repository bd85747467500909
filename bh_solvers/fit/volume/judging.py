"""The verdict on a joint fit, with the excess of each angle in place of each frame's, and the error of δ."""

import math
from dataclasses import replace

import numpy as np

from bh_solvers.fit.error_estimate import steps_and_factor
from bh_solvers.fit.judging import judge
from bh_solvers.fit.resampling import random_half, resampled_step
from bh_solvers.fit.scale_calibration import STAGE_ERROR
from bh_solvers.fit.verdict import Verdict, times_text
from bh_solvers.fit.volume.placement import per_angle
from bh_solvers.fit.volume.run import JointRun
from bh_solvers.fit.volume.scale import zoom_by_motors
from bh_solvers.model.effects import with_unseen

_MOST_STEPS = 8  # The penalty damps what more of them would add.


def verdict_on(run: JointRun) -> Verdict:
    """Each rank judges its own frames, and the worst gives the causes. Every rank must call it."""
    setup, here = run.setup, run.frames
    flat = replace(setup.flat, shared_survey=setup.flat_survey())
    own = judge(flat, here, run.misfits, run.converged, here.point["positions"])
    excesses = np.array(own.frame_excess)
    by_angle = per_angle(excesses, setup.frames) / np.maximum(
        per_angle(1.0 * (excesses > 0), setup.frames), 1
    )
    verdicts, angles = zip(*setup.comm.gather((own, by_angle)), strict=True)
    return replace(
        max(verdicts, key=lambda each: each.excess),
        excess=float(np.mean([each.excess for each in verdicts])),
        frame_excess=tuple(np.concatenate(angles).tolist()),
        odd_frames=(),
        distortion=None,
        overfitted=False,
    )


def verdict_line(verdict: Verdict, degrees: np.ndarray) -> str:
    worst = int(np.argmax(verdict.frame_excess))
    ratio = verdict.frame_excess[worst] / np.median(verdict.frame_excess)
    return (
        f"The residual is {times_text(verdict.excess)} times what noise would leave: {verdict.grade}. "
        f"At the worst angle, {degrees[worst]:.4g}°, it is {ratio:.1f} times the median."
    )


def errors_of(
    run: JointRun, verdict: Verdict, level_doubt: float
) -> tuple[Verdict, tuple[float, float, float]]:
    """The verdict with the shared numbers' standard errors, and the arguments of `VolumeError.of`.

    Every rank must call it. level_doubt: as found in another way.
    """
    setup, (steps, factor) = run.setup, steps_and_factor(len(run.history) - 1)
    chosen = random_half(len(setup.placement.positions), 0)[setup.own_frames]
    step = resampled_step(run.problem, run.here, chosen, min(steps, _MOST_STEPS))
    numbers = {n: run.point[n] for n, x in setup.flat.unknowns.items() if x.layout == "numbers"}
    before, after = (
        setup.flat.results_of(x) for x in (numbers, {n: x + step[n] for n, x in numbers.items()})
    )
    spreads = {n: factor * float(np.mean((after[n] - x) ** 2)) ** 0.5 for n, x in before.items()}
    spreads = with_unseen(spreads, before, 0.0, run.settings)
    pairs = (step, step), (step, run.point), (run.point, run.point)
    moved, along, whole = run.lag_products(*pairs) + np.array([0, 0, 1e-30])
    size = math.hypot(*zoom_by_motors(setup, run.point).error) / 2**0.5 if setup.fresnel else STAGE_ERROR
    noise = math.sqrt(max(moved / whole - (along / whole) ** 2, 0))
    level = math.hypot(factor * along / whole, min(level_doubt, 1))
    return replace(verdict, standard_errors=tuple(spreads.items())), (factor * noise, level, size)
