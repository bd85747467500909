"""Solving the scans of a series or a stack as the beamline completes them."""

import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.series_parts import Parts
from bh_solvers.workflows.live import LivePicture
from bh_solvers.workflows.request import as_path
from bh_solvers.workflows.series import arrivals, procedure
from bh_solvers.workflows.series.pairing import in_natural_order
from bh_solvers.workflows.series.procedure import Procedure
from bh_solvers.workflows.series.scans import Scans, claimed_scans
from bh_solvers.workflows.signals import Stopped, stop_signals, stopped_by

_SILENT_S = 10.0  # before the user is told what holds the series up; a scan may take so long to write
_WRITING_SHARE = 0.2  # of the time, at most: each write of the output copies every scan so far


def watch_scans(inputs: Any, angles: Any, steps: Procedure) -> tuple[Any, tuple[str, ...]]:
    """Until every angle of the table is solved, or until the timeout or a signal. Every rank must call it.

    Returns the open output, and what was left out or is in doubt, and why.
    """
    request, job, kind = steps.request, steps.job, steps.scans_type
    given = [
        as_path(x, "each input of --watch")
        for x in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)
    ]
    patterns, began = arrivals.pattern_for(given), time.monotonic()
    with job.claiming(request.outputs, request.inputs(*given, angles), overwrite=request.overwrite):
        job.on_first_rank(procedure.keep_finished, steps)
        ours, growing = (
            [*request.outputs, Parts.beside(request.output).folder],
            request.watch_timeout is not None,
        )
        watcher = arrivals.Watcher(
            patterns, in_natural_order(given, angles)[0], request.geometry, ours, growing, kind.found
        )
        job.display.say(f"Watching {' '.join(patterns)}. Ctrl-C ends it.")
        rounds, ended, signal = _Rounds(watcher, angles, steps), False, 0
        while not (ended or signal):
            ready, ended, signal = _awaited(watcher, rounds, steps)
            if ready.paths and ready.state != rounds.state and not signal:
                rounds.solve(ready)
        if signal:
            job.display.say(f"{stopped_by(signal)} while watching.")
        gaps = [f"the {steps.command} is not whole: {gap}" for gap in ready.gaps]
        rounds.finish(gaps)
    if rounds.state:
        series = steps.opened()
        outcome = f"{request.output} holds every {kind.noun} already."
        outcome = procedure.outcome_of(rounds.solved, time.monotonic() - began) if rounds.solved else outcome
        job.report(outcome, dict.fromkeys([*series.warnings, *gaps]), request.written)
    if signal:
        raise Stopped(signal)
    if not rounds.state:
        wanted = "no complete scan" + " with an angle" * kind.is_rotation
        raise InputError("; ".join([f"{wanted} has come to {' '.join(patterns)}", *ready.gaps]))
    return series, ready.gaps


class _Rounds:
    """Each round is a resumed run with more scans. state: that of the scans in the last one."""

    def __init__(self, watcher: arrivals.Watcher, angles: Any, steps: Procedure) -> None:
        self.state: tuple = ()
        self.solved: procedure.Solved | None = None
        self._watcher, self._angles, self._asked, self._steps = watcher, angles, steps, steps
        self._first: Scans | None = None
        self._stamps: dict[Path, tuple] = {}
        self._gathered, self._next_write = True, 0.0

    def solve(self, ready: arrivals.Ready) -> None:
        request, job, before = self._steps.request, self._steps.job, self.solved
        series = job.on_first_rank(self._watcher.series, ready)
        if self._first is None:  # The geometry is checked once, on scans that may since have been moved.
            request, parts = procedure.corrected(request), Parts.beside(request.output)
            with claimed_scans(
                series.with_options(**request.geometry),
                None,
                request,
                {},
                parts,
                job,
                kind=self._steps.scans_type,
            ) as first:
                self._first = replace(
                    procedure.with_corrections(first, self._steps.request), given_angles=self._angles
                )
        scans = replace(self._first, series=series.with_options(**self._first.corrections), verified=set())
        stamps = dict(zip(ready.paths, ready.stamps, strict=True))
        if before and self._stamps.items() <= stamps.items():
            names = before.scans.series.names
            scans.verified.update((names[index], marks.scan) for index, marks in before.done.items())
        live = LivePicture(None) if before else procedure.live_picture(request)
        self.solved = procedure.solve_scans(scans, self._steps, live)
        self.state, self._stamps, self._gathered = ready.state, stamps, not self.solved
        self._steps = replace(self._steps, request=replace(self._steps.request, resume=True))

    def finish(self, warnings: list[str]) -> None:
        if self.solved and warnings:
            scans = replace(self.solved.scans, warnings=(*self.solved.scans.warnings, *warnings))
            self.solved, self._gathered = replace(self.solved, scans=scans), False
        if self.solved:
            self.gather(now=True)
            procedure.tidy_up(self.solved, self._asked.request, self._asked.job)

    def gather(self, *, now: bool = False) -> None:
        if (
            self.solved
            and not self._gathered
            and (now or self._asked.job.comm.gather(time.monotonic() >= self._next_write)[0])
        ):
            began = time.monotonic()
            procedure.gather(self.solved, self._asked)
            self._gathered, self._next_write = True, began + (time.monotonic() - began) / _WRITING_SHARE


def _awaited(
    watcher: arrivals.Watcher, rounds: _Rounds, steps: Procedure
) -> tuple[arrivals.Ready, bool, int]:
    """The next scans, whether they are the last, and any signal. The probe waits for enough of them."""
    job, timeout = steps.job, steps.request.watch_timeout
    latest, since = rounds.state, time.monotonic()
    said: tuple[str, ...] = ()
    with stop_signals() as stop:
        while True:
            rounds.gather()
            ready = job.on_first_rank(watcher.look)
            if (ready.state, ready.gaps) != latest:
                latest, since = (ready.state, ready.gaps), time.monotonic()
            idle = time.monotonic() - since
            if ready.gaps != said and idle > _SILENT_S:
                said = ready.gaps
                for gap in said:
                    job.display.say(f"Waiting: {gap}.")
            views = job.comm.gather(
                (stop.signal, ready.all_there if timeout is None else idle > timeout + arrivals.QUIET_S)
            )
            signal, ended = map(max, zip(*views, strict=True))
            ready = job.on_first_rank(watcher.look, True) if ended else ready
            # A scan whose row has gone from the table is no longer ready, and a series cannot shrink.
            keeps_all = not rounds.state or set(rounds.state[0]) <= set(ready.paths)
            enough = bool(rounds.state) or len(ready.paths) >= steps.least_to_begin
            if signal or ended or (keeps_all and enough and ready.state != rounds.state):
                return (ready if keeps_all else ready._replace(paths=[])), ended, signal
            time.sleep(arrivals.POLL_S)
