"""The one run loop: a solver's steps with their history, a rule for stopping, and what a checkpoint needs."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.baselines import BASELINES
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.problem import ModelExpansion, model_part
from bh_solvers.optimize import Expansion, Problem, State, steps
from bh_solvers.settings import Settings

VECTORS = ("point", "direction", "origin")
"""Where a run stands, the last step's direction, and where that step began."""


class Progress(NamedTuple):
    iteration: int
    misfit: float
    seconds: float


class Loop:
    """Iterate over it for a `Progress` per iteration. Stop at any time, and iterate on later.

    counts: the sum of all frames, which the misfit is relative to.
    most: the iterations after which a run stops that was given no number of them, and has not settled.
    history: a row that begins with misfit and seconds, at the start and after each iteration.
    """

    def __init__(self, settings: Settings, counts: float, most: int) -> None:
        self.settings, self._counts, self._most = settings, counts, most
        self.history: list[tuple[float, ...]] = []
        self._origin: Blocks = {}

    def begin(self, problem: Problem, point: Blocks, began: float, here: Expansion | None = None) -> None:
        """began: the `time.perf_counter()` at which the search for this point began. here: if it is known."""
        self.problem, self._state = problem, State(here or problem.expand(point))
        if not math.isfinite(self._state.here.value):
            raise InputError("the frames or the start hold values too large to compute with")
        self.history = [self._row(time.perf_counter() - began)]

    def resume(
        self,
        problem: Problem,
        vectors: Mapping[str, Blocks],
        history: np.ndarray,
        length: float,
        stalled: bool,
    ) -> None:
        """The inverse of `vectors`, with the last step's length."""
        point, direction, self._origin = (vectors[kind] for kind in VECTORS)
        self.problem, self.history = problem, [tuple(row) for row in history.tolist()]
        if self._origin:
            here = problem.arrive(problem.expand(self._origin), direction, length, point)
        else:
            here = problem.expand(point)
        self._state = State(here, len(self.history) - 1, direction or None, length, stalled)

    def change_problem(self, problem: Problem) -> None:
        """Go on from the same point, without the last direction."""
        self.stand_at(problem, self.point)

    def stand_at(self, problem: Problem, point: Blocks, direction: Blocks | None = None) -> None:
        """Take the next iteration, or the one under way, from here. direction: to be conjugate to."""
        del self._state  # Its waves make room for the new ones.
        self.problem = problem
        self._state = State(problem.expand(point), len(self.history) - 1, direction or None)

    def __iter__(self) -> Iterator[Progress]:
        while not self._finished():
            began = time.perf_counter()
            self._step()
            # An iteration may have taken several steps.
            self._state = replace(self._state, iteration=len(self.history))
            self.history.append(self._row(self.history[-1][1] + time.perf_counter() - began))
            yield Progress(self._state.iteration, *self.history[-1][:2])

    @property
    def here(self) -> Any:
        """The problem's expansion at the point."""
        return self._state.here

    @property
    def stalled(self) -> bool:
        return self._state.stalled

    @property
    def point(self) -> Blocks:
        return self._state.here.point

    @property
    def frames(self) -> ModelExpansion:
        """The 2D model at the point."""
        return model_part(self._state.here)

    @property
    def misfits(self) -> list[float]:
        return [row[0] for row in self.history]

    @property
    def converged(self) -> bool:
        return self._state.stalled or self._has_settled()

    def vectors(self) -> dict[str, Blocks]:
        """This rank's part of each of VECTORS. No later step changes their arrays."""
        direction = self._state.direction or {}
        stepped = direction and self.settings.method not in BASELINES
        return dict(zip(VECTORS, (self.point, direction, self._origin if stepped else {}), strict=True))

    def for_rescue(self, snapshot: Any) -> Any:
        """What of a snapshot can still be saved during the next iteration."""
        return snapshot

    def _step(self) -> None:
        method, self._origin = self.settings.method, self._worth_keeping(self.point)
        if method in BASELINES:
            self._state = next(BASELINES[method](self.problem, self._state))
        else:
            self._state = next(steps(self.problem, self._state, method, guard=not self.settings.paper))

    def _has_settled(self) -> bool:
        raise NotImplementedError

    def _worth_keeping(self, origin: Blocks) -> Blocks:
        return origin

    def _row(self, seconds: float) -> tuple[float, ...]:
        return self.frames.squared_residual / self._counts, seconds

    def _finished(self) -> bool:
        wanted = self.settings.iterations
        if wanted is None:
            return self.converged or self._state.iteration >= self._most
        return self._state.iteration >= wanted


def flattened(vectors: Mapping[str, Blocks]) -> dict[str, np.ndarray]:
    """As a checkpoint's arrays."""
    return {f"{kind}/{name}": block for kind, vector in vectors.items() for name, block in vector.items()}


def vector_in(arrays: Mapping[str, np.ndarray], kind: str) -> Blocks:
    """The inverse of `flattened`, for one vector."""
    return {name.removeprefix(f"{kind}/"): x for name, x in arrays.items() if name.startswith(f"{kind}/")}


def packed_texts(texts: tuple[str, ...]) -> np.ndarray:
    """As an array for a checkpoint. A text may quote a file name that is not valid Unicode."""
    return np.frombuffer("\n".join(texts).encode(errors="replace"), np.uint8)


def unpacked_texts(packed: np.ndarray | None) -> tuple[str, ...]:
    return () if packed is None else tuple(packed.tobytes().decode().splitlines())
