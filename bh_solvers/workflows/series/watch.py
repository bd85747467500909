"""Solving the scans of a series as the beamline completes them."""

import os
import time
from dataclasses import replace
from typing import Any

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.series_file import Series, load_series
from bh_solvers.io.outputs.series_parts import Parts
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.live import LivePicture
from bh_solvers.workflows.request import as_path
from bh_solvers.workflows.series import arrivals, run
from bh_solvers.workflows.series.earlier import keep_finished_angles
from bh_solvers.workflows.series.scans import claimed_scans
from bh_solvers.workflows.signals import Stopped, stop_signals, stopped_by

_WRITING_SHARE = 0.2  # of the time, at most: each write of the series file copies every angle so far


def watch_series(inputs: Any, angles: Any, request: run.SeriesRequest, job: Job) -> Series:
    """Until every angle of the table is solved, or until the timeout or a signal. Every rank must call it."""
    given = [
        as_path(x, "each input of --watch")
        for x in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)
    ]
    patterns, began = arrivals.pattern_for(given), time.monotonic()
    with job.claiming(request.outputs, request.inputs(*given, angles), overwrite=request.overwrite):
        job.on_first_rank(keep_finished_angles, request.output, request, job)
        job.display.say(f"Watching {' '.join(patterns)}. Ctrl-C ends it.")
        ours = [*request.outputs, Parts.beside(request.output).folder]
        watcher = arrivals.Watcher(patterns, angles, request.geometry, ours)
        rounds, ended, signal = _Rounds(angles, request, job), False, 0
        while not (ended or signal):
            ready, ended, signal = _awaited(watcher, rounds, request, job)
            if ready.paths and ready.state != rounds.state and not signal:
                rounds.solve(ready)
        if signal:
            job.display.say(f"{stopped_by(signal)} while watching.")
        if rounds.solved:
            rounds.gather(now=True)
            run.tidy_up(rounds.solved, request, job)
    if rounds.state:
        series = load_series(request.output)
        outcome = f"{request.output} holds every angle already."
        outcome = run.outcome_of(rounds.solved, time.monotonic() - began) if rounds.solved else outcome
        job.report(outcome, series.warnings, request.written)
    if signal:
        raise Stopped(signal)
    if not rounds.state:
        raise InputError(f"no complete scan with an angle has come to {' '.join(patterns)}")
    return series


class _Rounds:
    """Each round is a resumed series with more scans. state: that of the scans in the last one."""

    def __init__(self, angles: Any, request: run.SeriesRequest, job: Job) -> None:
        self.state: tuple = ()
        self.solved: run.Solved | None = None
        self._angles, self._asked, self._request, self._job = angles, request, request, job
        self._gathered, self._next_write = True, 0.0

    def solve(self, ready: arrivals.Ready) -> None:
        request, job, before = self._request, self._job, self.solved
        parts = Parts.beside(request.output)
        with claimed_scans(ready.paths, ready.angles, run.corrected(request), {}, parts, job) as scans:
            scans = replace(run.with_corrections(scans, request), given_angles=self._angles)
        if before and set(self.state) <= set(ready.state):
            names = before.scans.series.names
            scans.verified.update((names[index], marks.scan) for index, marks in before.done.items())
        self.solved = run.solve_angles(
            scans, request, job, LivePicture(None) if before else run.live_picture(request)
        )
        self.state, self._gathered, self._request = (
            ready.state,
            not self.solved,
            replace(request, resume=True),
        )

    def gather(self, *, now: bool = False) -> None:
        if (
            self.solved
            and not self._gathered
            and (now or self._job.comm.gather(time.monotonic() >= self._next_write)[0])
        ):
            began = time.monotonic()
            run.gather(self.solved, self._asked, self._job)
            self._gathered, self._next_write = True, began + (time.monotonic() - began) / _WRITING_SHARE


def _awaited(
    watcher: arrivals.Watcher, rounds: _Rounds, request: run.SeriesRequest, job: Job
) -> tuple[arrivals.Ready, bool, int]:
    """The next scans, whether they are the last, and any signal. The probe waits for enough of them."""
    latest, since, timeout = rounds.state, time.monotonic(), request.watch_timeout
    with stop_signals() as stop:
        while True:
            rounds.gather()
            ready = job.on_first_rank(watcher.look)
            if ready.state != latest:
                latest, since = ready.state, time.monotonic()
            idle = time.monotonic() - since
            views = job.comm.gather(
                (stop.signal, ready.all_there if timeout is None else idle > timeout + arrivals.QUIET_S)
            )
            signal, ended = map(max, zip(*views, strict=True))
            # A scan that is being written again is not among the ready ones, and a series cannot shrink.
            keeps_all = {path for path, _ in rounds.state} <= set(ready.paths)
            enough = bool(rounds.state) or len(ready.paths) >= request.probe_angles
            if signal or ended or (keeps_all and enough and ready.state != rounds.state):
                return (ready if keeps_all else ready._replace(paths=[])), ended, signal
            time.sleep(arrivals.POLL_S)
