"""The projector about an axis of any pitch and roll."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bh_solvers.kernels.offset_lines import Lines, plain_points, transfer
from bh_solvers.tomo.tilted_projector import TiltedProjector, Views
from tests import cupy_standin
from tests.parallel.test_mpi import on_ranks

ANGLES = np.array([0, 0.4, np.pi / 2, 3.5, 5.1])
SHAPES = st.tuples(*[st.integers(1, 14)] * 4)
TILTS = st.tuples(st.floats(-180, 180), st.floats(-60, 60))


def noise(views, *carried):
    rng = np.random.default_rng(0)
    volume = rng.standard_normal((views.size, views.size, *carried, views.rows), np.float32)
    return volume, rng.standard_normal((len(ANGLES), views.columns, *carried, views.height), np.float32)


def blob(centre, *counts):
    """A Gaussian of σ = 1.5 about `centre` from the middle."""
    axes = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in counts), indexing="ij", sparse=True)
    return np.exp(-sum((x - c) ** 2 for x, c in zip(axes, centre, strict=True)) / 4.5).astype(np.float32)


@pytest.mark.parametrize("size", [3, 12, 21])
def test_the_lines_hold_the_sums_over_the_voxels(size):
    rng = np.random.default_rng(size)
    lines = Lines(size, 40, rng.normal(0, 0.012, (6, 2)), rng.normal(0, 0.05, (6, 2)))
    planes, points = rng.standard_normal((3, 2, size, size, 2), np.float32), np.empty((3, 2, 6, 81), "c8")
    transfer(lines, 2, planes, points, back=False)
    wanted = plain_points(lines, 2, planes)
    assert (wanted == 0).any() and np.linalg.norm(points - wanted) < 1e-3 * np.linalg.norm(wanted)


@pytest.mark.parametrize("tilt", [(0, 0), (0, 30), (7, -60), (-40, 45), (100, 20), (-170, 5), (-80, -30)])
@pytest.mark.parametrize("size, rows, columns, height", [(40, 18, 30, 33), (41, 17, 44, 12)])
def test_a_blob_lands_where_the_geometry_puts_it_and_never_wraps_round(tilt, size, rows, columns, height):
    (y, x, z), (roll, pitch) = (9.3, -11.6, 1.4), np.radians(tilt)
    found = TiltedProjector(Views(ANGLES, size, rows, columns, height, tilt)).forward(
        blob((y, x, z), size, size, rows)
    )
    for angle, image in zip(ANGLES, found, strict=True):
        u = x * np.cos(angle) - y * np.sin(angle)
        v = z * np.cos(pitch) + (x * np.sin(angle) + y * np.cos(angle)) * np.sin(pitch)
        place = u * np.cos(roll) + v * np.sin(roll), v * np.cos(roll) - u * np.sin(roll)
        np.testing.assert_allclose(image, 1.5 * (2 * np.pi) ** 0.5 * blob(place, columns, height), atol=6e-3)


@pytest.mark.parametrize("pitch", [3, -40])
def test_a_continued_rod_has_no_ends(pitch):
    rod = np.repeat(blob((6, 0), 30, 30)[..., None], 10, axis=2)
    found = TiltedProjector(Views(np.zeros(1), 30, 10, 20, 16, (0, pitch), continued=True)).forward(rod)
    wanted = 1.5 * (2 * np.pi) ** 0.5 * blob([0], 20) / np.cos(np.radians(pitch))
    np.testing.assert_allclose(found[0], np.repeat(wanted[:, None], 16, axis=1), atol=0.02)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(SHAPES, TILTS, st.booleans(), st.sampled_from([(), (2,)]))
def test_the_adjoint_is_exact_and_the_threads_change_no_bit(shape, tilt, continued, carried):
    views = Views(ANGLES, *shape, tilt, continued)
    (volume, images), one, three = noise(views, *carried), TiltedProjector(views), TiltedProjector(views, 3)
    there, back = one.forward(volume), one.adjoint(images)
    assert abs(np.vdot(there, images) - np.vdot(volume, back)) < 2e-5 * abs(there * images).sum() + 1e-6
    assert np.array_equal(three.forward(volume), there) and np.array_equal(three.adjoint(images), back)


def test_gains_filter_the_projections_along_and_across_the_axis():
    views = Views(ANGLES, 20, 12, 30, 28, (20, 30))
    sharp, projector = np.repeat(blob((1, -2), 30, 28)[None], 5, axis=0), TiltedProjector(views)
    u, v = np.meshgrid(np.arange(30) - 15.5, np.arange(28) - 11.5, indexing="ij")
    along = u * np.sin(np.radians(20)) + v * np.cos(np.radians(20))
    curvature = sharp * (1 / 2.25 - (along / 2.25) ** 2) * np.arange(5)[:, None, None]
    found = projector.adjoint(sharp, lambda angles, _, k: np.multiply.outer(angles, (2 * np.pi * k) ** 2))
    np.testing.assert_allclose(found, projector.adjoint(curvature.astype("f")), atol=5e-3)


@pytest.mark.parametrize("views", [Views(ANGLES, 13, 5, 11, 40, (8, 35)), Views(ANGLES, 4, 9, 6, 7, (95, 0))])
def test_the_gpu_gives_what_the_cpu_gives(views):
    projector = TiltedProjector(views)
    with cupy_standin.installed() as cupy:
        for apply, array in zip((projector.forward, projector.adjoint), noise(views, 2), strict=True):
            np.testing.assert_allclose(apply(cupy.asarray(array)).get(), apply(array), atol=2e-4)


def test_three_ranks_give_what_one_gives():
    body = """
        from bh_solvers.parallel.communicator import share
        from bh_solvers.tomo.tilted_projector import TiltedProjector, Views

        views, rng = Views(np.arange(5.0), 11, 4, 13, 50, (5, 40)), np.random.default_rng(0)
        shared, alone = TiltedProjector(views, comm=comm), TiltedProjector(views)

        def own(array):
            return np.ascontiguousarray(array[..., share(array.shape[-1], comm.rank, comm.size)])

        volume, images = rng.standard_normal((11, 11, 2, 4), "f"), rng.standard_normal((5, 13, 2, 50), "f")
        np.testing.assert_allclose(shared.forward(own(volume)), own(alone.forward(volume)), atol=1e-4)
        np.testing.assert_allclose(shared.adjoint(own(images)), own(alone.adjoint(images)), atol=1e-4)
    """
    done = on_ranks(3, body)
    assert done.returncode == 0, done.stderr
