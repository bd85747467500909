"""The chain rule: a list of stages at one point, with its derivatives, a chunk of frames at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.model.noise import intensity_of
from bh_solvers.model.stage import PLACES, Stage, unknowns_of
from bh_solvers.model.sweep import Chunk, Kept, Sweeper

Path = list[Any]
"""What goes into each stage, and last what reaches the detector. An entry that nothing needs may be None."""


class Waves:
    """The forward model at one point. What leaves the propagation is kept, as far as the sweeper has room.

    Work space is named by a role and the stage that writes it. "change" holds what is needed only once.
    """

    def __init__(self, stages: Sequence[Stage], point: Blocks, sweeper: Sweeper) -> None:
        self.stages, self.point, self._sweeper = stages, point, sweeper
        self._kernels, self._unknowns = sweeper.algebra.kernels, unknowns_of(stages)
        if point.keys() != self._unknowns.keys():
            raise ValueError(
                f"the stages declare {sorted(self._unknowns)}, but the point has {sorted(point)}"
            )
        self._at = [stage.around(point, self._kernels) for stage in stages]
        self._kept, self.filled = Kept(sweeper), False
        self.at_detector = sum(PLACES.index(s.place) <= PLACES.index("propagation") for s in stages)
        """The index of the first stage after the propagation."""

    def forward(self, chunk: Chunk, role: str = "wave", *, inputs: bool = True) -> Path:
        """With `inputs`, also those that the derivatives need."""
        stages, first = self.stages, chunk.frames.start
        known = self._kept.waves.get(first) if self.filled else None
        needed = [i for i in range(self.at_detector) if inputs and not stages[i].linear]
        path: Path = [None] * (len(stages) + 1)
        for i, stage in enumerate(stages):
            is_kept = i + 1 == self.at_detector
            if known is not None and max(needed, default=0) <= i < self.at_detector:
                path[i + 1] = known if is_kept else None
                continue
            room = chunk.writing((role if i + 1 in needed or i + 1 >= self.at_detector else "change", i))
            if is_kept and first in self._sweeper.keeps:
                room = chunk.keeping(self._kept.waves)
            path[i + 1] = stage.forward(room, self._at[i], path[i])
            if is_kept and first in self._sweeper.keeps:
                self._kept.waves[first] = path[i + 1]
        return path

    def on_device(self, direction: Blocks) -> Blocks:
        """A direction as the stages get it. Its object may be a function of the point's object."""
        xp, found = self._kernels.xp, {}
        if callable(direction.get("object")) and not self._sweeper.has_views:
            direction = direction | {"object": direction["object"](self.point["object"])}
        for name, unknown in self._unknowns.items():
            if unknown.layout == "per_frame" and name in direction:
                found[name] = xp.asarray(np.ascontiguousarray(direction[name]))
            elif unknown.is_table or name in direction:
                found[name] = direction.get(name)
            else:
                found[name] = xp.zeros_like(self.point[name])
        return found

    def tangent(
        self, chunk: Chunk, path: Path, u: Blocks, role: str = "change", end: int | None = None
    ) -> Path:
        """The derivative of the path along u, through the stages before `end`."""
        changes: Path = [None]
        for i, stage in enumerate(self.stages[:end]):
            room = chunk.writing((role if i + 1 >= min(self.at_detector, end or len(path)) else "change", i))
            changes.append(stage.tangent(room, self._at[i], path[i], changes[i], u))
        return changes

    def onwards(self, chunk: Chunk, path: Path, first: int, change: Any, still: Blocks) -> Any:
        """What reaches the detector of a change in the input of stage `first`. still: a direction of zero."""
        for i in range(first, len(self.stages)):
            change = self.stages[i].tangent(chunk.writing(("change", i)), self._at[i], path[i], change, still)
        return change

    def room_before(self, chunk: Chunk, index: int, role: str) -> Chunk:
        """For the gradient in what goes into stage `index`, or into the noise model after the last."""
        buffer = self.stages[index - 1].gradient_buffer(chunk) if index else None
        return chunk.writing((role, index - 1), buffer)

    def adjoint(self, chunk: Chunk, path: Path, g: Any) -> None:
        """Add the tangent's adjoint of g to the chunk's gradients."""
        for i in reversed(range(len(self.stages))):
            g = self.stages[i].adjoint(self.room_before(chunk, i, "change"), self._at[i], path[i], g)

    @property
    def curved(self) -> list[int]:
        return [i for i, stage in enumerate(self.stages) if stage.curved]

    def adjoint_tangent(self, chunk: Chunk, path: Path, changes: Path, u: Blocks, g: Any, dg: Any) -> None:
        """Add the derivative along u of `adjoint(g)`, where g itself changes by dg, or None."""
        for i in reversed(range(len(self.stages))):
            stage, at = self.stages[i], self._at[i]
            if dg is not None:
                dg = stage.adjoint(self.room_before(chunk, i, "second"), at, path[i], dg)
            if stage.curved:
                more = stage.second_order_term(
                    self.room_before(chunk, i, "term"), at, path[i], changes[i], u, g
                )
                dg = more if dg is None or dg is more else dg + more
            if i > min(self.curved, default=i):
                g = stage.adjoint(self.room_before(chunk.discarding(), i, "first"), at, path[i], g)

    def intensities(self) -> Iterator[tuple[slice, Any]]:
        """This rank's modelled frames, a chunk at a time, on the calling thread."""
        for chunk in self._sweeper.in_turn():
            yield chunk.frames, intensity_of(self.forward(chunk, inputs=False)[-1])
