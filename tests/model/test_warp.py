"""The warp of a sample that changes."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bh_solvers.kernels.warping import Field, moved, plain_moved
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.model.objects.volume.projection import Projection
from bh_solvers.model.objects.volume.warp import Warp
from bh_solvers.parallel.communicator import Alone
from bh_solvers.tomo.geometry import UPRIGHT, Tilt
from tests import cupy_standin
from tests.tomo.test_tilted_projector import blob

TIMES = np.array([0, 0.9, 0.13, 0.5, 1, 0.31, 0.7])


def random_case(shape, amount=2.0):
    rng = np.random.default_rng(0)
    fields = [
        Field(rng.normal(0, size, (shape[1], 3)), rng.normal(0, 1, (shape[0], 3, shape[3])))
        for size in (amount, 1)
    ]
    return fields, *rng.standard_normal((2, *shape), np.float32)


def warped_grid(size, rows, tilt=UPRIGHT, amount=0.5, knots=6):
    warp = Warp.still(size, rows, TIMES)
    coefficients = np.random.default_rng(0).normal(0, amount, warp.coefficients.shape)
    warp = replace(warp, coefficients=coefficients, knots=np.linspace(0, 1, knots))
    return Grid(np.arange(7.0), size, rows, (0, 0), (0, 0), tilt, warp=warp)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.tuples(*[st.integers(1, 12)] * 4), st.integers(0, 2), st.sampled_from([0.3, 2, 50]))
def test_a_pass_is_its_plain_twin_and_has_an_exact_adjoint_on_any_threads(shape, axis, amount):
    fields, u, v = random_case(shape, amount)
    there, back = moved(u, axis, *fields), moved(v, axis, *fields, back=True)
    np.testing.assert_allclose(there, plain_moved(u, axis, *fields), atol=2e-3)
    assert abs(np.vdot(there, v) - np.vdot(u, back)) < 1e-5 * abs(there * v).sum() + 1e-6
    assert np.array_equal(moved(v, axis, *fields, back=True, threads=3), back)


@pytest.mark.parametrize("axis", range(3))
def test_the_gpu_gives_what_the_cpu_gives(axis):
    fields, u, _ = random_case((7, 9, 2, 11))
    with cupy_standin.installed() as cupy:
        for back in (False, True):
            found = moved(cupy.asarray(u), axis, *fields, back=back).get()
            np.testing.assert_allclose(found, moved(u, axis, *fields, back=back), atol=1e-4)


def test_a_blob_keeps_its_matter_and_goes_where_the_field_says():
    warp, centre = warped_grid(36, 30, amount=1.0).warp, np.array([3.2, -5.5, 1.7])
    volume = blob(centre, 36, 36, 30)[:, :, None]
    found = warp.applied(volume, 0.9, Alone(), 1)[:, :, 0]
    places = np.argwhere(found > 1e-3) - (warp.shape - 1) / 2
    assert found.sum() == pytest.approx(volume.sum(), rel=5e-3)
    assert abs(np.average(places, 0, found[found > 1e-3]) - centre).max() > 0.3
    np.testing.assert_allclose(
        np.average(warp.sources(places, 0.9), 0, found[found > 1e-3]), centre, atol=0.01
    )


def test_between_the_knots_a_projection_is_nearly_that_of_its_own_time():
    grid, volume = warped_grid(24, 20, amount=0.6, knots=9), blob((3, -2, 1), 24, 24, 20)[:, :, None]
    projection = Projection(grid)
    wanted = np.concatenate(
        [
            projection.rigid(grid.warp.applied(volume, time, Alone(), 1), angle[None])
            for time, angle in zip(TIMES, grid.angles, strict=True)
        ]
    )
    still = abs(projection.rigid(volume, grid.angles) - wanted).max()
    assert abs(projection.forward(volume) - wanted).max() < 0.02 * still


@pytest.mark.parametrize("tilt", [UPRIGHT, Tilt(3, 25)])
def test_a_warped_projection_has_an_exact_adjoint(tilt):
    grid, rng = warped_grid(13, 9, tilt), np.random.default_rng(0)
    u, v = (rng.standard_normal((*shape, 2, 9), np.float32) for shape in ((13, 13), (7, grid.columns)))
    there = Projection(grid).forward(u) * v
    assert abs(there.sum() - np.vdot(u, Projection(grid).adjoint(v))) < 1e-5 * abs(there).sum()
