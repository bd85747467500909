"""A joint reconstruction from its first point to its volume, one iteration at a time."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.model.blocks import Blocks
from bh_solvers.optimize import State, steps
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.ptycho.run import Progress, packed_notes, unpacked_notes
from bh_solvers.scan.scan import Scan
from bh_solvers.settings import Settings
from bh_solvers.tomo.joint.placement import Placement
from bh_solvers.tomo.joint.problem import IN_SLABS, JointExpansion
from bh_solvers.tomo.joint.setup import JointSetup
from bh_solvers.tomo.joint.start import Start, first_point

MOST_ITERATIONS = 300
_WINDOW, _SETTLED = 10, 0.006  # The last so many steps add up to this share of δ at most.
_REWEIGH = 0.9  # The penalty follows the residual whenever that has fallen to this share.


@dataclass(frozen=True)
class Prior:
    """smoothing: the penalty's weight relative to what suits the noise. delta_beta: a ratio to hold."""

    smoothing: float = 1.0
    delta_beta: float | None = None

    @property
    def channels(self) -> int:
        return 1 if self.delta_beta else 2


class Saved(NamedTuple):
    """A run's `state()`, and a function that gives its `slabs()` for any rows."""

    state: dict[str, np.ndarray]
    slabs: Callable[[range], dict[str, np.ndarray]]


class JointRun:
    """Iterate over it for a `Progress` per iteration. Every rank makes the same calls.

    open_scan(index) gives one of the inputs. `settings` must name this rank's threads and memory.
    history: a row of misfit, seconds and the step's share of δ, at the start and after each iteration.
    """

    def __init__(
        self, open_scan: Callable[[int], Scan], settings: Settings, prior: Prior,
        begin: Start | Saved, comm: Communicator,
    ) -> None:  # fmt: skip
        began = time.perf_counter()
        self._settings, self._prior, self._comm = settings, prior, comm
        if isinstance(begin, Saved):
            placement, self._first_probe = Placement.from_arrays(begin.state), begin.state["first_probe"]
        else:
            placement, self._first_probe = begin.placement, begin.probe
        self.setup = JointSetup(open_scan, placement, self._first_probe, prior.channels, settings, comm)
        self._origin: Blocks = {}
        if isinstance(begin, Saved):
            self._restore(begin)
            return
        self._joint, point = first_point(self.setup, begin, prior.delta_beta)
        residual = self._joint.model.expand(self._joint.on_mosaic(point)[1]).squared_residual
        if not math.isfinite(residual):
            raise InputError("the frames or the start hold values too large to compute with")
        self.history = [(residual / self.setup.counts.sum(), time.perf_counter() - began, np.inf)]
        self._weigh(self.noise)
        self._state, self.notes = State(self._joint.expand(point)), (*begin.notes, *self.setup.notes)

    @property
    def noise(self) -> float:
        """The residual of a pixel's amplitude (rms). Counted photons leave ½."""
        pixels = len(self.setup.placement.positions) * math.prod(self.setup.scan.frames.shape[1:])
        return math.sqrt(self.history[-1][0] * self.setup.counts.sum() / pixels)

    @property
    def converged(self) -> bool:
        return self._state.stalled or sum(step for _, _, step in self.history[-_WINDOW:]) < _SETTLED

    def __iter__(self) -> Iterator[Progress]:
        wanted = self._settings.iterations
        while self._state.iteration < (MOST_ITERATIONS if wanted is None else wanted):
            if wanted is None and self.converged:
                return
            began = time.perf_counter()
            self._step()
            seconds = self.history[-1][1] + time.perf_counter() - began
            misfit = self.here.frames.squared_residual / self.setup.counts.sum()
            self.history.append((misfit, seconds, self._step_share()))
            yield Progress(self._state.iteration, misfit, seconds)

    def _step(self) -> None:
        if self._prior.smoothing and self.noise < _REWEIGH * self._weighed_for:
            self._weigh(self.noise)
            self._state = State(self._joint.expand(self.here.point), self._state.iteration)
        self._origin = {name: block for name, block in self.here.point.items() if name != "volume"}
        self._state = next(steps(self._joint, self._state, self._settings.method))

    def _weigh(self, noise: float) -> None:
        """What the model cannot explain counts as noise too, so a poor start is smoothed more at first."""
        self._weighed_for = noise
        self._joint = self.setup.weighted(self._joint, noise, self._prior.smoothing)

    def _step_share(self) -> float:
        if self._state.direction is None:
            return 0.0
        light = self.setup.light[self.setup.grid.slab(self._comm)]
        lags = (vector["volume"][:, :, 0] for vector in (self._state.direction, self.here.point))
        sums = [np.einsum("yxz,yxz->yz", lag, lag).sum(0, dtype=float) @ light**2 for lag in lags]
        step, whole = self._comm.sum(np.array(sums))
        return abs(self._state.length) * math.sqrt(step / whole) if whole else 0.0

    @property
    def here(self) -> JointExpansion:
        assert isinstance(self._state.here, JointExpansion)
        return self._state.here

    def state(self) -> dict[str, np.ndarray]:
        """With `slabs`, all that a new run needs to go on exactly as this one would."""
        arrays = {
            f"{kind}/{name}": block
            for kind, vector in self._vectors()
            for name, block in self.setup.gathered(vector, is_point=kind != "direction").items()
        }
        numbers = self._weighed_for, self._state.length, self._state.stalled
        return arrays | self.setup.placement.arrays() | {
            "first_probe": self._first_probe,
            "mix": self._joint.mix,
            "history": np.array(self.history),
            "numbers": np.array(numbers),
            "notes": packed_notes(self.notes),
        }  # fmt: skip

    def slabs(self) -> dict[str, np.ndarray]:
        """This rank's arrays whose last axis is the rows `setup.grid.slab`."""
        return {f"{kind}/{n}": v[n] for kind, v in self._vectors() for n in IN_SLABS if n in v}

    def _vectors(self) -> list[tuple[str, Blocks]]:
        moved = self._state.direction
        return [
            ("point", self.here.point),
            *([("direction", moved), ("origin", self._origin)] if moved else []),
        ]

    def _restore(self, saved: Saved) -> None:
        slabs = saved.slabs(self.setup.grid.slab(self._comm))

        def blocks(arrays: dict[str, np.ndarray], kind: str) -> Blocks:
            return {n.removeprefix(kind): x for n, x in arrays.items() if n.startswith(kind)}

        point, direction, self._origin = (
            self.setup.own_part(blocks(saved.state, kind), is_point=kind != "direction/")
            | blocks(slabs, kind)
            for kind in ("point/", "direction/", "origin/")
        )
        noise, length, stalled = saved.state["numbers"].tolist()
        self.history = [tuple(row) for row in saved.state["history"].tolist()]
        self.notes = unpacked_notes(saved.state["notes"])
        self._joint = self.setup.problem(point, saved.state["mix"])
        self._weigh(noise)
        joint, step = self._joint, None
        if direction:
            step = joint.model.expand(joint.on_mosaic(self._origin)[1]), direction, length
        here = JointExpansion(joint, point, step)
        self._state = State(here, len(self.history) - 1, direction or None, length, bool(stalled))
