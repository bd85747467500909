from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from bh_solvers import reconstruct
from bh_solvers.fit.baselines import adam, lsqml
from bh_solvers.fit.run import Run
from bh_solvers.kernels import plain
from bh_solvers.model.blocks import Algebra
from bh_solvers.model.problem import Model
from bh_solvers.operators import FraunhoferPropagator, SincShifter
from bh_solvers.optimize import State
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.threads import Team
from bh_solvers.settings import Settings
from bh_solvers.simulation.accuracy import accuracy, position_error
from bh_solvers.simulation.scans import simulate
from tests.model.plain_stages import plain_stages

both = pytest.mark.parametrize("method", ["lsqml", "adam"])


def small_problem(**options):
    rng = np.random.default_rng(0)
    obj, probe = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((24, 24), (2, 8, 8)))
    model = Model(
        amplitudes=rng.uniform(1, 3, (5, 8, 8)),
        stages=plain_stages(FraunhoferPropagator(), SincShifter(), (8, 8), (8, 8)),
        algebra=Algebra(plain, Team(1), Alone()),
        chunk=2,
        **options,
    )
    return model, {"object": obj, "probe": probe, "positions": rng.integers(5, 11, (5, 2)).astype(float)}


def test_lsqml_takes_the_least_squares_steps_for_the_exit_waves():
    model, point = small_problem(fixed=["positions"])
    here = model.expand(point)

    def exit_waves(obj, probe):
        return np.array([probe * obj[y : y + 8, x : x + 8] for y, x in point["positions"].astype(int)])

    waves = np.fft.fft2(exit_waves(point["object"], point["probe"]), norm="ortho")
    ratio = model.amplitudes / np.linalg.norm(waves, axis=1)
    update = np.fft.ifft2((ratio[:, None] - 1) * waves, norm="ortho")
    g = here.gradient()
    changes = exit_waves(g["object"], point["probe"]), exit_waves(point["object"], g["probe"])
    matrix = np.stack([change.ravel().view(float) for change in changes], 1)
    lengths = np.linalg.lstsq(matrix, update.ravel().view(float), rcond=None)[0]

    found = next(lsqml(model, State(here), step=1.0)).here.point
    for name, length in zip(("object", "probe"), lengths, strict=True):
        assert np.allclose(found[name] - point[name], length * g[name], rtol=1e-6, atol=1e-9)


def test_adam_follows_the_published_recurrence():
    model, point = small_problem()
    states = [State(model.expand(point))]
    states += islice(adam(model, states[0], rate=0.01, position_rate=0.2), 4)
    for name, rate in (("object", 0.01), ("positions", 0.2)):
        mean = square = 0
        for t, (before, after) in enumerate(zip(states, states[1:], strict=False), 1):
            g = before.here.gradient()[name]
            mean, square = 0.9 * mean + 0.1 * g, 0.999 * square + 0.001 * abs(g) ** 2
            step = rate * mean / (1 - 0.9**t) / (np.sqrt(square / (1 - 0.999**t)) + 1e-18)
            lit = square > 1e-12
            assert lit.any() and np.allclose(
                (before.here.point[name] - after.here.point[name])[lit], step[lit]
            )


@pytest.mark.parametrize("baseline", [lsqml, adam])
def test_a_step_that_overflows_is_not_taken(baseline):
    model, point = small_problem(fixed=["positions"])
    with np.errstate(all="ignore"):
        state = next(baseline(model, State(model.expand(point)), 1e200))
    assert state.stalled and state.here.point is point


@both
def test_a_baseline_approaches_the_truth(method):
    scan, truth = simulate(64, position_error=1.0)
    start, end = (
        reconstruct(scan, method=method, iterations=n, coarse_positions=False, threads=1) for n in (0, 100)
    )
    assert end.misfit[-1] < end.misfit[0] / 20
    assert accuracy(end, truth).phase < 0.8 * accuracy(start, truth).phase
    assert accuracy(end, truth).position < position_error(scan.positions, truth.positions) / 4


@both
@pytest.mark.parametrize(
    "option",
    [
        {"refine_probe": False},
        {"noise": "poisson"},
        {"probe_modes": 2, "varying_probe": 1},
        {"fit_flux": True, "fit_background": True},
    ],
)
def test_a_baseline_descends_with_each_option(method, option):
    scan, _ = simulate(32)
    misfit = reconstruct(scan, method=method, iterations=40, threads=1, **option).misfit
    assert misfit[-1] < misfit[0] / 2


@both
def test_the_unit_of_the_counts_does_not_matter(method):
    made, _ = simulate(32, photons=None)
    first, second = (
        reconstruct(scan, method=method, iterations=8, remove_zingers=False, threads=1).misfit
        for scan in (made, replace(made, frames=4096 * made.frames, flat=4096 * made.flat))
    )
    assert first == pytest.approx(second, rel=1e-2)


@both
def test_a_baseline_goes_on_from_a_checkpoint(method):
    scan, _ = simulate(32)
    half = Run(scan, Settings(method=method, iterations=4, threads=1))
    list(half)
    settings = Settings(method=method, iterations=8, threads=1)
    resumed, whole = ([p.misfit for p in Run(scan, settings, state=state)] for state in (half.state(), None))
    assert resumed == pytest.approx(whole[4:], rel=1e-6)
