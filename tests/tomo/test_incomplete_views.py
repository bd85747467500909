"""A missing wedge, few angles, an interior region, laminography, and a mask of the air."""

import h5py
import numpy as np
import pytest

import bh_solvers
from bh_solvers.errors import InputError
from tests.reference import specimens, volumes
from tests.tomo.phantom import Pillar, write_solutions
from tests.tomo.radiography import exposed, misplacement, rotated, write_exchange

pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tomo(path="in.h5", **options):
    with bh_solvers.reconstruct_volume(path, "v.h5", picture=False, threads=1, **options) as volume:
        return volume, getattr(volume, volume.quantities[0])[()]


def pillar(n, degrees, radius=0.3, **options):
    return rotated("in.h5", volumes.Pillar(np.random.default_rng(0), n, radius), n, degrees, **options)


def test_beside_a_wedge_the_alignment_holds_and_the_default_halves_the_error(monkeypatch):
    centres, truth = pillar(64, np.linspace(-60, 60, 49))
    volume, fitted = tomo()
    assert misplacement(volume.alignment, centres).max() < 0.1
    (warning,) = volume.warnings
    assert "no projection covers the 60°" in warning and fitted.min() == 0
    assert volumes.error(fitted, truth) < volumes.error(tomo(engine="builtin")[1], truth) / 2

    monkeypatch.setattr("bh_solvers.tomo.workspace._PROGRAM", 0)
    volume, in_blocks = tomo(memory="14MB")
    assert "overlapping blocks" in " ".join(volume.notes)
    assert np.linalg.norm(in_blocks - fitted) < 0.03 * np.linalg.norm(fitted)


def test_few_views_are_aligned_and_told_of_the_solve_whose_constraints_hold():
    centres, truth = pillar(64, np.arange(9) * 20.0)
    volume, streaked = tomo()
    assert misplacement(volume.alignment, centres).max() < 0.1 and not volume.warnings
    assert "--engine iterative" in volume.notes[-1]
    fitted = tomo(support=23, positive=False)[1]
    distance = np.hypot(*(np.indices(fitted.shape[1:]) - (fitted.shape[1] - 1) / 2))
    assert not fitted[:, distance > 23].any() and fitted[:, distance > 22].any() and fitted.min() < 0
    assert volumes.error(fitted, truth) < 0.7 * volumes.error(streaked, truth)


def test_an_interior_region_is_closer_to_the_truth_than_its_back_projection():
    truth = pillar(40, np.arange(60) * 3.0, radius=0.7, jitter=0)[1]
    errors = [volumes.error(tomo(axis=22.1, engine=name)[1], truth) for name in ("iterative", "builtin")]
    assert errors[0] < errors[1]


def test_a_sixth_of_the_tooths_views_come_closer_to_all_by_the_solve(shared):
    path, others = shared / "data" / "tooth.h5", [view for view in range(181) if view % 6]
    full = tomo(path, size=448)[1]
    fitted, streaked = (tomo(path, size=448, exclude=others, **how) for how in ({"iterations": 15}, {}))
    assert np.linalg.norm(fitted[1] - full) < np.linalg.norm(streaked[1] - full) / 2
    assert not fitted[0].warnings


@pytest.mark.parametrize(("n", "tilt", "stated"), [(80, (2, -35), -34), (56, (0, 58), 59)])
def test_a_foil_is_aligned_without_air_and_its_tilts_and_thickness_are_found(n, tilt, stated):
    degrees = np.arange(72) * 5.0
    foil = specimens.Foil(np.random.default_rng(stated + 90), n, 0)
    centres, truth = rotated("in.h5", foil, n, degrees, tilt=tilt, jitter=3)
    volume, slab = tomo(pitch=stated, iterations=15)
    assert volume.alignment["tilt_deg"] == pytest.approx(tilt, abs=0.2)
    assert misplacement(volume.alignment, centres).max() < 0.1
    assert 0.3 * n < len(slab) < 0.55 * n and slab.shape[1] > n
    assert specimens.detail_error(slab, truth, tilt[1]) < 0.22
    assert not volume.warnings and "no view measures the frequencies within" in volume.notes[-1]
    if stated < 0:
        assert "the pitch is wrong" in tomo(pitch=-stated)[0].warnings[0]
    else:
        given = tomo(pitch=58, axis=30.1, rows=21, size=40, engine="builtin")[1]
        assert given.shape == (21, 40, 40)
        with pytest.raises(InputError, match="need 16 rows"):
            tomo(pitch=58, crop="8x56")


def test_a_mask_gives_the_air_where_a_holder_hides_it_on_one_side():
    n, degrees = 48, np.arange(40) * 4.5
    sample = Pillar.random(n, radius=0.25)
    integrals = 0.04 * np.array([sample.projection((8, n), angle, (3.5, 23.5)) for angle in degrees])
    beam, holder = np.random.default_rng(0).uniform(0.7, 1.3, len(degrees)), np.arange(n) >= 44
    write_exchange("in.h5", degrees, *exposed(integrals + 0.5 * holder, beam=beam))
    mask, options = np.tile(np.arange(n) < 10, (8, 1)), {"axis": 23.5, "projections": "p.h5"}

    def error(**air):
        tomo(**options, **air)
        with h5py.File("p.h5") as file:
            return abs(file["exchange/data"][()] - integrals)[..., :40].mean()

    assert error(air=mask) < 0.03 < error() / 2
    assert "air is not flat" in " ".join(tomo(axis=23.5, air=~mask)[0].warnings)
    with pytest.raises(InputError, match="mask of --air has 8 × 47"):
        tomo(air=mask[:, 1:])


def test_a_series_takes_a_mask_and_has_no_error_bar_beside_a_wedge():
    n, sample = 40, Pillar.random(40)
    per_density = write_solutions("s.h5", sample, n, np.linspace(-60, 60, 31))[1]
    with bh_solvers.reconstruct_volume(
        "s.h5", "v.h5", picture=False, threads=1, air=np.tile(abs(np.arange(60) - 32) > 16, (60, 1))
    ) as volume:
        assert volume.delta_error is None and "no error bar" in volume.notes[-1]
        assert volumes.error(volume.delta[()] / per_density, sample.density(n, n)) < 0.15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"support": "all"}, "--support must be"),
        ({"support": float("nan")}, "--support must be"),
        ({"smoothing": -1}, "--smoothing must be"),
        ({"iterations": 0}, "--iterations"),
        ({"positive": True, "engine": "builtin"}, "--positive is for --engine iterative"),
    ],
)
def test_bad_constraints_are_named(options, message):
    with pytest.raises(InputError, match=message):
        tomo(**options)
