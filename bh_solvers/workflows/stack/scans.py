"""The scans of a stack: what they must share, and how each is solved from its neighbour's probe."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.analysis.twin import TWIN_WARNING
from bh_solvers.errors import InputError
from bh_solvers.fit.angle import check_converging, outliers
from bh_solvers.fit.resources import angles_at_once
from bh_solvers.fit.result import Result
from bh_solvers.fit.run import Run
from bh_solvers.io.series_input import SeriesInput, find_unturned_scans
from bh_solvers.workflows.series.scans import Scans
from bh_solvers.workflows.series.solving import Solving

_COMPARED = 3  # finished scans: the fewest among which one that fits badly stands out


class StackScans(Scans):
    """They share a detector and a field. Energy, distance and the object's pixel may differ."""

    noun, is_rotation = "scan", False

    @staticmethod
    def found(paths: Sequence[Path], angles: Any, /, **geometry: Any) -> SeriesInput:
        return find_unturned_scans(paths, **geometry)

    def surveyed(self, count: int) -> list[Scan]:
        """Flats at other energies differ as if the beam drifted or the detector blurred."""
        usual = self.typical.wavelength_m
        return [scan for scan in super().surveyed(count) if scan.wavelength_m == usual] or [self.typical]

    @staticmethod
    def shared_lengths(scan: Scan) -> dict[str, float]:
        pixel = scan.pixel_size_m or 0.0
        if not scan.far_field:
            return {"detector's pixel": pixel * abs(scan.magnification)}
        spread = (scan.wavelength_m or 0.0) * (scan.distance_m or 0.0)
        return {"detector's pixel": pixel and spread / (pixel * scan.frames.shape[1])}


class FromNeighbours(Solving):
    """`saved.probe` is the user's, or empty. It serves where no scan is finished yet."""

    stage = "stack"

    @property
    def _given(self) -> np.ndarray | None:
        return self.saved.probe if self.saved.probe.size else None

    def at_once(self) -> int:
        return angles_at_once(self.scans.typical, self.settings, self._given)

    def solved(self, index: int, scan: Scan, again: bool) -> Result | None:
        """A second attempt starts afresh, in case that the neighbour's probe has led the first astray."""
        probe = None if again else self._neighbours_probe(index)
        settings = replace(self.each, iterations=None) if again else self.each
        run = Run(scan, settings, probe=self._given if probe is None else probe)
        if any(self.halted() for _ in run):
            return None
        result = run.result()
        check_converging(result)
        # Only the stack as a whole can tell a twin from an energy just below an edge.
        return replace(result, warnings=tuple(text for text in result.warnings if text != TWIN_WARNING))

    def abscissa(self) -> tuple[np.ndarray, str]:
        return np.arange(len(self.scans.series)), "scan"

    def _neighbours_probe(self, index: int) -> np.ndarray | None:
        """Of the nearest scan that any rank has finished, unless that fits far worse than the next ones."""
        count = len(self.scans.series)
        outwards = (i for step in range(1, count) for i in (index - step, index + step) if 0 <= i < count)
        found = (
            (i, self.parts.marks(i))
            for i in outwards
            if i not in self.scans.excluded and self.parts.path(i).exists()
        )
        fits = dict(islice(((i, marks.fit) for i, marks in found if marks), _COMPARED))
        for nearest in (i for i in fits if i not in outliers(fits)):
            with suppress(InputError):
                return self.parts.load(nearest)[0].probe
        return None
