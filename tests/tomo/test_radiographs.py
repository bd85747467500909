import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bh_solvers.errors import InputError
from bh_solvers.tomo.alignment import about_axis
from bh_solvers.tomo.bad_pixels import filled, spikes
from tests.tomo.phantom import Pillar
from tests.tomo.radiography import DARK, exposed, grainy_tube, reconstructed, write_exchange

N, ROWS, AXIS, DEGREES = 48, 4, 25.2, np.arange(60) * 3.0
PILLAR = Pillar.random(N)
INTEGRALS = 0.05 * np.array([PILLAR.projection((ROWS, N), angle, (1.5, AXIS)) for angle in DEGREES])


def error(volume):
    truth = 0.05 * PILLAR.density(ROWS, N)
    return np.linalg.norm(volume - truth) / np.linalg.norm(truth)


@pytest.fixture
def tomo(tmp_path):
    return lambda *images, degrees=DEGREES: reconstructed(
        write_exchange(tmp_path / "in.h5", degrees, *images)
    )


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = write_exchange(tmp_path_factory.mktemp("clean") / "in.h5", DEGREES, *exposed(INTEGRALS))
    volume, _, notes, warnings = reconstructed(path)
    assert notes == warnings == [] and error(volume) < 0.1
    return error(volume)


SCATTERED = np.random.default_rng(0).random(INTEGRALS.shape) < 0.005


@pytest.mark.parametrize(
    ("where", "value"),
    [(SCATTERED, 0), (SCATTERED, 65535), (np.s_[:, 2, 20], DARK + 1), (np.s_[:, :, 20], 0)],
    ids=["zeros", "hot", "reads the dark", "dead column"],
)
def test_bad_pixels_are_filled_and_noted(tomo, clean, where, value):
    data, flats, darks = exposed(INTEGRALS)
    data[where] = value
    volume, _, notes, warnings = tomo(data, flats, darks)
    assert error(volume) < 1.05 * clean
    assert f"filled {data[where].size} dead or hot pixels" in notes[0] and warnings == []


def test_zeros_in_the_flats_leave_no_rings(tomo, clean):
    data, flats, darks = exposed(INTEGRALS)
    flats[SCATTERED[:10]] = flats[3] = 0
    assert error(tomo(data, flats, darks)[0]) < 1.05 * clean


def test_blank_views_are_left_out_by_their_cause(tomo, clean):
    data, flats, darks = exposed(INTEGRALS)
    data[0], data[20], data[30], data[40, :, 20:] = 0, darks[0], flats[0], 0
    volume, _, _, warnings = tomo(data, flats, darks)
    assert error(volume) < 1.15 * clean
    assert warnings == [
        "left out as blank, without beam: projections 0, 20",
        "left out as partly blank: projection 40",
        "left out as blank, without the sample: projection 30",
    ]


def test_a_blank_first_view_and_a_dead_column_do_not_hide_that_these_are_intensities(tomo, clean):
    data = np.random.default_rng(0).poisson(1e4 * np.exp(-INTEGRALS))
    data[0] = data[:, :, 20] = 0
    assert error(tomo(data)[0]) < 1.25 * clean


@pytest.mark.parametrize(
    ("beam", "cause"),
    [
        (1 / 1.5, "the flats are 1.50 times as bright"),
        (np.linspace(1, 0.6, 60), "the beam varied"),
        (np.random.default_rng(0).uniform(0.8, 1.2, 60), "the beam varied"),
    ],
    ids=["bright flats", "decay", "flicker"],
)
def test_the_beams_strength_is_taken_from_the_air(tomo, clean, beam, cause):
    volume, _, notes, warnings = tomo(*exposed(INTEGRALS, beam=beam))
    assert error(volume) < 1.15 * clean
    assert cause in notes[0] and warnings == []


def test_an_opaque_patch_is_doubted(tomo):
    data, flats, darks = exposed(INTEGRALS)
    data[10:13, :, 20:30] = 0
    assert "3 projections have patches without counts" in tomo(data, flats, darks)[3][0]


def test_noise_is_not_blamed_on_the_angles_but_their_order_is(tomo):
    images = exposed(INTEGRALS[:, :1], photons=1000)
    assert tomo(*images)[3] == []
    shuffled = np.random.default_rng(0).permutation(DEGREES)
    assert "order of the angles" in tomo(*images, degrees=shuffled)[3][-1]


def test_files_without_any_beam_are_refused(tomo):
    data, flats, darks = exposed(INTEGRALS)
    with pytest.raises(InputError, match="every projection is blank"):
        tomo(0 * data, flats, darks)
    with pytest.raises(InputError, match="no brighter than its darks"):
        tomo(data, darks, flats)


def test_a_wide_tube_on_a_steady_stage_gets_no_shifts_and_its_decay_is_found(tomo):
    integrals = grainy_tube(64, 4, DEGREES, np.tile([1.5, 34.3], (60, 1)))
    steady, alignment, notes, _ = tomo(*exposed(integrals))
    assert not alignment.shifts.any() and notes == []
    assert alignment.centre[1] == pytest.approx(34.3, abs=0.15)
    decayed, _, notes, _ = tomo(*exposed(integrals, beam=np.geomspace(1, 0.6, 60)))
    assert "opposite views" in notes[0]
    assert np.linalg.norm(decayed - steady) < 0.15 * np.linalg.norm(steady)


@pytest.mark.parametrize(
    "moves",
    [np.random.default_rng(0).normal(0, 0.5, 60), np.sin(np.radians(6 * DEGREES))],
    ids=["jitter", "drift"],
)
def test_real_shifts_are_kept(tomo, moves):
    integrals = grainy_tube(64, 4, DEGREES, np.stack([0 * moves + 1.5, 33 + moves], axis=1), radius=0.35)
    assert np.corrcoef(tomo(*exposed(integrals))[1].shifts[:, 1], moves)[0, 1] > 0.9


def test_shifts_do_not_chase_grains_far_outside_the_field(tomo):
    degrees = np.arange(90) * 2.0
    integrals = grainy_tube(96, 2, degrees, np.tile([0.5, 50.8], (90, 1)), seed=8, radius=1.2, grain=0.04)
    alignment = tomo(*exposed(integrals, seed=8), degrees=degrees)[1]
    assert not alignment.shifts.any()
    assert alignment.centre[1] == pytest.approx(50.8, abs=1)


def test_the_measured_neutron_slice_is_sharp_and_has_no_arcs(shared, tmp_path):
    with h5py.File(shared / "data/neutron_360.h5") as file:
        path = write_exchange(tmp_path / "in.h5", file["exchange/theta"][::3], file["exchange/data"][::3])
    (found,), alignment, _, warnings = reconstructed(path)
    (given_axis,), *_ = reconstructed(path, aligner=lambda projections, _: about_axis(projections, 245))
    assert warnings == [] and not alignment.shifts.any()
    assert np.linalg.norm(np.gradient(found)) >= np.linalg.norm(np.gradient(given_axis))
    # An arc is a thin ridge, which a median removes; the rods' edges survive one. The faintest leaves 0.12.
    assert (found - ndimage.median_filter(found, 5))[100:200, 200:300].max() < 0.095 * found.max()


@given(st.integers(0, 1000), st.floats(0, 0.3))
def test_filling_restores_a_plane_and_keeps_what_was_read(seed, share):
    rng = np.random.default_rng(seed)
    plane = np.tensordot(rng.normal(size=2), np.indices((9, 12)), 1)
    holes = np.pad(rng.random((7, 10)) < share, 1)
    found, distance = filled(np.where(holes, np.nan, plane))
    np.testing.assert_allclose(found, plane, atol=1e-4)
    np.testing.assert_array_equal(distance > 0, holes)


def test_a_wire_and_an_edge_are_no_spikes():
    image = np.zeros((9, 20))
    image[:, 4], image[:, 12:], image[5, 8] = 3, 4, 1
    assert np.argwhere(spikes(image)[0]).tolist() == [[5, 8]]
