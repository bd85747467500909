"""The outer loop: a direction, Newton's step along it, and a guard."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from bh_solvers.optimize.directions import PUBLISHED, RULES, Search, steepest
from bh_solvers.optimize.problem import Expansion, Problem, Vector

_TRIALS = 6


@dataclass(frozen=True)
class State:
    """Where a solver stands: `here` was reached by a step of `length` along `direction`.

    `stalled` says that every step that was tried raised the value. A step that leaves it as it is does not
    count, so near a minimum a run needs a limit of its own.
    """

    here: Expansion
    iteration: int = 0
    direction: Vector | None = None
    length: float = 0.0
    stalled: bool = False


def steps(problem: Problem, state: State, method: str = "bh-cg", *, guard: bool = True) -> Iterator[State]:
    """The states that follow `state`, without end. Start from `State(problem.expand(point))`.

    With the guard the value never rises. Without it the methods are as published, and Newton's step
    is taken if it leads to a finite value.
    """
    if method not in RULES:
        raise ValueError(f"method must be one of {', '.join(RULES)}, not {method!r}")
    if not math.isfinite(state.here.value):
        raise ValueError(f"the value at the starting point is {state.here.value}")
    rules = dict.fromkeys(((RULES if guard else PUBLISHED)[method], steepest))
    while True:
        reached = None
        for rule in () if state.stalled else rules:
            search = rule(problem, state.here, state.direction, state.iteration)
            if reached := _newton_step(problem, state, search, guard):
                break
        state = reached or State(state.here, state.iteration + 1, stalled=True)
        yield state


def _newton_step(problem: Problem, state: State, search: Search, guard: bool) -> State | None:
    """α = −⟨∇f, s⟩ / H(s, s), shortened while the guard objects."""
    here, (direction, slope, curvature) = state.here, search
    if not math.isfinite(slope + curvature) or slope == 0 or (guard and slope > 0):
        return None
    length = -slope / (abs(curvature) if guard else curvature) if curvature else 1.0
    for _ in range(_TRIALS):
        there = problem.advance(here, direction, length)
        rise = there.value - here.value
        if math.isfinite(rise) and (rise <= 0 or not guard):
            # A step along a curve leaves its direction as it is at the end.
            return State(there, state.iteration + 1, getattr(there, "end_direction", direction), length)
        del there  # Its memory serves the next trial.
        # The lowest point of the parabola with this value, this slope and that rise.
        share = -slope * length / (2 * (rise - slope * length)) if math.isfinite(rise) else 0.0
        length *= max(share, 0.05)
    return None


def minimize(
    problem: Problem, point: Vector, iterations: int, method: str = "bh-cg", *, guard: bool = True
) -> State:
    """The state after so many iterations from `point`."""
    if not iterations:
        return State(problem.expand(point))
    return next(
        islice(steps(problem, State(problem.expand(point)), method, guard=guard), iterations - 1, None)
    )
