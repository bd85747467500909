import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.kernels.cpu import empty
from bh_solvers.kernels.polar import Polar
from bh_solvers.kernels.projector import backproject, project

geometries = st.tuples(
    st.tuples(st.integers(1, 37), st.integers(1, 37)),
    st.integers(1, 40),
    st.lists(st.floats(-7, 7) | st.sampled_from([0, np.pi / 4, np.pi / 2]), min_size=1, max_size=9),
    st.floats(-20, 60),
    st.sampled_from([(), (1,), (37,), (5, 2)]),
)


def noise(*shape):
    return np.random.default_rng(sum(shape)).standard_normal(shape).astype(np.float32)


def plain_matrix(shape, columns, angles, centre):
    """(angles, columns, Y, X): a voxel's shadow is the periodic sinc, which holds every frequency in full."""
    period = Polar.of(shape, columns, np.array(angles), np.full(len(angles), centre)).length
    y, x = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
    cos, sin = np.cos(angles)[:, None, None, None], np.sin(angles)[:, None, None, None]
    distance = centre + x * cos - y * sin - np.arange(columns)[:, None, None]
    assert abs(distance).max() < period - 1  # No shadow comes round from the next period.
    return np.sinc(distance) / np.sinc(distance / period) * np.cos(np.pi * distance / period)


@given(geometries)
def test_projection_matches_the_plain_matrix(geometry):
    shape, columns, angles, centre, run = geometry
    volume = noise(*shape, *run)
    expected = np.tensordot(plain_matrix(shape, columns, angles, centre), volume, 2)
    found = project(volume, angles, columns, centre=centre)
    np.testing.assert_allclose(found, expected, atol=3e-3 * max(shape) ** 0.5)


@given(geometries)
def test_backprojection_is_the_adjoint(geometry):
    shape, columns, angles, centre, run = geometry
    centres = centre + 0.3 * np.arange(len(angles))
    volume, rays = noise(*shape, *run), noise(len(angles), columns, *run)
    there = project(volume, angles, columns, centre=centres) * rays.astype(float)
    back = backproject(rays, angles, shape, centre=centres) * volume.astype(float)
    assert there.sum() == pytest.approx(back.sum(), abs=1e-6 * (1 + abs(there).sum()))


def test_projections_match_the_analytic_line_integrals(reference):
    rotation, n = reference("rotation"), 64
    spheres = rotation.inclusions(np.random.default_rng(0), n)
    volume = np.ascontiguousarray(np.moveaxis(rotation.density(spheres, n), 0, -1), np.float32)
    angles = np.radians([0, 20, 45, 90, 133, 200])
    exact = np.array([rotation.thickness(spheres, n, n, angle, (0, 2.6)) for angle in angles])
    found = project(volume, angles, n, centre=(n - 1) / 2 + 2.6).transpose(0, 2, 1)
    assert np.linalg.norm(found - exact) < 0.015 * np.linalg.norm(exact)


def test_threads_slabs_and_subsets_of_angles_change_nothing():
    volume, rays, angles = noise(21, 19, 24), noise(7, 25, 24), np.linspace(0, 3, 7)
    whole = project(volume, angles, 25)
    np.testing.assert_array_equal(project(volume, angles, 25, threads=3), whole)
    np.testing.assert_allclose(project(volume[..., 3:8].copy(), angles[2:], 25), whole[2:, :, 3:8], atol=1e-4)
    np.testing.assert_allclose(
        backproject(rays, angles, (21, 19), threads=3), backproject(rays, angles, (21, 19)), atol=1e-6
    )


def test_interpolation_spreads_a_flat_projection_evenly():
    spread = backproject(np.ones((1, 40), np.float32), [np.pi / 4], (16, 16), interpolate=True)
    np.testing.assert_allclose(spread, 1, atol=5e-3)


def test_a_rank_without_angles_or_rows_gets_zeros():
    assert project(noise(4, 4, 2), [], 5).shape == (0, 5, 2)
    assert project(noise(4, 4, 0), [0.1], 5).shape == (1, 5, 0)
    assert not backproject(noise(0, 5, 2), [], (4, 4), out=noise(4, 4, 2)).any()


def test_arrays_that_would_be_copied_are_refused():
    with pytest.raises(ValueError, match="C-contiguous"):
        project(noise(4, 4, 2), [0.1], 5, out=noise(1, 5, 4)[..., ::2])


def test_aligned_arrays_start_on_a_cache_line():
    assert all(empty((n, 3), np.float32).ctypes.data % 64 == 0 for n in (1, 7, 100_000))
