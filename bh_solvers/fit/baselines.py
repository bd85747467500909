"""The paper's first-order baselines, on the same model and kernels, with all frames in one batch."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.model.problem import Model, ModelExpansion
from bh_solvers.model.stage import unknowns_of
from bh_solvers.model.sweep import Chunk
from bh_solvers.optimize import State

# Each step size is the best that `benchmarks/step_sizes.py` finds over a simulated and a measured scan.
LSQML_STEP = 1.4
"""A multiple of the least-squares step for object and probe."""
LSQML_POSITION_STEP = 1.0
"""A multiple of each position's own Gauss-Newton step."""
ADAM_RATE = 0.06
"""Per iteration, as a share of the object's and the probe's typical size."""
ADAM_POSITION_RATE = 0.1
"""Pixels per iteration."""
_DECAYS = (0.9, 0.999)


def lsqml(
    model: Model, state: State, step: float = LSQML_STEP, position_step: float = LSQML_POSITION_STEP
) -> Iterator[State]:
    """Odstrčil, Menzel and Guizar-Sicairos (2018): two propagations per frame and iteration.

    The gradients are divided by the illumination. Object and probe each get the step that best explains the
    exit waves' update by least squares. The positions and what lies beyond the sample, which that fit does
    not see, get their own Gauss-Newton steps.
    """
    while True:
        here: Any = state.here
        ascent = here.precondition(here.gradient())
        beyond = unknowns_of(model.stages[here.waves.at_detector - 1 :])
        own = {"positions": position_step} | dict.fromkeys(beyond, 1.0)
        parts = [
            {"object": ascent["object"]},
            {n: x for n, x in ascent.items() if n not in ("object", *own)},
        ]
        pulls = [model.dot(here.gradient(), part) / 2 for part in parts]
        lengths = step * np.linalg.lstsq(_exit_wave_products(model, here, parts), pulls, rcond=1e-9)[0]
        direction = model.combine(-float(lengths[0]), parts[0], -float(lengths[1]), parts[1])
        direction |= {name: -share / 2 * ascent[name] for name, share in own.items() if name in ascent}
        state = _moved(model, state, direction, None)
        yield state


def _exit_wave_products(model: Model, here: ModelExpansion, parts: list[Blocks]) -> np.ndarray:
    """The inner products of the two directions' changes to the exit waves."""
    waves, directions = here.waves, [here.waves.on_device(part) for part in parts]

    def task(chunk: Chunk) -> None:
        path, end = waves.forward(chunk), waves.at_detector - 1
        roles = zip(directions, ("change", "second"), strict=True)
        changes = [waves.tangent(chunk, path, u, role, end)[-1] for u, role in roles]
        for column, (i, j) in enumerate(((0, 0), (0, 1), (1, 1))):
            chunk.sums("products")[0, column] = chunk.kernels.dot(changes[i], changes[j])

    uu, uv, vv = model.sweeper.over_ranks(model.sweeper.run(task, {}, {"products": 3}).sums["products"])
    return np.array([[uu, uv], [uv, vv]])


def adam(
    model: Model, state: State, rate: float = ADAM_RATE, position_rate: float = ADAM_POSITION_RATE
) -> Iterator[State]:
    """Kingma and Ba (2015), with exact gradients. The state's direction holds the two running moments."""
    while True:
        point, moments, direction = state.here.point, dict(state.direction or {}), {}
        first, second = (1 - decay ** (state.iteration + 1) for decay in _DECAYS)
        size = float(model.algebra.kernels.dot(point["probe"], point["probe"]) / point["probe"].size) ** 0.5
        rates = {name: rate for name, unknown in model.unknowns.items() if unknown.is_table}
        rates |= {"object": rate, "positions": position_rate}
        for name, g in state.here.gradient().items():
            mean = moments[name] = _DECAYS[0] * moments.get(name, 0) + (1 - _DECAYS[0]) * g
            square = _DECAYS[1] * moments.get(f"square/{name}", 0) + (1 - _DECAYS[1]) * (
                g.real**2 + g.imag**2
            )
            moments[f"square/{name}"] = square
            length = rates.get(name, rate * size) * second**0.5 / first
            direction[name] = -length * mean / (square**0.5 + 1e-20)
        state = _moved(model, state, direction, moments)
        yield state


def _moved(model: Model, state: State, direction: Blocks, memory: Blocks | None) -> State:
    """The baselines have no guard, but stand still rather than return NaN."""
    there = None if state.stalled else model.advance(state.here, direction, 1.0)
    if there is None or not np.isfinite(there.value):
        return State(state.here, state.iteration + 1, stalled=True)
    return State(there, state.iteration + 1, memory)


BASELINES: dict[str, Any] = {"lsqml": lsqml, "adam": adam}
