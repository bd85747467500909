"""A series' second step: each angle is solved with the shared probe."""

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.fit.angle import solve_angle
from bh_solvers.fit.planes_memory import angles_that_fit
from bh_solvers.fit.resources import angles_at_once
from bh_solvers.fit.result import Result
from bh_solvers.workflows.holo.planes import solve_planes
from bh_solvers.workflows.series.solving import Solving


class Angles(Solving):
    stage = "series"

    def at_once(self) -> int:
        count = angles_at_once(self.scans.typical, self.settings, self.saved.probe)
        if beamline := self.scans.beamline:
            count = min(count, angles_that_fit(beamline, self.scans.typical, self.settings, apart=True))
        return count

    def solved(self, index: int, scan: Scan, again: bool) -> Result | None:
        held = self.saved.probe, self.saved.instrument
        if self.scans.beamline:
            return solve_planes(self.scans.beamline, scan, self.each, *held, self.halted, again)
        return solve_angle(
            scan,
            self.each,
            *held,
            own_probe=self.own_probe,
            holds_scale=self.saved.holds_scale,
            halted=self.halted,
            patient=again,
        )

    def abscissa(self) -> tuple[np.ndarray, str]:
        return self.scans.series.angles, "degrees"
