import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers import reconstruct
from bh_solvers.kernels import plain
from bh_solvers.model.blocks import Algebra
from bh_solvers.model.terms.position_prior import PositionPrior, noise_variance
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.threads import Team
from tests.fit.far_scans import far_scan


@given(st.integers(0, 999), st.sampled_from([0.0, 0.1, 3.0]))
def test_the_taylor_remainder_is_of_second_order_and_the_hessian_bounds_it(seed, moved):
    nominal, moves, u = np.random.default_rng(seed).normal(size=(3, 9, 2))
    prior = PositionPrior(nominal, 9, 0.25, Algebra(plain, Team(), Alone()))
    here = prior.expand({"positions": nominal + moved * moves})
    slope, curvature = np.vdot(here.gradient()["positions"], u), here.hessian(*[{"positions": u}] * 2)
    for step in (1e-3, 1e-4):
        remainder = prior.expand({"positions": here.point["positions"] + step * u}).value - here.value
        share = (remainder - step * slope) / (step**2 * curvature / 2)
        assert share == pytest.approx(1, abs=1e-3) if not moved else -1 < share < 1.01


@pytest.mark.parametrize("gain", [1, 30])
def test_the_noise_is_found_in_any_unit(gain):
    amplitudes = np.sqrt(gain * np.random.default_rng(0).poisson(50, (2, 64, 64)))
    amplitudes[:, 9] = -1
    assert noise_variance(amplitudes) == pytest.approx(gain / 4, rel=0.15)


@pytest.mark.parametrize(("case", "share"), [("weak", 1.0), ("dim", 1.0), ("loose-stage", 0.1)])
def test_positions_end_no_worse_than_the_stage_and_a_loose_one_is_still_mended(case, share):
    scan, made = far_scan(case)
    found = reconstruct(scan, threads=1).positions
    ours, stage = ((each - made["true_positions"]).std(0).mean() for each in (found, scan.positions))
    assert ours < share * stage
