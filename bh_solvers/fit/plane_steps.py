"""What a run adds to its steps in the detector's plane: leaps, the flat's release, and when to stop."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bh_solvers.fit.judging import excess_of
from bh_solvers.fit.loop import Loop
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.stopping import STILL, on_image
from bh_solvers.fit.unwinding import DUE, unwound
from bh_solvers.fit.zoom import is_due, rescaled, zoom_of
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.detector_plane.problem import InDetectorPlane

_RECOVERY_STEPS = 5  # steps after a leap, in which the fit must get below where it was

Landing = tuple[Blocks, Blocks]
"""Where a leap ends: a point, and a direction to be conjugate to, if any."""


@dataclass(eq=False)
class PlaneSteps:
    """first: the iteration from which on the run takes them.
    movements: the rms turn of the object's phase in each.
    noise: the misfit that noise alone leaves, as the residual shows it once the image is still.
    """

    first: int
    movements: list[float] = field(default_factory=list)
    noise: float = 0.0

    @classmethod
    def of(cls, state: Mapping[str, np.ndarray]) -> "PlaneSteps":
        """The inverse of `state`."""
        first, noise = (state.get(name, 0) for name in ("plane_from", "noise_misfit"))
        return cls(int(first), state["movements"].tolist(), float(noise))

    def state(self, loop: Loop) -> dict[str, np.ndarray]:
        weight = loop.here.flat_weight if isinstance(loop.problem, InDetectorPlane) else 0.0
        found = {"plane_from": self.first, "movements": self.movements, "noise_misfit": self.noise}
        return {name: np.array(value) for name, value in (found | {"flat_weight": weight}).items()}

    def take(self, loop: Loop, step: Callable[[], None], setup: Setup, nominal: np.ndarray) -> None:
        """One iteration."""
        take_step(loop, step, lambda: self._leap(loop, setup, nominal))
        self.movements.append(loop.here.movement)
        if not self.noise and STILL.is_met([*loop.misfits[self.first :], 0.0], self.movements):
            misfit = loop.frames.squared_residual / float(setup.store.counts.sum())
            self.noise = misfit / max(excess_of(setup, loop.frames), 1e-30)

    def _leap(self, loop: Loop, setup: Setup, nominal: np.ndarray) -> Landing | None:
        """To a point without zoom or vortices, if it is time and there are any."""
        iteration = len(loop.history) - 1
        if iteration in DUE and (cured := unwound(setup, loop.point)):
            return cured, {}
        if may_zoom(loop, self.movements) and (zoom := zoom_of(setup, loop.frames, nominal)) is not None:
            return rescaled(setup, loop.point, loop.vectors()["direction"], zoom)
        return None

    def have_settled(self, loop: Loop) -> bool:
        excess = loop.misfits[-1] / self.noise if self.noise else math.inf
        rule = on_image(excess, with_flat=loop.here.flat_weight > 0)
        return rule.is_met(loop.misfits[self.first :], self.movements)


def may_zoom(loop: Loop, movements: Sequence[float]) -> bool:
    """Whether it is time to, and probe and positions are free."""
    free = {"probe", "positions"} <= loop.vectors()["direction"].keys()
    return free and len(movements) > 0 and is_due(len(loop.history) - 1, movements[-1])


def take_step(loop: Loop, step: Callable[[], None], leap: Callable[[], Landing | None]) -> None:
    """One iteration. If its leap gains nothing, it is taken again without."""
    point, direction = loop.point, loop.vectors()["direction"]
    value, weight = loop.here.value, loop.here.flat_weight
    if landing := leap():
        _stand_at(loop, *landing, weight)
        del landing
        for _ in range(_RECOVERY_STEPS):
            step()
            if not loop.stalled and loop.here.value <= value:
                return
        _stand_at(loop, point, direction, weight)
    del direction
    step()


def _stand_at(loop: Loop, point: Blocks, direction: Blocks, flat_weight: float) -> None:
    loop.stand_at(loop.problem, point, direction)
    loop.here.flat_weight = flat_weight
