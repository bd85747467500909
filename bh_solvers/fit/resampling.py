"""How a solution would move if each frame's residual had another sign. See docs/errors.md.

To first order that is one Newton step: half of the frames count twice, and the others not at all.
"""

from typing import Any

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.model.detector_plane.problem import InDetectorPlane, PlaneExpansion
from bh_solvers.model.problem import ModelExpansion
from bh_solvers.optimize import Expansion, Problem
from bh_solvers.optimize.combinations import CompositionExpansion, SumExpansion
from bh_solvers.optimize.directions import newton


def random_half(count: int, draw: int) -> np.ndarray:
    """True for half of so many frames. It depends on nothing else."""
    return np.random.default_rng([count, draw]).permutation(count) % 2 == 0


def resampled_step(problem: Problem, here: Any, chosen: np.ndarray, steps: int, draw: int = 0) -> Blocks:
    """The change of the point, after so many steps of CG. Every rank must call it.

    chosen: this rank's part of a `random_half`. The step also holds what a fit that is unfinished lacks.
    """
    gradient = _resampled(problem, here, chosen, (-1) ** draw)
    step = newton(problem, _WithGradient(here, gradient), None, 2 * steps).direction
    return problem.planes.adjoint(step) if isinstance(problem, InDetectorPlane) else step


def _resampled(problem: Problem, here: Any, chosen: np.ndarray, flat_sign: float) -> Blocks:
    """The gradient with the chosen frames counted twice, and without the others."""
    if isinstance(here, SumExpansion):
        here.forget_gradient()
        return here.gradient_with(_resampled(problem, here.inner, chosen, flat_sign))
    if isinstance(here, CompositionExpansion):
        return here.around.adjoint(_resampled(problem, here.inner, chosen, flat_sign))
    if isinstance(here, ModelExpansion):
        half = here.gradient_of(chosen)
        for block in half.values():
            block *= 2
        return half
    return problem.combine(1.0, here.gradient(), 1.0, _signed(here, chosen, flat_sign))


def _signed(here: Any, chosen: np.ndarray, flat_sign: float) -> Blocks:
    """The gradient of the chosen frames' loss less the others'."""
    if isinstance(here, ModelExpansion):
        return here.model.combine(2.0, here.gradient_of(chosen), -1.0, here.gradient())
    inner = _signed(here.inner, chosen, flat_sign)
    if isinstance(here, PlaneExpansion):
        return here.from_sample_plane(inner, flat_sign)
    return here.around.adjoint(inner) if isinstance(here, CompositionExpansion) else inner


class _WithGradient(Expansion):
    def __init__(self, here: Any, gradient: Blocks) -> None:
        self.point, self.value, self._here, self._gradient = here.point, here.value, here, gradient

    def gradient(self) -> Blocks:
        return self._gradient

    def precondition(self, gradient: Blocks) -> Blocks:
        return self._here.precondition(gradient)

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self._here.hessian(u, v)

    def hessian_operator(self, u: Blocks) -> Blocks:
        return self._here.hessian_operator(u)
