"""Sums and compositions, on Σ (exp(x) − b)² + Σ x²."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.optimize import Composition, Expansion, Problem, Sum, minimize


class Squares(Problem):
    def __init__(self, target):
        self.target = target

    def expand(self, point):
        return SquaresAt(point, point - self.target)


class SquaresAt(Expansion):
    def __init__(self, point, rest):
        self.point, self.rest, self.value = point, rest, float(rest @ rest)

    def gradient(self):
        return 2 * self.rest

    def hessian(self, u, v):
        return 2 * float(u @ v)

    def hessian_operator(self, u):
        return 2 * u


class Exponential:
    dot, combine = Problem.dot, Problem.combine

    def at(self, point):
        return ExponentialAt(point)


class ExponentialAt:
    def __init__(self, point):
        self.point, self.image = point, np.exp(point)

    def tangent(self, u):
        return self.image * u

    adjoint = tangent

    def second_order_term(self, du, g):
        return du * g

    def precondition(self, gradient, inner):
        return gradient

    def point_of(self, image):
        return self.point


def problem(target, exact=True):
    return Sum(Composition(Squares(target), Exponential(), exact), [Squares(0.0)])


@given(st.integers(0, 999))
def test_the_derivatives_are_those_found_by_hand(seed):
    b, x, u, v = np.random.default_rng(seed).standard_normal((4, 6))
    here, e = problem(b).expand(x), np.exp(x)
    diagonal = 2 * e * (2 * e - b) + 2
    assert here.value == pytest.approx(((e - b) ** 2).sum() + x @ x)
    np.testing.assert_allclose(here.gradient(), 2 * (e - b) * e + 2 * x)
    np.testing.assert_allclose(here.hessian_operator(u), diagonal * u)
    np.testing.assert_allclose(
        here.hessian_pair(u, v), [diagonal @ (p * q) for p, q in ((u, u), (u, v), (v, v))]
    )
    np.testing.assert_allclose(problem(b, False).expand(x).hessian_operator(u), (2 * e * e + 2) * u)


@pytest.mark.parametrize("method", ["bh-cg", "bh-qn"])
def test_the_solvers_find_its_minimum(method):
    x = np.linspace(-0.5, 1, 6)
    best = minimize(problem(np.exp(x) + x / np.exp(x)), np.zeros(6), 40, method)
    np.testing.assert_allclose(best.here.point, x, atol=1e-6)
