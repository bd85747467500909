"""What the solvers need to know of a function. Subclass both protocols to inherit their defaults."""

from abc import abstractmethod
from typing import Any, Protocol

import numpy as np

Vector = Any
"""A point or a direction: an array, or anything that the problem's `dot` and `combine` accept."""
Forms = tuple[float, float, float]
"""The bilinear Hessian at (u, u), (u, v) and (v, v)."""


class Expansion(Protocol):
    """f(x + u) ≈ value + ⟨gradient, u⟩ + hessian(u, u) / 2 around one point x."""

    point: Vector
    value: float

    @abstractmethod
    def gradient(self) -> Vector: ...

    @abstractmethod
    def hessian(self, u: Vector, v: Vector) -> float:
        """The bilinear Hessian, or a positive semi-definite stand-in for it."""

    def hessian_operator(self, u: Vector) -> Vector:
        """H(u), with ⟨H(u), v⟩ = hessian(u, v). Only BH-QN needs it."""
        raise NotImplementedError(f"BH-QN needs {type(self).__name__}.hessian_operator")

    def hessian_pair(self, u: Vector, v: Vector) -> Forms:
        """The bilinear Hessian at (u, u), (u, v) and (v, v). Override it where the three share work."""
        return self.hessian(u, u), self.hessian(u, v), self.hessian(v, v)

    def hessian_pair_with_last_step(self, u: Vector) -> Forms | None:
        """`hessian_pair` with the direction that led here as v, if that step has left a cheaper way to it."""
        return None

    def precondition(self, gradient: Vector) -> Vector:
        """A symmetric, positive semi-definite guess at the Hessian's inverse, applied to `gradient`."""
        return gradient


class Problem(Protocol):
    """A real function on a space with an inner product. Only `accumulate` may change an argument."""

    @abstractmethod
    def expand(self, point: Vector) -> Expansion: ...

    def dot(self, u: Vector, v: Vector) -> float:
        """The real inner product."""
        return float(np.vdot(u, v).real)

    def combine(self, a: float, u: Vector, b: float, v: Vector) -> Vector:
        """a u + b v."""
        return a * u + b * v

    def accumulate(self, a: float, u: Vector, b: float, v: Vector) -> Vector:
        """`combine` with a u that is of no further use. Override it to write the result there."""
        return self.combine(a, u, b, v)

    def advance(self, here: Expansion, direction: Vector, length: float) -> Expansion:
        """The expansion one step on."""
        return self.arrive(here, direction, length, self.combine(1.0, here.point, length, direction))

    def arrive(self, here: Expansion, direction: Vector | None, length: float, point: Vector) -> Expansion:
        """The expansion at `point`, where that step from `here` ends. Override it to carry work over."""
        return self.expand(point)


def accumulated(algebra: Any, a: float, u: Vector, b: float, v: Vector) -> Vector:
    """`accumulate`. A problem or a map need not inherit from the protocol, and so may lack it."""
    return getattr(algebra, "accumulate", algebra.combine)(a, u, b, v)
