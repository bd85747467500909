"""Tike's penalty on the probe, Σ b |probe|², as a term of the cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np
from tike.ptycho.probe import finite_probe_support

from bh_solvers.optimize import Expansion, Problem, Sum
from bh_tike.unknowns import Blocks


@dataclass(frozen=True)
class Prices:
    """What Tike's probe options charge for light far from the centre, and in the later modes."""

    support: float = 0.0
    radius: float = 0.0
    degree: float = 0.0
    later_modes: float = 0.0

    @classmethod
    def of(cls, options: Any, algorithm: Any) -> "Prices":
        """As in Tike's rPIE, which charges them for each batch, or once if the batches are compact."""
        if options is None:
            return cls()
        times = 1 if algorithm.batch_method == "compact" else algorithm.num_batch
        shape = options.probe_support_radius, options.probe_support_degree
        return cls(times * options.probe_support, *shape, times * options.additional_probe_penalty)


def penalised(model: Any, prices: Prices, point: Blocks, frames: float) -> Problem:
    """The model with the penalty, if there is one. The model's preconditioner is made to allow for it."""
    if not (prices.support or prices.later_modes):
        return model
    probe = point["probe"]
    by_mode = cupy.asarray(np.linspace(0, prices.later_modes, len(probe), dtype=np.float32))[:, None, None]
    weight = by_mode + finite_probe_support(
        probe, p=prices.support, radius=prices.radius, degree=prices.degree
    )
    inner = model.preconditioner

    def preconditioner(here: Any) -> Callable[[Blocks], Blocks]:
        # The frames give a pixel of the probe the curvature Σ |object|², and the penalty adds its weight.
        seen = frames * (abs(here.point["object"]) ** 2).mean()
        share, precondition = cupy.sqrt(seen / (seen + weight)).astype(np.float32), inner(here)

        def damped(blocks: Blocks) -> Blocks:
            return blocks | {"probe": share * blocks["probe"]} if "probe" in blocks else blocks

        return lambda gradient: damped(precondition(damped(gradient)))

    model.preconditioner = preconditioner
    return Sum(model, [ProbePenalty(model, weight)])


@dataclass(frozen=True, eq=False)
class ProbePenalty(Problem):
    """The model gives the inner product, in which the replicas of the probe count once."""

    model: Any
    weight: Any

    def expand(self, point: Blocks) -> Expansion:
        return _Quadratic(self, point)


class _Quadratic(Expansion):
    def __init__(self, term: ProbePenalty, point: Blocks) -> None:
        self._term, self.point = term, point
        self.value = self.hessian(point, point) / 2

    def gradient(self) -> Blocks:
        return self.hessian_operator(self.point)

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self._term.model.dot(self.hessian_operator(u), v)

    def hessian_operator(self, u: Blocks) -> Blocks:
        return {} if "probe" in self._term.model.fixed else {"probe": 2 * self._term.weight * u["probe"]}
