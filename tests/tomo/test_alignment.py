import numpy as np
import pytest

from bh_solvers.io.outputs.series_file import load_series
from bh_solvers.tomo.alignment import align
from bh_solvers.tomo.projections import from_series
from bh_solvers.tomo.volume import doubts
from bh_solvers.tomo.workspace import Workspace
from tests.tomo.phantom import Pillar, write_solutions

N, HALF_TURN = 48, np.arange(45) * 4.0


@pytest.fixture
def aligned(tmp_path):
    def run(pillar, degrees=HALF_TURN, n=N, order=slice(None), **faults):
        """Also gives the rms error of (rows, columns), a translation of the volume aside."""
        truth, _ = write_solutions(tmp_path / "series.h5", pillar, n, degrees, **faults)
        with load_series(tmp_path / "series.h5") as series, Workspace(10**9) as space:
            projections = from_series(series, series.angles_deg[order], space)
            found = align(projections, space)
        rows, columns = (found.centre + found.shifts - truth[projections.indices])[found.trusted].T
        angles = np.radians(projections.angles_deg[found.trusted])
        path = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        columns -= path @ np.linalg.lstsq(path, columns, rcond=None)[0]
        return projections, found, np.array([rows.std(), np.sqrt(np.mean(columns**2))])

    return run


@pytest.mark.parametrize(
    ("pillar", "degrees", "faults"),
    [
        (Pillar.random(N), HALF_TURN, {}),
        (Pillar.random(N), HALF_TURN - 90, {"jitter": 4, "axis": -6}),
        (Pillar.random(N), np.arange(45) * 137.5, {"failed": (3, 4, 20)}),
        (Pillar.random(N, radius=0.2, centre=(6, -7)), HALF_TURN, {}),
    ],
    ids=["plain", "far off", "interlaced with gaps", "sample off the axis"],
)
def test_axis_and_jitter_are_found_to_a_tenth_of_a_pixel(aligned, pillar, degrees, faults):
    projections, found, errors = aligned(pillar, degrees, **faults)
    assert errors.max() < 0.1
    assert found.trusted.all()
    assert doubts(projections, found, N) == []


def test_binned_levels_hand_their_shifts_on(aligned):
    assert aligned(Pillar.random(90), HALF_TURN[::2], n=90, jitter=5)[2].max() < 0.1


def test_a_sample_without_features_along_the_axis_is_not_moved_along_it(aligned):
    projections, found, errors = aligned(Pillar(0.3 * N, np.zeros((0, 5))))
    assert doubts(projections, found, N) == []
    assert abs(found.shifts[:, 0]).max() < 0.5
    assert errors[1] < 0.1


def test_projections_that_contradict_the_rest_are_left_out(aligned):
    def spoil(index, image):
        return {10: image**2, 30: np.exp(7j * np.random.default_rng(0).random(image.shape))}.get(index, image)

    _, found, errors = aligned(Pillar.random(N), spoil=spoil)
    assert np.flatnonzero(~found.trusted).tolist() == [10, 30]
    assert errors.max() < 0.1


def test_without_air_the_axis_is_found_and_the_values_are_doubted(aligned):
    projections, found, errors = aligned(
        Pillar.random(N, radius=0.8), np.arange(61) * 360 / 61, axis=4, jitter=1
    )
    assert errors.max() < 0.7  # of 4 to begin with
    assert "no air" in doubts(projections, found, N)[0]


def test_a_sagging_background_is_removed_and_reported(aligned):
    def sag(index, image):
        return image * np.exp(-1.5j * np.linspace(-1, 1, image.shape[1]) ** 2)

    projections, found, _ = aligned(Pillar(0.3 * N, np.zeros((0, 5))), spoil=sag)
    assert np.median(projections.channels[0].images.max(axis=2)) == pytest.approx(5, rel=0.02)
    assert "air is not flat" in doubts(projections, found, N)[0]


def test_angles_in_the_shells_order_are_doubted_though_a_pillar_looks_alike_from_all_sides(aligned):
    projections, found, _ = aligned(Pillar.random(N), order=sorted(range(45), key=str))
    assert "order of the angles" in doubts(projections, found, N)[-1]
