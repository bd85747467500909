"""Curves of our own methods and of the textbook."""

import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

import bh_solvers
from benchmarks.bench import Bench
from benchmarks.curves import Curve, Limits, Recorder, on_truth
from benchmarks.scans import Arrays

Judge = Callable[[bh_solvers.Result], float]
_ENDLESS = 10**6


def phase_judge(bench: Bench, made: Arrays) -> Judge:
    phase_error = bench.reference("scene").phase_error
    return lambda r: phase_error(on_truth(r.object, r.positions, r.probe.shape[-1], made), made)


def ours(
    bench: Bench, scan: bh_solvers.Scan, limits: Limits, judge: Judge | None = None,
    to_the_end: bool = False, **settings: Any,
) -> Curve:  # fmt: skip
    """The seconds include the geometry check, preprocessing and the start, but not compiling and judging.

    to_the_end: the run stops by its own rule, as a user's does, unless a limit comes first.
    """
    settings = {"threads": bench.threads} | settings
    print(f"  ours, {len(scan.positions)} frames of {scan.frames.shape[-1]}², {settings}", file=sys.stderr)
    _warm_up(scan, settings)
    clock = time.process_time if bench.cpu_time else time.perf_counter
    began = clock()
    run = bh_solvers.iterate(scan, iterations=None if to_the_end else _ENDLESS, **settings)
    seconds, recorder = clock() - began, Recorder(limits)
    recorder.add(0, seconds, run.misfits[0], judge(run.result()) if judge else None)
    before, began = None, clock()
    for iteration, misfit, _ in run:
        seconds += clock() - began
        # A method that has stalled or diverged stands still, and takes no time over it.
        still, before = misfit == before and run.state()["stalled"], misfit
        if still or judge is None or recorder.due(iteration, seconds):
            ended = recorder.add(iteration, seconds, misfit, judge(run.result()) if judge else None)
            if ended or still:
                break
        began = clock()
    return recorder.curve


def _warm_up(scan: bh_solvers.Scan, settings: dict[str, Any]) -> None:
    """Load or compile the kernels that these settings use."""
    from bh_solvers.simulation.scans import simulate

    small = simulate(64, frames=16, far_field=scan.far_field, flat=scan.flat is not None)[0]
    with warnings.catch_warnings(action="ignore", category=bh_solvers.ResultWarning):
        bh_solvers.reconstruct(small, iterations=5, **settings)


class _Enough(Exception):
    pass


def textbook(bench: Bench, made: Arrays, limits: Limits) -> Curve:
    """BH-CG of reference/textbook.py on object and probe, from the scene's start, on its one thread."""
    print(f"  textbook, {made['frames'].shape[-1]}²", file=sys.stderr)
    scene, recorder = bench.reference("scene"), Recorder(limits)
    model, counts = scene.model_of(made), float(made["frames"].sum(dtype=np.float64))
    began = time.perf_counter()

    def judge(iteration: int, point: Any, value: float) -> None:
        nonlocal began
        now = time.perf_counter()
        if recorder.add(iteration, now - began, value / counts, scene.phase_error(point[0], made)):
            raise _Enough
        began += time.perf_counter() - now

    with suppress(_Enough):
        start = (made["object_start"], made["probe_start"], made["positions"])
        bench.reference("textbook").solve(model, start, _ENDLESS, callback=judge)
    return recorder.curve
