"""The second stage of `bh-ptycho series`: every angle, solved or found on disk, by whichever core is free."""

import json
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bh_solvers.cli.long_run import Stop
from bh_solvers.cli.progress import Display
from bh_solvers.cli.series_scans import Scans, named, reason_of
from bh_solvers.io.checkpoint import digest, scan_identity
from bh_solvers.io.series_parts import Parts
from bh_solvers.parallel.communicator import Alone, Communicator
from bh_solvers.parallel.handout import hand_out
from bh_solvers.ptycho.angle import Fit, mean_counts, solve_angle
from bh_solvers.ptycho.resources import angles_at_once, one_of
from bh_solvers.ptycho.scan import Scan
from bh_solvers.ptycho.settings import Settings


class Outcome(NamedTuple):
    """An angle has a `fit`, or a `reason` why it failed, or neither if a signal stopped it.

    source: a hash of all that it was computed from. kept: an earlier run computed it.
    """

    fit: Fit | None = None
    source: str = ""
    kept: bool = False
    reason: str = ""


@dataclass(eq=False)
class Angles:
    """Every rank makes the same calls. `settings` holds the whole rank's threads and memory."""

    scans: Scans
    settings: Settings
    probe: np.ndarray
    own_probe: bool
    parts: Parts
    stop: Stop
    comm: Communicator

    def __post_init__(self) -> None:
        self._workers = angles_at_once(self.scans.typical, self.settings, self.probe)
        self._each = one_of(self._workers, self.settings)
        self._recipe = f"{digest(self.probe)} {self.settings.iterations} {self.own_probe}"

    def run(self, display: Display) -> dict[int, Outcome]:
        names, seen = self.scans.series.names, []
        with display.task("angle", len(names)) as update:

            def report(index: int, outcome: Outcome) -> None:
                if outcome.reason:
                    display.say(f"Failed: {named(names[index], outcome.reason)}")
                elif not outcome.fit:
                    return
                seen.append(index)
                update(
                    len(seen), names[index] + (f"  misfit {outcome.fit.misfit:.4g}" if outcome.fit else "")
                )

            return hand_out(range(len(names)), self._solve, self.comm, self._workers, report, self._halted)

    def sources(self) -> list[str]:
        """What `run` would give as each angle's source. It reads the frames, and solves nothing."""

        def source(index: int) -> str:
            try:
                return self._source(self.scans[index])
            except Exception:  # `run` will report it.
                return ""

        found = hand_out(range(len(self.scans.series)), source, self.comm, self._workers)
        return [found[index] for index in sorted(found)]

    def _solve(self, index: int) -> Outcome:
        marks = self.parts.marks(index)
        earlier = None
        if marks.get("recipe") == self._recipe:
            earlier = Outcome(Fit(*json.loads(marks["fit"])), marks["source"], kept=True)
        try:
            scan = self.scans[index]
            source = self._source(scan)
        except Exception as error:  # A finished angle outlives its input.
            return earlier or Outcome(reason=reason_of(error))
        if earlier and earlier.source == source:
            return earlier
        try:
            result = solve_angle(scan, self._each, self.probe, own_probe=self.own_probe, halted=self._halted)
            if result is None:
                return Outcome()
            fit = Fit(float(result.misfit[-1]), mean_counts(scan), len(result.misfit) - 1)
        except Exception as error:  # Whatever one angle holds, the others go on.
            return Outcome(reason=reason_of(error))
        # A disk that is full ends the job: it would fail every later angle after its work.
        marks = {"recipe": self._recipe, "source": source, "fit": json.dumps(fit)}
        self.parts.save(index, replace(result, settings=self.settings), scan.positions, marks)
        return Outcome(fit, source)

    def _source(self, scan: Scan) -> str:
        return digest([self._recipe, *scan_identity(scan, Alone()).values()])

    def _halted(self) -> bool:
        return bool(self.stop.signal)
