"""Every stage's adjoint and Taylor checks. An effect joins them by its line in EFFECTS."""

import pkgutil
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest

from bh_solvers import Scan, Stage, Unknown, check_stage
from bh_solvers.acquisition.joining import joined
from bh_solvers.acquisition.scan import part_of
from bh_solvers.kernels import plain
from bh_solvers.model import stages
from bh_solvers.model.blocks import Algebra
from bh_solvers.model.experiment import Experiment, OwnParts
from bh_solvers.model.noise import Light
from bh_solvers.model.preconditioner import Scaling
from bh_solvers.model.problem import Model
from bh_solvers.model.stages.scans import SCANS
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.threads import Team
from bh_solvers.settings import Settings

FRAMES, DETECTOR, WINDOW = 3, (12, 14), (16, 18)
EFFECTS = [
    {},
    {"fit_flux": True},
    {"varying_probe": 2},
    {"fit_background": True},
    {"refine_distance": True},
    {"fit_blur": True},
    {"fit_drift": True},
    {"fit_dust": True},
    {"fit_drift": True, "varying_probe": 1, "fit_blur": True, "fit_glare": True, "fit_gains": True},
    {"oversample": 2, "fit_background": True},
    {"slices": 3, "fit_flux": True},
    {"slices": 2, "slice_spacing": 3e-4},
    {"fly_scan": True},
    {"several": True},
    {"several": True, "probe_per_scan": True, "fit_background": True},
    {"several": True, "probe_per_scan": True, "fit_dust": True, "fit_flux": True, "fit_blur": True},
    {
        "fly_scan": True,
        "fly_points": 2,
        "fit_flux": True,
        "refine_distance": True,
        "fit_blur": True,
        "fit_background": True,
    },
]


def jittered(rng, block):
    """In double precision, and away from any special value."""
    real, imaginary = 0.05 * rng.standard_normal((2, *block.shape))
    return block + (real + 1j * imaginary if np.iscomplexobj(block) else real)


def model_and_point(effects, own=(), planes=0):
    rng = np.random.default_rng(0)
    positions = rng.integers(14, 20, (FRAMES, 2)) + rng.uniform(0.3, 0.7, (FRAMES, 2))
    parts = effects.get("oversample", 1)
    frames = rng.poisson(4, (FRAMES, *np.floor_divide(DETECTOR, parts)))
    scan = Scan(frames, positions, pixel_size_m=1e-7, wavelength_m=1e-10, distance_m=4e-4)
    effects = dict(effects)
    if effects.pop("several", False):
        scan = joined([part_of(scan, np.array(frames)) for frames in ([0], [1, 2])], ["a", "b"])
    chain = Experiment(
        scan, Settings(probe_modes=2, **effects), WINDOW, OwnParts(stages=own, planes=planes)
    ).stages()
    point = {
        "object": jittered(rng, np.ones((50, 52), np.complex64)),
        "probe": jittered(rng, np.ones((2, *WINDOW), np.complex64)) * 2,
        "positions": positions,
    }
    for stage in chain:
        point |= stage.start(point, frames.mean(0))
    algebra = Algebra(plain, Team(), Alone())
    model = Model(amplitudes=np.sqrt(frames), stages=chain, algebra=algebra, chunk=FRAMES, fixed=[SCANS])
    return model, {name: jittered(rng, point[name]) for name in model.unknowns}


@pytest.mark.parametrize("effects", EFFECTS, ids=str)
def test_each_stage_has_its_derivatives(effects):
    model, point = model_and_point(effects)
    path = model.expand(point).waves.forward(next(model.sweeper.in_turn()))
    for stage, wave in zip(model.stages, path, strict=False):
        if isinstance(wave, Light):  # It is no array. The chain's test below has that case.
            continue
        # The model keeps no wave that no derivative needs.
        shape = (FRAMES, 2, *WINDOW)
        check_stage(
            stage,
            jittered(np.random.default_rng(1), np.ones(shape, complex)) if wave is None else wave,
            point,
        )


@pytest.mark.parametrize("effects", EFFECTS, ids=str)
def test_the_chain_of_them_has_a_cubic_taylor_remainder_and_a_positive_preconditioner(effects):
    model, point = model_and_point(effects)
    model = replace(model, exact=True, chunk=2, preconditioner=Scaling(4.0))
    here, rng = model.expand(point), np.random.default_rng(2)
    u = {name: 20 * jittered(rng, 0 * block) for name, block in point.items() if name not in model.fixed}
    slope, curvature = model.dot(here.gradient(), u), here.hessian(u, u)
    far, near = (
        abs(model.advance(here, u, h).value - here.value - h * slope - h * h * curvature / 2)
        for h in (1e-3, 1e-4)
    )
    assert near < far / 300
    assert model.dot(here.hessian_operator(u), u) == pytest.approx(curvature, rel=1e-8)
    assert all(model.dot(here.precondition({name: u[name]}), u) > 0 for name in u)


def test_each_plane_has_a_blur_and_dust_of_its_own():
    model, point = model_and_point({"fit_blur": True, "fit_dust": True}, planes=2)
    assert point["blur_width"].shape == (4,) and len(point["dust_slopes"]) == 4
    path = model.expand(point).waves.forward(next(model.sweeper.in_turn()))
    for stage, wave in zip(model.stages, path, strict=False):
        if type(stage).__name__ in ("Blur", "Dust"):
            check_stage(stage, wave, point)


def test_a_beam_shift_that_is_no_number_gives_a_misfit_that_is_none():
    model, point = model_and_point({"fit_drift": True})
    point["beam_window"][1, 0] = np.nan
    with np.errstate(invalid="ignore"):
        assert np.isnan(model.expand(point).value)


def test_no_file_of_stages_goes_unchecked():
    checked = {type(stage).__module__ for effects in EFFECTS for stage in model_and_point(effects)[0].stages}
    names = [each.name for each in pkgutil.walk_packages(stages.__path__, f"{stages.__name__}.")]
    kinds = [kind for name in names for kind in vars(import_module(name)).values() if isinstance(kind, type)]
    defining = {kind.__module__ for kind in kinds if issubclass(kind, Stage) and kind is not Stage}
    assert defining - checked == {f"{stages.__name__}.planes"}  # test_plane_stages.py checks each of those.


class Dimmer(Stage):
    place, curved = "detector", True
    unknowns = (Unknown("level", "numbers"),)
    slip = None

    def forward(self, chunk, at, wave):
        return at["level"][0] * wave

    def tangent(self, chunk, at, wave, d_wave, u):
        return at["level"][0] * d_wave + u["level"][0] * wave * (2 if self.slip == "tangent" else 1)

    def adjoint(self, chunk, at, wave, g):
        if (gradient := chunk.gradient("level")) is not None:
            gradient[:, 0] += (wave.conj() * g).real.sum((1, 2, 3)) * (
                2 if self.slip in ("tangent", "adjoint") else 1
            )
        return at["level"][0] * g

    def second_order_term(self, chunk, at, wave, d_wave, u, g):
        return self.adjoint(chunk, u, d_wave, g) * (0 if self.slip == "second" else 1)

    def start(self, point, mean_counts):
        return {"level": np.ones(1)}


@pytest.mark.parametrize(
    ("slip", "message"), [("tangent", "`tangent`"), ("adjoint", "J\\* g"), ("second", "`second_order_term`")]
)
def test_the_check_finds_each_kind_of_slip(slip, message):
    stage, wave = Dimmer(), jittered(np.random.default_rng(0), np.ones((3, 1, 4, 5), complex))
    check_stage(stage, wave, {"level": np.array([0.7])})
    stage.slip = slip
    with pytest.raises(AssertionError, match=message):
        check_stage(stage, wave, {"level": np.array([0.7])})


def test_a_block_that_is_not_declared_or_not_scaled_is_an_error():
    model, point = model_and_point({}, [Dimmer()])
    with pytest.raises(ValueError, match="the stages declare"):
        model.expand(point | {"other": np.ones(2)})
    here = replace(model, preconditioner=Scaling()).expand(point)
    with pytest.raises(ValueError, match="no stage gives a scaling for \\['level'\\]"):
        here.precondition(here.gradient())
