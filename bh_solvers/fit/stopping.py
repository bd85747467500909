"""When a run that was given no number of iterations stops: one rule, with limits for each kind of fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from bh_solvers.acquisition.scan import Scan
from bh_solvers.settings import Settings

MOST_ITERATIONS = 1000
_DRIFT = 0.0025  # in five steps. It halves in ten more, so under 1% is still to come.


@dataclass(frozen=True, kw_only=True)
class Rule:
    """It is met after `least` iterations, once the last `window` have changed little.

    change: the share by which they may still change the misfit.
    movement: what their steps may add up to, in the unit in which the run measures its image.
    """

    least: int = 0
    change: float = math.inf
    movement: float = math.inf
    window: int = 10

    def is_met(self, misfits: Sequence[float], movements: Sequence[float] = ()) -> bool:
        """misfits: at the start and after each iteration. movements: of each step."""
        if len(misfits) <= max(self.least, self.window):
            return False
        last = misfits[-1 - self.window :]
        is_flat = self.change == math.inf or max(last) - min(last) <= self.change * last[-1]
        return is_flat and sum(movements[-self.window :]) < self.movement

    def is_met_in_detail(self, movements: Sequence[float], sizes: Sequence[float]) -> bool:
        """After a settled fit to binned frames, when half the window tells the steps' pace.

        sizes: the image's norm at the start and after each step. What binning has left of the slow phase
        goes in short steps that all point one way, and shows there.
        """
        steps = self.window // 2
        if len(sizes) <= steps:
            return False
        is_level = abs(sizes[-1] - sizes[-1 - steps]) <= _DRIFT * sizes[-1]
        return is_level and sum(movements[-steps:]) < self.movement / 2

    def for_size(self, scan: Scan) -> "Rule":
        return replace(self, least=for_size(self.least, scan))


def for_size(iterations: int, scan: Scan) -> int:
    return for_side(iterations, max(scan.frames.shape[1:]))


def for_side(iterations: int, side: int) -> int:
    """As many iterations as do for the slow phase in such frames what these do in frames of 128 pixels."""
    return round(iterations * max(1, side / 128) ** 0.5)


def on_misfit(settings: Settings) -> Rule:
    """What follows is mostly a fit to noise. Under photon noise the misfit settles before the slow phase
    does, hence the least. The slower methods creep long before they arrive."""
    fast = settings.method in ("bh-cg", "bh-qn") and not settings.paper
    return Rule(least=50, change=0.02 if fast else 0.002)


STILL = Rule(least=25, movement=0.02)
"""For steps in the detector's plane, in radians that partly cancel. By then the flat's weight is low."""
_STILL_WITHOUT_FLAT = 0.01  # Slow phase then drifts steadily one way.
_CHANGES = {4: 0.4, 7: 0.05, math.inf: 0.08}
"""For a misfit of up to so many times the noise. A faint sample hardly moves while its misfit still falls.
The verdict doubts from 5 times on, so a run that may soon get under that is given longer."""


def on_image(excess: float, *, with_flat: bool) -> Rule:
    """excess: the misfit over what noise alone leaves."""
    change = next(change for most, change in _CHANGES.items() if excess <= most)
    return replace(STILL, change=change, movement=STILL.movement if with_flat else _STILL_WITHOUT_FLAT)


AFTER_SETTLED = Rule(change=0.05)
"""For a fit that goes on from a settled one, with a further effect."""
ONE_ANGLE = Rule(least=20, change=0.2)
"""With few positions and the probe held, what is gained later is a fit to the noise."""
