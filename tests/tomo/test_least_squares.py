"""The operators and terms of the iterative solve."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bh_solvers.kernels import cpu
from bh_solvers.model.blocks import Algebra
from bh_solvers.model.terms.positivity import Positivity
from bh_solvers.optimize import Sum
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.threads import Team
from bh_solvers.tomo.fbp import disc
from bh_solvers.tomo.geometry import Tilt
from bh_solvers.tomo.least_squares import Block, Misfit, WeightedRays
from bh_solvers.tomo.workspace import Workspace

COUNT = 7


def rays_for(block, levelled, rng):
    space, angles = Workspace(10**9), rng.uniform(0, 6, COUNT)
    centres = rng.normal([5, 7], 1, (COUNT, 2))
    geometry = angles, np.full(COUNT, np.pi / COUNT), centres, Tilt(2.0).axes()
    return WeightedRays(block, space.stack((COUNT, 11, 15)), *geometry, space, levelled=levelled)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(12, 21), st.integers(1, 6), st.sampled_from([0.0, 25.0, -60.0]), st.booleans())
def test_the_weighted_rays_have_their_adjoint(size, rows, pitch, levelled):
    rng, block = np.random.default_rng(size), Block(size, rows, 16, 10 if pitch else rows, pitch)
    rays = rays_for(block, levelled, rng)
    volume = (rng.standard_normal((size, size, 1, rows)) * disc(size)[..., None, None]).astype("f")
    seen = rays.forward(volume)
    images = seen + seen.std() * rng.standard_normal(seen.shape, "f")
    assert np.vdot(volume, rays.adjoint(images)) == pytest.approx(np.vdot(seen, images), rel=1e-4)


def test_without_air_offsets_and_ramps_do_not_count():
    rng, block = np.random.default_rng(0), Block(20, 4, 16, 10, 30.0)
    planes = np.tensordot(rng.standard_normal((COUNT, 3)), [np.ones((16, 10)), *np.indices((16, 10))], 1)
    free, levelled = (
        rays_for(block, known, rng).weighted(planes[:, :, None].astype("f")) for known in (0, 1)
    )
    assert abs(free).max() < 1e-5 * abs(levelled).max()


def test_the_misfit_and_the_penalty_on_negative_values_have_their_derivatives():
    rng = np.random.default_rng(1)
    rays = rays_for(Block(16, 3, 16, 3), True, rng)
    misfit = Misfit(rays, rng.standard_normal((COUNT, 16, 1, 3), "f"), disc(16), Alone())
    problem = Sum(misfit, [Positivity(2.0, Algebra(cpu, Team(1), Alone(), {"volume"}))])
    # The step crosses no zero, so the function is quadratic along it, and the remainder is rounding.
    point = misfit.point(rng.choice(np.float32([-1, 1]), (16, 16, 1, 3)))
    step = misfit.point(rng.uniform(-0.9, 0.9, (16, 16, 1, 3)).astype("f"))
    here, there = problem.expand(point), problem.expand(problem.combine(1.0, point, 1.0, step))
    curvature = here.hessian(step, step)
    remainder = there.value - here.value - problem.dot(here.gradient(), step) - curvature / 2
    assert abs(remainder) < 1e-4 * curvature
    assert problem.dot(here.hessian_operator(step), step) == pytest.approx(curvature, rel=1e-4)
