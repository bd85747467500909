"""The solvers on problems whose answers are known."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

from bh_solvers.optimize import Expansion, Problem, State, minimize, steps

METHODS = ["bh-gd", "bh-cg", "bh-qn"]


class Smooth(Problem):
    def __init__(self, value, gradient, operator, precondition=lambda g: g):
        self.functions = value, gradient, operator, precondition

    def expand(self, point):
        return Around(point, *self.functions)


class Around(Expansion):
    def __init__(self, x, value, gradient, operator, precondition):
        self.point, self.value, self.precondition = x, float(value(x)), precondition
        self.hessian_operator, self._gradient = lambda u: operator(x, u), gradient(x)

    def gradient(self):
        return self._gradient

    def hessian(self, u, v):
        return float(np.vdot(self.hessian_operator(u), v).real)


def least_squares(seed, size, **more):
    rng = np.random.default_rng(seed)
    a, b = (rng.standard_normal(s) + 1j * rng.standard_normal(s) for s in ((3 * size, size), 3 * size))
    normal = 2 * a.conj().T @ a
    functions = (
        lambda x: np.sum(abs(a @ x - b) ** 2),
        lambda x: 2 * a.conj().T @ (a @ x - b),
        lambda x, u: normal @ u,
    )
    return Smooth(*functions, **more), np.linalg.lstsq(a, b, rcond=None)[0], normal


@given(st.integers(0, 1000), st.integers(1, 8))
def test_cg_solves_a_quadratic_in_as_many_steps_as_it_has_unknowns(seed, size):
    problem, answer, _ = least_squares(seed, size)
    np.testing.assert_allclose(minimize(problem, 0 * answer, size).here.point, answer, atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_the_exact_inverse_as_preconditioner_needs_one_step(method):
    normal = least_squares(0, 6)[2]
    problem, answer, _ = least_squares(0, 6, precondition=lambda g: np.linalg.solve(normal, g))
    np.testing.assert_allclose(minimize(problem, 0 * answer, 1, method).here.point, answer, atol=1e-10)


def test_qn_warms_up_with_cg_and_then_takes_newton_steps():
    problem, answer, _ = least_squares(1, 5)
    cg, qn = (minimize(problem, 0 * answer, 3, method).here.point for method in ("bh-cg", "bh-qn"))
    np.testing.assert_array_equal(qn, cg)
    assert abs(cg - answer).max() > 1e-4
    np.testing.assert_allclose(minimize(problem, 0 * answer, 4, "bh-qn").here.point, answer, atol=1e-10)


@given(st.sampled_from(METHODS), st.lists(st.floats(-3, 3), min_size=2, max_size=6))
def test_the_value_never_rises_where_the_hessian_is_indefinite(method, start):
    problem = Smooth(rosen, rosen_der, rosen_hess_prod)
    first = State(problem.expand(np.array(start)))
    values = [state.here.value for state in (first, *islice(steps(problem, first, method), 40))]
    assert (np.diff(values) <= 0).all()


@pytest.mark.parametrize("method", ["bh-cg", "bh-qn"])
def test_rosenbrock_is_solved_and_the_solver_then_stands_still(method):
    state = minimize(Smooth(rosen, rosen_der, rosen_hess_prod), np.array([-1.2, 1.0]), 300, method)
    np.testing.assert_allclose(state.here.point, 1, atol=1e-7)
    assert state.iteration == 300


def test_without_the_guard_newtons_step_is_taken_even_uphill():
    problem = Smooth(
        lambda x: np.sqrt(1 + x @ x), lambda x: x / np.sqrt(1 + x @ x), lambda x, u: u / (1 + x @ x) ** 1.5
    )
    assert minimize(problem, np.array([2.0]), 1, guard=False).here.point == pytest.approx(-8)
    assert abs(minimize(problem, np.array([2.0]), 1).here.point) < 2


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("guard", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_a_step_into_nan_is_shortened(method, guard):
    problem = Smooth(lambda x: np.sum(x - np.log(x)), lambda x: 1 - 1 / x, lambda x, u: u / x**2)
    assert minimize(problem, np.array([9.0]), 30, method, guard=guard).here.point == pytest.approx(1)


def test_a_bad_start_or_method_is_named():
    problem = Smooth(rosen, rosen_der, rosen_hess_prod)
    with pytest.raises(ValueError, match="starting point is nan"):
        minimize(problem, np.array([np.nan, 1]), 1)
    with pytest.raises(ValueError, match="'newton'"):
        minimize(problem, np.zeros(2), 1, "newton")
