"""Steps in the detector's plane: their derivatives, their preconditioner and the flat's weight."""

from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers import iterate
from bh_solvers.kernels import kernels_for, plain
from bh_solvers.kernels.plain import coarse_shape
from bh_solvers.model.blocks import Algebra
from bh_solvers.model.detector_plane.flat import Flat
from bh_solvers.model.detector_plane.turning import FusedWave, Wave
from bh_solvers.model.preconditioner import CoarseGrid
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.threads import Team
from bh_solvers.simulation.scans import simulate


@cache
def expansion():
    run = iterate(simulate((48, 56), position_error=0.5)[0], iterations=2, threads=1, check_geometry=False)
    list(run)
    here = run.problem.expand(run.point)
    assert here.flat_weight > 10
    return run.problem, here


def direction(seed):
    """Of the kind that the solver takes, but with a random factor on each number."""
    rng, here = np.random.default_rng(seed), expansion()[1]
    scaled = here.precondition(here.gradient())
    return {n: (u * rng.uniform(-1, 2, u.shape)).astype(u.dtype) for n, u in scaled.items()}


def residuals(here):
    """The model's moduli for all frames and the flat, each with the root of its weight."""
    frames = [np.sqrt(counts).ravel() for _, counts in here.inner.intensities()]
    ((_, counts),), measured = here._flat.inner.intensities(), here._flat.inner.model.amplitudes
    return np.concatenate([*frames, np.sqrt(expansion()[1].flat_weight * counts[measured >= 0])])


def test_the_gradient_leaves_a_remainder_of_second_order_along_the_curved_step():
    (problem, here), u = expansion(), direction(0)
    slope, remainders = problem.dot(here.gradient(), u), []
    for length in (0.08, 0.04, 0.02):
        there = problem.advance(here, u, length)
        there.flat_weight = here.flat_weight
        remainders.append(there.value - here.value - length * slope)
    assert np.divide(remainders[:-1], remainders[1:]) == pytest.approx(4, rel=0.1)


def test_the_hessian_is_that_of_gauss_and_newton_in_each_of_its_forms():
    (problem, here), u, v = expansion(), direction(1), direction(2)
    du, dv = (
        (residuals(problem.advance(here, w, 0.01)) - residuals(problem.advance(here, w, -0.01))) / 0.02
        for w in (u, v)
    )
    assert here.hessian_pair(u, v) == pytest.approx([2 * du @ du, 2 * du @ dv, 2 * dv @ dv], rel=0.01)
    assert problem.dot(here.hessian_operator(u), v) == pytest.approx(here.hessian(u, v), rel=1e-3)
    there = problem.advance(here, v, 0.01)
    assert there.hessian_pair_with_last_step(u) == pytest.approx(
        there.hessian_pair(u, there.end_direction), rel=0.02
    )


def test_the_propagation_has_its_adjoint_and_the_preconditioner_is_symmetric_and_positive():
    (problem, here), u, v = expansion(), direction(3), direction(4)
    planes, dot = problem.planes, problem.dot
    for name in u:
        a, b = {name: u[name]}, {name: v[name]}
        assert dot(planes.forward(a), b) == pytest.approx(dot(a, planes.adjoint(b)), rel=1e-4)
        assert dot(here.precondition(u), b) == pytest.approx(dot(a, here.precondition(v)), rel=1e-3)
        assert dot(here.precondition(u), a) > 0


@pytest.mark.parametrize("kind", [Wave, FusedWave])
@given(length=st.floats(-30, 30), seed=st.integers(0, 100))
def test_a_step_along_the_phase_keeps_the_modulus_however_long(kind, length, seed):
    rng = np.random.default_rng(seed)
    z = (rng.uniform(0.5, 2, (20, 24)) * np.exp(6j * rng.random((20, 24)))).astype(np.complex64)
    turn = rng.normal(size=z.shape).astype(np.float32)
    change, onward = kind(z, Algebra(kernels_for(z), Team(), Alone()), dark=0.0).step(1j * turn * z, length)
    np.testing.assert_allclose(z + change, z * np.exp(1j * length * turn), atol=2e-4)
    np.testing.assert_allclose(onward, 1j * turn * (z + change), atol=1e-3)


@given(st.integers(8, 30), st.integers(8, 30), st.integers(1, 4), st.integers(1, 3), st.integers(0, 100))
def test_the_fused_kernels_scale_and_step_as_the_plain_operations_do(rows, columns, factor, threads, seed):
    rng = np.random.default_rng(seed)
    z, g = rng.normal(size=(2, rows, 2 * columns)).astype(np.float32).view(np.complex64)
    z[0, :3] = 0
    maps = tuple(rng.uniform(0.5, 2, (3, *coarse_shape(z.shape, factor))).astype(np.float32))
    found = []
    with patch("bh_solvers.model.blocks._WORTH_THREADS", 0):
        for kind, kernels in ((Wave, plain), (FusedWave, kernels_for(z))):
            algebra = Algebra(kernels, Team(threads), Alone())
            wave = kind(z, algebra)
            found.append([wave.scaled(g, CoarseGrid(algebra, factor), maps, 0.7), *wave.step(g, 0.8)])
    np.testing.assert_allclose(found[1], found[0], atol=2e-5)


def test_the_flats_weight_falls_to_what_it_deserves_and_to_nothing_if_it_disagrees():
    flat, weights = Flat(None, noise=1.0, noise_weight=2.0), [None]
    for _ in range(40):
        weights.append(flat.weight(weights[-1], frame_residual=1000.0, own_residual=100.0))
    assert weights[1] > 16 and (np.diff(weights[1:]) <= 0).all() and weights[-1] == 2.0
    assert flat.weight(2.0, frame_residual=2.0, own_residual=20.0) == 0
    assert flat.weight(None, frame_residual=2.0, own_residual=0.0) < 8  # as in a dim scan


def test_a_flat_keeps_a_large_weight_while_it_fits_far_better_than_the_frames():
    flat = Flat(None, noise=1.0, noise_weight=1.0, lasting=12)
    assert flat.weight(12.0, frame_residual=20.0, own_residual=2.0) == 12
    assert flat.weight(12.0, frame_residual=20.0, own_residual=15.0) < 11
    assert flat.weight(4.0, frame_residual=1.0, own_residual=0.1) <= 3
