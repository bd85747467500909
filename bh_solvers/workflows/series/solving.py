"""Every scan of a series or a stack, solved or found on disk, by whichever core is free."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.fit.angle import Diverged, Fit, mean_counts, outliers
from bh_solvers.fit.resources import one_of
from bh_solvers.fit.result import Result
from bh_solvers.io.outputs.checkpoint import digest, fingerprint
from bh_solvers.io.outputs.series_parts import Marks, Parts, SeriesCheckpoint
from bh_solvers.model.stages.pixels import wave_grid
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.handout import hand_out
from bh_solvers.quantities import listed
from bh_solvers.report.progress import Display
from bh_solvers.settings import Settings
from bh_solvers.workflows.live import LivePicture
from bh_solvers.workflows.series.scans import Scans, named, reason_of
from bh_solvers.workflows.signals import Stop


class Outcome(NamedTuple):
    """A scan has `marks`, or a `reason` why it failed, or neither if a signal stopped it.

    kept: an earlier run computed it. diverged: that is the reason.
    """

    marks: Marks | None = None
    kept: bool = False
    reason: str = ""
    diverged: bool = False


@dataclass(eq=False)
class Solving(ABC):
    """Every rank makes the same calls. `settings` holds the whole rank's threads and memory.

    own_probe: whether each scan refines the probe of `saved` for itself.
    """

    scans: Scans
    settings: Settings
    saved: SeriesCheckpoint
    parts: Parts
    stop: Stop
    comm: Communicator
    own_probe: bool
    stage: ClassVar[str]

    def __post_init__(self) -> None:
        self._workers = self.at_once()
        self.each = one_of(self._workers, self.settings)
        self.recipe = f"{digest(self.saved.probe)} {self.settings.iterations} {self.own_probe}"

    @abstractmethod
    def at_once(self) -> int:
        """How many scans this rank solves at a time."""

    @abstractmethod
    def solved(self, index: int, scan: Scan, again: bool) -> Result | None:
        """With the settings `each`; None if it was `halted`. again: this is the second attempt."""

    @abstractmethod
    def abscissa(self) -> tuple[np.ndarray, str]:
        """Each scan's place on the axis of a plot, and that axis' label."""

    def run(self, display: Display, live: LivePicture) -> dict[int, Outcome]:
        names, seen, misfits = self.scans.series.names, [], {}
        wanted = sorted(set(range(len(names))).difference(self.scans.excluded))
        with display.task(self.scans.noun, len(wanted), stage=self.stage) as update:

            def report(index: int, outcome: Outcome) -> None:
                if outcome.reason:
                    display.say(f"Failed: {named(names[index], outcome.reason)}")
                elif not outcome.marks:
                    return
                seen.append(index)
                if outcome.marks:
                    misfits[index] = outcome.marks.fit.misfit
                    if live.due:
                        live.draw(partial(self._running_figure, index, misfits))
                update(
                    len(seen),
                    names[index] + (f"  misfit {outcome.marks.fit.misfit:.4g}" if outcome.marks else ""),
                )

            return hand_out(wanted, self._solve, self.comm, self._workers, report, self.halted)

    def retry(self, outcomes: dict[int, Outcome], display: Display) -> dict[int, Outcome]:
        """A second, longer attempt at the scans that diverged or fit far worse than the others."""
        done = {index: outcome.marks for index, outcome in outcomes.items() if outcome.marks}
        poor = [i for i in outliers({i: marks.fit for i, marks in done.items()}) if not done[i].retried]
        again = sorted([*poor, *(index for index, outcome in outcomes.items() if outcome.diverged)])
        if not again or self.settings.iterations == 0:
            return {}
        display.say(f"Trying again, with more effort: {listed([self.scans.series.names[i] for i in again])}.")
        return hand_out(
            again, lambda i: self._attempt(i, outcomes[i]), self.comm, self._workers, halted=self.halted
        )

    def would_keep(self, finished: list[Marks | None]) -> bool:
        """Whether `run` would solve nothing if it found these scans. It reads the frames."""
        kept = hand_out(range(len(finished)), lambda i: self._keeps(i, finished[i]), self.comm, self._workers)
        return all(kept.values())

    def _running_figure(self, latest: int, misfits: dict[int, float]) -> Any:
        from bh_solvers.analysis.phase import view_of
        from bh_solvers.report.live_picture import live_figure

        (places, label), result = self.abscissa(), self.parts.load(latest)[0]
        view, title = view_of(result), f"{len(misfits)} of {len(places)} {self.scans.noun}s: still running"
        phase, pixel = (
            np.where(view.lit, view.phase, np.nan),
            result.pixel_size_m and result.pixel_size_m * view.binning,
        )
        curve = places[list(misfits)], np.array(list(misfits.values()))
        return live_figure(
            title, phase, f"Phase of {self.scans.series.names[latest]}, rad", pixel, curve, label
        )

    def _keeps(self, index: int, marks: Marks | None) -> bool:
        if marks is None or index in self.scans.excluded:
            return marks is None and index in self.scans.excluded
        return marks.recipe == self.recipe and self.scans.is_unchanged(index, marks.scan)

    def _solve(self, index: int) -> Outcome:
        marks = self.parts.marks(index)
        if marks and self._keeps(index, marks):
            return Outcome(marks, kept=True)
        return self._attempt(index)

    def _attempt(self, index: int, first: Outcome | None = None) -> Outcome:
        """first: what the first attempt gave, if this is the second. The better of the two is kept."""
        again = first is not None
        try:
            scan = self.scans[index]
            result = self.solved(index, scan, again)
            if result is None:
                return Outcome()
            if first and first.marks and first.marks.fit.misfit < result.misfit[-1]:
                result = self.parts.load(index)[0]
            fit = Fit(float(result.misfit[-1]), mean_counts(scan), len(result.misfit) - 1)
            marks = Marks(self.recipe, fingerprint(scan), fit, again)
        except Exception as error:  # Whatever one scan holds, the others go on.
            return first or Outcome(reason=reason_of(error), diverged=isinstance(error, Diverged))
        # A disk that is full ends the job: it would fail every later scan after its work.
        stated = wave_grid(scan, self.settings).positions
        self.parts.save(index, replace(result, settings=self.settings), stated, marks)
        return Outcome(marks)

    def halted(self) -> bool:
        return bool(self.stop.signal)
