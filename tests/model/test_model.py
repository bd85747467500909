"""The model's derivatives: against the textbook, by Taylor remainders, and however frames are handed out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.kernels import cpu, plain
from bh_solvers.model.blocks import Algebra
from bh_solvers.model.noise import Noise
from bh_solvers.model.preconditioner import Scaling
from bh_solvers.model.problem import Model
from bh_solvers.model.stages.background import Background
from bh_solvers.model.stages.varying_probe import VaryingProbe
from bh_solvers.operators import FourierShifter, FraunhoferPropagator, FresnelPropagator, SincShifter
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.threads import Team
from tests.model.plain_stages import plain_stages

FRAMES, DETECTOR = 5, (11, 14)
effects = st.fixed_dictionaries(
    {"modes": st.integers(1, 2), "varying": st.sampled_from([None, 0, 2]), "seed": st.integers(0, 999)}
    | dict.fromkeys(["background", "poisson", "far_field", "moving"], st.booleans())
)


def like(rng, array):
    values = rng.standard_normal(array.shape) + 1j * rng.standard_normal(array.shape)
    return (values if array.dtype.kind == "c" else values.real).astype(array.dtype)


def case(
    modes=1, varying=None, seed=0, background=False, poisson=False, far_field=False, moving=True, **more
):
    """A model, a point and two directions."""
    rng, dtype = np.random.default_rng(seed), more.pop("dtype", np.complex128)
    window, real = DETECTOR if far_field else (15, 16), np.zeros(0, dtype).real.dtype
    point = {
        "object": 1 + 0.2 * like(rng, np.empty((40, 41), dtype)),
        "probe": (0 if far_field else 2) + 0.3 * like(rng, np.empty((modes, *window), dtype)),
        "positions": rng.integers(9, 15, (FRAMES, 2)) + rng.uniform(0.1, 0.9, (FRAMES, 2)),
    }
    if varying is not None:
        point["weights"] = rng.uniform(0.7, 1.3, (FRAMES, 1 + varying))
    if varying:
        point["eigenprobes"] = 0.1 * like(rng, np.empty((varying, *window), dtype))
    if background:
        point["background_amplitude"] = rng.uniform(0.5, 1, DETECTOR).astype(real)
    amplitudes = np.sqrt(rng.poisson(4, (FRAMES, *DETECTOR))).astype(real)
    amplitudes[rng.random(amplitudes.shape) < 0.1] = -1
    propagator = FraunhoferPropagator() if far_field else FresnelPropagator(window, DETECTOR, 6.0)
    source, *others = plain_stages(propagator, SincShifter(), window, DETECTOR)
    beam = [] if varying is None else [VaryingProbe(varying)]
    model = Model(
        amplitudes=amplitudes,
        stages=[source, *beam, *others, *[Background()] * background],
        algebra=Algebra(cpu if dtype == np.complex64 else plain, Team(more.pop("threads", 1)), Alone()),
        fixed=() if moving else ("positions",),
        noise=Noise(poisson),
        **{"chunk": 2} | more,
    )
    return model, point, *({n: like(rng, x) for n, x in point.items() if n not in model.fixed} for _ in "uv")


def test_value_gradient_and_hessian_are_the_textbooks(reference):
    scene, textbook = reference("scene"), reference("textbook")
    made, rng = scene.make(32, position_error=1.0), np.random.default_rng(0)
    oracle = scene.model_of(made, np.complex128)
    oracle.w = rng.random(oracle.d.shape) > 0.05
    x = (made["object_start"].astype(complex), made["true_probe"].astype(complex), made["positions"])
    u, v = (tuple(like(rng, part) for part in x) for _ in "uv")

    def blocks(parts):
        return {"object": parts[0], "probe": parts[1][None], "positions": parts[2]}

    fresnel = made["wavelength"] * made["distance"] / made["pixel"] ** 2
    model = Model(
        amplitudes=np.where(oracle.w, oracle.d, -1),
        stages=plain_stages(
            FresnelPropagator((36, 36), (32, 32), fresnel, lengths=(72, 72)),
            FourierShifter(),
            (36, 36),
            (32, 32),
        ),
        algebra=Algebra(plain, Team(), Alone()),
        exact=True,
        chunk=5,
    )
    ours, theirs = model.expand(blocks(x)), oracle.at(x, positions=True)
    assert ours.value == pytest.approx(theirs.value, rel=1e-11)
    for name, expected in blocks(theirs.gradient()).items():
        np.testing.assert_allclose(ours.gradient()[name], expected, atol=1e-10)
    form = theirs.hessian(theirs.tangent(u), theirs.tangent(v))
    assert ours.hessian(blocks(u), blocks(v)) == pytest.approx(form, rel=1e-10)
    assert model.dot(ours.hessian_operator(blocks(u)), blocks(v)) == pytest.approx(form, rel=1e-10)
    assert textbook.dot(theirs.gradient(), u) == pytest.approx(model.dot(ours.gradient(), blocks(u)))


@given(effects)
def test_the_taylor_remainder_is_cubic(effects):
    model, point, u, _ = case(**effects, exact=True)
    here = model.expand(point)
    slope, curvature = model.dot(here.gradient(), u), here.hessian(u, u)
    far, near = (
        abs(
            model.expand(model.combine(1.0, point, h, u)).value
            - here.value
            - h * slope
            - h * h * curvature / 2
        )
        for h in (1e-3, 1e-4)
    )
    assert near < far / 300


@given(effects, st.booleans())
def test_the_operator_and_the_bilinear_hessian_are_one_symmetric_form(effects, exact):
    model, point, u, v = case(**effects, exact=exact)
    here = model.expand(point)
    uu, uv, vv = here.hessian_pair(u, v)
    hu, hv = here.hessian_operator(u), here.hessian_operator(v)
    found = [model.dot(hu, u), model.dot(hu, v), model.dot(hv, u), here.hessian(v, u), model.dot(hv, v)]
    assert found == pytest.approx([uu, uv, uv, uv, vv], rel=1e-9)
    assert exact or uv**2 < uu * vv


@given(effects, st.booleans())
def test_the_fast_path_agrees_with_the_plain_one(effects, exact):
    def numbers(**more):
        model, point, u, v = case(**effects, exact=exact, **more)
        here = model.expand(point)
        return [
            here.value,
            model.dot(here.gradient(), u),
            *here.hessian_pair(u, v),
            model.dot(here.hessian_operator(u), v),
        ]

    expected = numbers()
    assert numbers(dtype=np.complex64, threads=2) == pytest.approx(
        expected, abs=1e-3 * np.abs(expected).max()
    )


@given(effects)
def test_the_last_steps_change_of_the_waves_stands_for_their_tangent(effects):
    model, point, u, v = case(**effects)
    there = model.advance(model.expand(point), v, 1e-7)
    uu, uv, vv = there.hessian_pair(u, v)
    found = there.hessian_pair_with_last_step(u)
    assert found[::2] == pytest.approx((uu, vv), rel=1e-5) and found[1] == pytest.approx(
        uv, abs=1e-6 * (uu * vv) ** 0.5
    )


@pytest.mark.parametrize(("kept", "propagations"), [(None, 3), (0, 5)])
def test_an_iteration_takes_three_propagations_or_five_without_memory(kept, propagations):
    model, point, u, v = case(kept_frames=kept)
    here, frames, propagator = model.expand(point), [], model.stages[-1].propagator
    convolve = propagator._convolve
    propagator._convolve = lambda waves, *a, **k: (frames.append(len(waves)), convolve(waves, *a, **k))
    model.advance(here, v, 1e-3).hessian_pair_with_last_step(u)
    assert sum(frames) == propagations * FRAMES


@pytest.mark.parametrize(
    "handing", [{"chunk": 1}, {"chunk": 9}, {"threads": 3}, {"kept_frames": 2}, {"threads": 7}]
)
def test_chunks_threads_and_kept_waves_do_not_matter(handing):
    def numbers(**more):
        model, point, u, v = case(modes=2, varying=2, background=True, **more)
        there = model.advance(model.advance(model.expand(point), u, 0.01), v, 0.01)
        return [there.value, model.dot(there.gradient(), u), *there.hessian_pair_with_last_step(u)]

    assert numbers(**handing) == pytest.approx(numbers(), rel=1e-12)


def test_a_step_stops_at_the_bounds_and_does_not_press_on():
    model, point, _, _ = case(bounds={"positions": (9, 15)}, preconditioner=Scaling(6.0))
    there = model.advance(model.expand(point), {"positions": np.full((FRAMES, 2), -100.0)}, 1.0)
    assert (there.point["positions"] == 9).all()
    ascent = there.precondition(there.gradient())["positions"]
    assert (ascent <= 0).all() and ascent.any()


@given(effects)
def test_the_preconditioner_is_symmetric_and_positive(effects):
    model, point, u, v = case(**effects, preconditioner=Scaling(None if effects["far_field"] else 40.0))
    here = model.expand(point)
    assert model.dot(here.precondition(u), v) == pytest.approx(model.dot(u, here.precondition(v)), rel=1e-6)
    for name in u:
        assert model.dot(here.precondition({name: u[name]}), u) > 0
