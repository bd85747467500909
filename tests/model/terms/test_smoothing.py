"""The penalty on a 2D object: its derivatives, what it spares, and what it does for a dim scan."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bh_solvers import InputError, Scan, reconstruct
from bh_solvers.kernels import plain
from bh_solvers.model.blocks import Algebra
from bh_solvers.model.terms.smoothing import Smoothing
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.threads import Team
from bh_solvers.settings import Settings
from tests.reference import gallery

ALGEBRA = Algebra(plain, Team(), Alone())


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(8, 20), st.integers(8, 20))
def test_it_has_its_gradient_and_a_symmetric_positive_hessian(seed, rows, columns):
    rng = np.random.default_rng(seed)
    x, u, v = ({"object": rng.standard_normal((rows, columns, 2)) @ [1, 1j]} for _ in range(3))
    term = Smoothing.suited_to(0.5, rng.uniform(1, 9, (rows, columns)), 1.0, ALGEBRA)
    here = term.expand(x)
    slope = ALGEBRA.dot(here.gradient(), u)
    far, near = (
        abs(term.expand(term.combine(1, x, h, u)).value - here.value - h * slope) for h in (1e-4, 1e-5)
    )
    assert near < far / 50
    uu, uv, vv = here.hessian_pair(u, v)
    assert ALGEBRA.dot(here.hessian_operator(u), v) == pytest.approx(uv)
    assert uu > 0 and uu * vv > uv**2


def test_a_dome_costs_far_less_than_grain_with_the_same_slopes():
    y, x = np.mgrid[-40:40, -40:40]
    dome = 4 * np.exp(-(y**2 + x**2) / 800)
    grain = np.random.default_rng(0).standard_normal(dome.shape) * np.diff(dome).std() / 2**0.5
    term = Smoothing.suited_to(0.5, np.full(dome.shape, 1e3), 1.0, ALGEBRA)
    slow, fine = (term.expand({"object": np.exp(1j * phase)}).value for phase in (dome, grain))
    assert slow < fine / 3  # Plain total variation would charge both alike.


@pytest.mark.parametrize("unit", [1, 0.07], ids=["photons", "a camera's units"])
def test_it_takes_a_third_off_the_error_of_a_dim_scan(unit):
    made = gallery.make(64, 3, distance=2.0, **gallery.CASES["dim-cells"])
    lengths = {
        "wavelength_m": made["wavelength"],
        "distance_m": made["distance"],
        "pixel_size_m": made["pixel"],
    }
    scan = Scan(made["frames"] * unit, made["positions"], flat=made["flat"] * unit, **lengths)
    results = (reconstruct(scan, smoothing=factor, iterations=40, threads=1) for factor in (0, 1))
    grainy, smooth = (gallery.error(r.object, r.probe.shape[-1], r.positions, made) for r in results)
    assert smooth < grainy * 2 / 3


@pytest.mark.parametrize(
    "options", [{"smoothing": -1}, {"smoothing": np.nan}, {"smoothing": 1, "paper": True}]
)
def test_what_it_cannot_honour_is_refused(options):
    with pytest.raises(InputError, match="smoothing"):
        Settings(**options)
