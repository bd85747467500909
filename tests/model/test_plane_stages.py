"""The stages of several distances: adjoints, Taylor remainders, and the fast kernels against plain ones."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers import Scan, check_stage
from bh_solvers.fit.beamline import Beamline
from bh_solvers.fit.views import Views
from bh_solvers.kernels import plain
from bh_solvers.kernels.device import device_kernels
from bh_solvers.model.blocks import Algebra
from bh_solvers.model.preconditioner import Scaling
from bh_solvers.model.problem import Model
from bh_solvers.model.resampler import Resampler
from bh_solvers.model.stage import Stage
from bh_solvers.model.stages import planes as stages
from bh_solvers.optimize import Sum
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.threads import Team
from bh_solvers.settings import Settings
from tests.model.test_stages import jittered

PLANES, ANGLES, DETECTOR, WINDOW, TILE = 3, 2, (12, 14), (20, 22), (26, 24)
FRAMES = np.random.default_rng(0).poisson(4, (PLANES * ANGLES, *DETECTOR))
FLATS = (4 + FRAMES[:PLANES]).astype(np.float32)
BEAMLINE = Beamline(np.array([1, 1.2, 1.57]), np.array([9.0, 7.0, 5.0]), WINDOW, FLATS, np.array([5.0, 5, 3]))


def model_and_point(kernels=plain, chunk=PLANES * ANGLES, modes=1):
    rng = np.random.default_rng(1)
    point = {
        "object": jittered(rng, np.ones(TILE, complex)),
        "probe": jittered(rng, np.ones((PLANES * modes, *WINDOW), complex)) * 2,
        "positions": rng.uniform(-2, 6, (len(FRAMES), 2)),
        "weights": jittered(rng, np.ones((len(FRAMES), 1))),
    }
    model = Model(
        amplitudes=np.sqrt(FRAMES).astype(np.float32),
        stages=BEAMLINE.own_parts(1.0).stages,
        algebra=Algebra(kernels, Team(), Alone()),
        chunk=chunk,
    )
    return model, point


def test_each_stage_has_its_derivatives():
    model, point = model_and_point()
    chain, rng = model.stages, np.random.default_rng(2)
    for stage in chain:
        check_stage(stage, jittered(rng, np.ones((len(FRAMES), 1, *WINDOW), complex)), point)
    own = [kind for kind in vars(stages).values() if getattr(kind, "__module__", "") == stages.__name__]
    assert {kind for kind in own if isinstance(kind, type) and issubclass(kind, Stage)} == {*map(type, chain)}


@pytest.mark.parametrize("modes", [1, 2])
def test_the_chain_with_the_flats_has_a_cubic_taylor_remainder_and_a_positive_preconditioner(modes):
    model, point = model_and_point(chunk=2, modes=modes)
    model = replace(model, exact=True, preconditioner=Scaling(9.0, mapped=["object"]))
    problem = Sum(model, BEAMLINE.flats_as_data(model))
    here, rng = problem.expand(point), np.random.default_rng(2)
    u, v = ({name: 20 * jittered(rng, 0 * block) for name, block in point.items()} for _ in "uv")
    slope, curvature = problem.dot(here.gradient(), u), here.hessian(u, u)
    far, near = (
        abs(problem.advance(here, u, h).value - here.value - h * slope - h * h * curvature / 2)
        for h in (1e-3, 1e-4)
    )
    assert near < far / 300 and here.value > 1.1 * model.expand(point).value
    assert problem.dot(here.hessian_operator(u), u) == pytest.approx(curvature, rel=1e-8)
    del u["object"], v["object"]
    assert all(problem.dot(here.precondition({name: u[name]}), u) > 0 for name in u)
    assert problem.dot(here.precondition(u), v) == pytest.approx(
        problem.dot(here.precondition(v), u), rel=1e-5
    )


@pytest.mark.parametrize(("chunk", "modes"), [(2, 1), (3, 2)])
def test_the_fused_kernels_agree_with_the_plain_ones(chunk, modes):
    slow, point = model_and_point(modes=modes)
    fast, _ = model_and_point(device_kernels("cpu"), chunk, modes)
    u = {name: jittered(np.random.default_rng(3), 0 * block) for name, block in point.items()}

    def single(blocks):
        return {name: x.astype(np.complex64) if np.iscomplexobj(x) else x for name, x in blocks.items()}

    wanted, found = slow.expand(point), fast.expand(single(point))
    assert found.value == pytest.approx(wanted.value, rel=1e-5)
    for a, b in (
        (found.gradient(), wanted.gradient()),
        (found.stiffness, wanted.stiffness),
        (found.hessian_operator(single(u)), wanted.hessian_operator(u)),
    ):
        for name in b:
            assert np.linalg.norm(a[name] - b[name]) < 2e-4 * np.linalg.norm(b[name]), name


@given(st.floats(1, 2), st.floats(20, 25), st.floats(20, 25), st.floats(-0.1, 0.1), st.floats(-0.1, 0.1))
def test_a_resampled_wave_is_the_mean_over_each_larger_pixel(pitch, row, column, down, across):
    def wave(y, x, side):
        return (
            np.exp(2j * np.pi * (down * y[:, None] + across * x))
            * np.sinc(down * side)
            * np.sinc(across * side)
        )

    image = wave(np.arange(64), np.arange(64), 1).astype(np.complex64)
    patch = np.empty((1, 17, 20), np.complex64)
    Resampler().forward(image, np.array([[row, column, pitch]]), patch)
    y, x = (at + (n - 1) / 2 + pitch * (np.arange(n) - (n - 1) / 2) for at, n in ((row, 17), (column, 20)))
    assert abs(patch[0] - wave(y, x, pitch)).max() < 0.015


def test_the_logarithm_of_an_angles_object_has_its_gradient():
    rng, lengths = np.random.default_rng(4), {"pixel_size_m": 1e-7, "wavelength_m": 1e-10, "distance_m": 9e-4}
    scan = Scan(FRAMES[:PLANES], rng.uniform(-1, 1, (PLANES, 2)), **lengths)
    run = Views(BEAMLINE, [scan, scan], Settings(threads=1), BEAMLINE.first_probes())
    here = run.problem.expand(run.point)
    u = {"logarithms": jittered(rng, 0 * run.point["logarithms"]).astype(np.float32) + np.float32(0.02)}
    change = run.problem.advance(here, u, 0.02).value - run.problem.advance(here, u, -0.02).value
    assert change / 0.04 == pytest.approx(run.problem.dot(here.gradient(), u), rel=0.02)
