"""The verdict on a joint fit: that of a scan, with the excess of each angle in place of each frame's."""

from dataclasses import replace

import numpy as np

from bh_solvers.fit.judging import judge
from bh_solvers.fit.verdict import Verdict, times_text
from bh_solvers.fit.volume.placement import per_angle
from bh_solvers.fit.volume.run import JointRun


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
