"""The rules for the direction. Each returns it with the curvature along it."""

from typing import NamedTuple

from bh_solvers.optimize.problem import Expansion, Problem, Vector, accumulated

_WARM_UP, _INNER = 3, 5
_PARALLEL = 1e-6  # Two directions with less than this share of curvature between them cancel to rounding.


class Search(NamedTuple):
    direction: Vector
    slope: float
    curvature: float


def steepest(problem: Problem, here: Expansion, previous: Vector | None, iteration: int) -> Search:
    """BH-GD: s = −M ∇f, with M the preconditioner."""
    ascent = here.precondition(here.gradient())
    direction = problem.combine(-1.0, ascent, 0.0, ascent)
    return Search(direction, problem.dot(here.gradient(), direction), here.hessian(direction, direction))


def conjugate(problem: Problem, here: Expansion, previous: Vector | None, iteration: int) -> Search:
    """BH-CG: s = −M ∇f + β s_old, with Daniel's β = H(M ∇f, s_old) / H(s_old, s_old)."""
    if previous is None:
        return steepest(problem, here, None, iteration)
    return _made_conjugate(problem, here, -1.0, here.precondition(here.gradient()), previous)


def daniel_beta(h_uv: float, h_vv: float) -> float:
    """The β for which u − β v is conjugate to v."""
    return h_uv / h_vv if h_vv else 0.0


def _made_conjugate(problem: Problem, here: Expansion, sign: float, u: Vector, previous: Vector) -> Search:
    """sign · (u − β s_old). An expansion need not inherit from the protocol, and so may lack the shortcut."""
    shortcut = getattr(here, "hessian_pair_with_last_step", None)
    h_uu, h_uv, h_vv = (shortcut and shortcut(u)) or here.hessian_pair(u, previous)
    beta = daniel_beta(h_uv, h_vv)
    if abs(h_uu - beta * h_uv) < _PARALLEL * abs(h_uu):
        beta = 0.0
    direction = accumulated(problem, -sign * beta, previous, sign, u)
    return Search(direction, problem.dot(here.gradient(), direction), h_uu - beta * h_uv)


def newton(problem: Problem, here: Expansion, previous: Vector | None, iteration: int) -> Search:
    """BH-QN as published. The first iterations are BH-CG's."""
    if iteration < _WARM_UP:
        return conjugate(problem, here, previous, iteration)
    return _inner_cg(problem, here, max(_INNER, iteration // 2))


def conjugate_newton(problem: Problem, here: Expansion, previous: Vector | None, iteration: int) -> Search:
    """BH-QN, conjugate to the last direction, which gains more than a longer inner CG."""
    if iteration < _WARM_UP:
        return conjugate(problem, here, previous, iteration)
    search = _inner_cg(problem, here, _INNER)
    return search if previous is None else _made_conjugate(problem, here, 1.0, search.direction, previous)


def _inner_cg(problem: Problem, here: Expansion, count: int) -> Search:
    """H s = −∇f, solved roughly by so many steps of preconditioned CG."""
    residual = here.gradient()
    direction = search = None
    old_size, curvature = 0.0, 0.0
    for _ in range(count):
        ascent = here.precondition(residual)
        size = problem.dot(residual, ascent)
        if not size > 0:
            break
        search = ascent if search is None else accumulated(problem, size / old_size, search, 1.0, ascent)
        del ascent  # A vector may fill much of the memory.
        image = here.hessian_operator(search)
        along = problem.dot(search, image)
        if not along > 0:
            break
        length, old_size = size / along, size
        if direction is None:
            direction = problem.combine(-length, search, 0.0, search)
        else:
            direction = accumulated(problem, 1.0, direction, -length, search)
        residual = accumulated(problem, -length, image, 1.0, residual)
        curvature += length**2 * along  # The searches are conjugate, so there are no cross terms.
    if direction is None:
        return steepest(problem, here, None, 0)
    return Search(direction, problem.dot(here.gradient(), direction), curvature)


RULES = {"bh-gd": steepest, "bh-cg": conjugate, "bh-qn": conjugate_newton}
PUBLISHED = RULES | {"bh-qn": newton}
