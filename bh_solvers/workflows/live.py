"""Redrawing a long run's picture as it goes, so that it can be watched."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from bh_solvers.errors import InputError

SHARE = 0.04
"""Of a run's time. It leaves room under a twentieth for a drawing that takes longer than the last."""
FIRST_COST_S = 2.0
"""What the first drawing is taken to cost, with the import of Matplotlib."""


class LivePicture:
    """Its time counts from its making. path: None for a run that has no picture."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._began, self._spent, self._cost = path, time.monotonic(), 0.0, FIRST_COST_S

    @property
    def due(self) -> bool:
        return self._path is not None and self._spent + self._cost <= SHARE * (time.monotonic() - self._began)

    def draw(self, figure: Callable[[], Any]) -> None:
        """figure() gives None on a rank that only helps. A full disk is for the final outputs to report."""
        from bh_solvers.report.drawing import save_picture

        assert self._path
        began = time.monotonic()
        with suppress(InputError):
            if (drawn := figure()) is not None:
                save_picture(drawn, self._path)
        self._cost = time.monotonic() - began
        self._spent += self._cost
