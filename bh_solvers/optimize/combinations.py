"""Sums and compositions of problems, with their derivatives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from bh_solvers.optimize.lazy import lazy
from bh_solvers.optimize.problem import Expansion, Forms, Problem, Vector, accumulated


@dataclass(frozen=True, eq=False)
class Sum(Problem):
    """f + Σ g. The `main` term f gives the vectors' algebra and the preconditioner, and may bound a step."""

    main: Problem
    others: Sequence[Problem]

    def dot(self, u: Vector, v: Vector) -> float:
        return self.main.dot(u, v)

    def combine(self, a: float, u: Vector, b: float, v: Vector) -> Vector:
        return self.main.combine(a, u, b, v)

    def accumulate(self, a: float, u: Vector, b: float, v: Vector) -> Vector:
        return accumulated(self.main, a, u, b, v)

    def expand(self, point: Vector) -> "SumExpansion":
        return SumExpansion(self, self.main.expand(point), None)

    def arrive(self, here: Any, direction: Vector, length: float, point: Vector) -> "SumExpansion":
        here.forget_gradient()
        return SumExpansion(self, self.main.arrive(here.inner, direction, length, point), direction)


class SumExpansion(Expansion):
    """inner: the main term's. Its gradient is overwritten if its problem accumulates in place."""

    def __init__(self, problem: Sum, inner: Expansion, last_step: Vector | None) -> None:
        self.inner, self.point, self._problem, self._last_step = inner, inner.point, problem, last_step

    @lazy
    def _others(self) -> list[Expansion]:
        return [term.expand(self.point) for term in self._problem.others]

    @lazy
    def _gradient(self) -> Vector:
        return self.gradient_with(self.inner.gradient())

    def gradient_with(self, main: Vector) -> Vector:
        """If this were the main term's."""
        return self._total(main, (term.gradient() for term in self._others))

    def forget_gradient(self) -> None:
        """To free its memory. It is computed again if it is asked for."""
        vars(self).pop("_gradient", None)

    @lazy
    def value(self) -> float:  # type: ignore[override]
        return sum(term.value for term in (self.inner, *self._others))

    def gradient(self) -> Vector:
        return self._gradient

    def precondition(self, gradient: Vector) -> Vector:
        return self.inner.precondition(gradient)

    def hessian(self, u: Vector, v: Vector) -> float:
        return self.hessian_pair(u, v)[1]

    def hessian_pair(self, u: Vector, v: Vector) -> Forms:
        return _added(self.inner.hessian_pair(u, v), *(term.hessian_pair(u, v) for term in self._others))

    def hessian_pair_with_last_step(self, u: Vector) -> Forms | None:
        main = self.inner.hessian_pair_with_last_step(u)
        return main and _added(main, *(term.hessian_pair(u, self._last_step) for term in self._others))

    def hessian_operator(self, u: Vector) -> Vector:
        return self._total(
            self.inner.hessian_operator(u), (term.hessian_operator(u) for term in self._others)
        )

    def _total(self, total: Vector, others: Iterable[Vector]) -> Vector:
        for other in others:
            total = self._problem.accumulate(1.0, total, 1.0, other)
        return total


class Linearisation(Protocol):
    """A map m around one point x. `image` is m(x)."""

    image: Vector

    def tangent(self, u: Vector) -> Vector:
        """J u."""

    def adjoint(self, g: Vector) -> Vector:
        """J* g."""

    def second_order_term(self, du: Vector, g: Vector) -> Vector:
        """The change of `adjoint(g)` along the direction whose tangent is du."""

    def precondition(self, gradient: Vector, inner: Expansion) -> Vector: ...

    def point_of(self, image: Vector) -> Vector:
        """x, with whatever the inner problem has changed in m(x) to keep it within bounds."""


class Map(Protocol):
    """From the unknowns of a composition to those of its inner problem. It has their algebra."""

    def dot(self, u: Vector, v: Vector) -> float: ...

    def combine(self, a: float, u: Vector, b: float, v: Vector) -> Vector: ...

    def at(self, point: Vector) -> Linearisation: ...


@dataclass(frozen=True, eq=False)
class Composition(Problem):
    """f(m(x)). Unless `exact`, the Hessian is J* H J, without the second derivative of m."""

    inner: Problem
    map: Map
    exact: bool = False

    def dot(self, u: Vector, v: Vector) -> float:
        return self.map.dot(u, v)

    def combine(self, a: float, u: Vector, b: float, v: Vector) -> Vector:
        return self.map.combine(a, u, b, v)

    def accumulate(self, a: float, u: Vector, b: float, v: Vector) -> Vector:
        return accumulated(self.map, a, u, b, v)

    def expand(self, point: Vector) -> "CompositionExpansion":
        around = self.map.at(point)
        return CompositionExpansion(self, around, self.inner.expand(around.image))

    def arrive(self, here: Any, direction: Vector, length: float, point: Vector) -> "CompositionExpansion":
        """The inner problem's path is curved, so it is told the step's ends, but no direction."""
        around = self.map.at(point)
        return CompositionExpansion(self, around, self.inner.arrive(here.inner, None, length, around.image))


class CompositionExpansion(Expansion):
    """The gradient is computed on each call."""

    def __init__(self, problem: Composition, around: Linearisation, inner: Expansion) -> None:
        self._problem, self.around, self.inner = problem, around, inner
        self.point, self.value = around.point_of(inner.point), inner.value

    def gradient(self) -> Vector:
        return self.around.adjoint(self.inner.gradient())

    def precondition(self, gradient: Vector) -> Vector:
        return self.around.precondition(gradient, self.inner)

    def hessian(self, u: Vector, v: Vector) -> float:
        return self.hessian_pair(u, v)[1]

    def hessian_pair(self, u: Vector, v: Vector) -> Forms:
        du = self.around.tangent(u)
        dv = du if v is u else self.around.tangent(v)
        forms, dot = self.inner.hessian_pair(du, dv), self._problem.dot
        if not self._problem.exact:
            return forms
        second_u, second_v = (self.around.second_order_term(d, self.inner.gradient()) for d in (du, dv))
        return _added(forms, (dot(second_u, u), dot(second_u, v), dot(second_v, v)))

    def hessian_pair_with_last_step(self, u: Vector) -> Forms | None:
        return None if self._problem.exact else self.inner.hessian_pair_with_last_step(self.around.tangent(u))

    def hessian_operator(self, u: Vector) -> Vector:
        du = self.around.tangent(u)
        image = self.around.adjoint(self.inner.hessian_operator(du))
        if not self._problem.exact:
            return image
        return self._problem.combine(
            1.0, image, 1.0, self.around.second_order_term(du, self.inner.gradient())
        )


def _added(*forms: Forms) -> Forms:
    uu, uv, vv = (float(sum(column)) for column in zip(*forms, strict=True))
    return uu, uv, vv
