"""A crooked axis and one near the edge, on the exact line integrals of `volumes.Pillar`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bh_solvers
from bh_solvers.errors import InputError
from bh_solvers.tomo.angles import opposite_views
from bh_solvers.tomo.shells import shell_correlation
from tests.reference import volumes
from tests.tomo.radiography import exposed, write_exchange

N, PER_PIXEL = 48, 0.03


def radiographs(path, sample, degrees, axis, tilts=(0, 0), rows=N, stripes=0.0, **light):
    down, across = ((np.arange(2 * n) + 0.5) / 2 - n / 2 for n in (rows, N))
    fine = [sample.thickness(down, across - axis, *np.radians([angle, *tilts])) for angle in degrees]
    integrals = PER_PIXEL * np.reshape(fine, (-1, rows, 2, N, 2)).mean((2, 4))
    return write_exchange(path / "in.h5", degrees, *exposed(integrals + stripes, **light))


def solved(path, **options):
    output = path.with_name(f"{len(list(path.parent.iterdir()))}.h5")
    return bh_solvers.reconstruct_volume(path, output, picture=False, threads=1, **options)


@pytest.fixture(scope="module")
def crooked(tmp_path_factory):
    sample = volumes.Pillar(np.random.default_rng(1), N, 0.35)
    path = radiographs(tmp_path_factory.mktemp("crooked"), sample, np.arange(48) * 3.75, 1.3, (-3, 4))
    return path, PER_PIXEL * sample.density(N)


def test_both_tilts_are_found_and_corrected(crooked):
    path, truth = crooked
    found, upright = solved(path), solved(path, roll=0, pitch=0)
    np.testing.assert_allclose(found.alignment["tilt_deg"], (-3, 4), atol=0.3)
    assert not upright.alignment["tilt_deg"].any() and found.warnings == ()
    errors = [volumes.error(volume.attenuation[()], truth) for volume in (found, upright)]
    assert errors[0] < min(0.1, 0.7 * errors[1])


def test_stated_tilts_serve_with_a_stated_axis_and_any_engine(crooked):
    path, truth = crooked
    found = solved(path, axis=24.8, roll=-3, pitch=4, engine="scikit-image")
    assert volumes.error(found.attenuation[()], truth) < 0.1
    assert "takes no pitched axis" in found.notes[-1]


@pytest.mark.parametrize("tilt", [61, float("nan"), "2"])
def test_a_tilt_must_be_a_small_angle(crooked, tilt):
    with pytest.raises(InputError, match="--pitch must be from -60 to 60"):
        solved(crooked[0], pitch=tilt)


def test_no_tilt_is_invented_in_noise_and_even_and_odd_angles_show_that_noise(tmp_path):
    sample, periods = volumes.Pillar(np.random.default_rng(2), N, 0.3), []
    for photons in (100, 10_000):
        found = solved(radiographs(tmp_path, sample, np.arange(72) * 2.5, -2, photons=photons), fsc=True)
        assert not found.alignment["tilt_deg"].any()
        periods.append(found.file["fsc"].attrs["half_period"])
        assert f"half period of {periods[-1]:.2f} voxels" in found.notes[-1]
    assert periods[0] > 1.5 * periods[1] >= 1.5


@pytest.mark.parametrize(("axis", "count"), [(17.3, 90), (-14.0, 71)])
def test_a_half_acquisition_gives_the_wider_field(tmp_path, axis, count):
    sample, degrees = volumes.Pillar(np.random.default_rng(3), N, 0.6), np.arange(count) * 360 / count
    path = radiographs(tmp_path, sample, degrees, axis, rows=6, beam=np.linspace(1, 0.8, count))
    found = solved(path, size=64)
    assert found.alignment["detector_column"] == pytest.approx(23.5 + axis, abs=0.15)
    assert found.warnings == () and "half acquisition" in found.notes[-1]
    truth = PER_PIXEL * sample.density(64)[29:35]
    assert np.linalg.norm(found.attenuation[()] - truth) < 0.11 * np.linalg.norm(truth)
    assert axis > 0 or solved(path, axis=23.5 + axis).shape[1] >= 1.2 * N


def test_a_small_sample_off_the_middle_is_no_half_acquisition(tmp_path):
    sample = volumes.Pillar(np.random.default_rng(3), N, 0.2)
    found = solved(radiographs(tmp_path, sample, np.arange(60) * 6.0, 8, rows=4))
    assert found.notes == () and found.alignment["centre"][1] == pytest.approx(31.5, abs=0.1)


def test_rings_go_on_request(tmp_path):
    sample, stripes = volumes.Pillar(np.random.default_rng(4), N, 0.35), np.zeros(N)
    stripes[[13, 19, 28, 33]] = 0.2, -0.15, 0.2, -0.15

    def volume(stripes, **options):
        path = radiographs(tmp_path, sample, np.arange(60) * 3.0, 0, rows=4, stripes=stripes)
        return solved(path, axis=23.5, **options)

    clean, left, removed = volume(0), volume(stripes), volume(stripes, remove_rings=True)
    before, after = (np.linalg.norm(each.attenuation[()] - clean.attenuation[()]) for each in (left, removed))
    assert after < 0.6 * before and "Algotom" in removed.notes[0]


@given(st.integers(13, 60), st.floats(-720, 720))
def test_a_whole_turn_has_opposite_views_and_a_half_turn_has_none(count, first):
    degrees = first + np.random.default_rng(count).permutation(count) * 360 / count
    misses = (degrees[opposite_views(degrees)] - degrees) % 360 - 180
    assert abs(misses).max() <= 180 / count + 1e-6
    assert opposite_views(degrees / 2) is None


def test_the_shells_agree_up_to_where_the_common_part_ends():
    common, first, second = np.random.default_rng(0).standard_normal((3, 30, 40, 40))
    radius = np.sqrt(sum(k**2 for k in np.ix_(*map(np.fft.fftfreq, common.shape))))
    common = np.fft.ifftn(np.fft.fftn(common) * (radius < 0.25)).real
    found = shell_correlation(2 * common + first, 2 * common + second)
    assert found.cutoff == pytest.approx(0.27, abs=0.03)
    assert found.correlation[3:8].mean() == pytest.approx(0.8, abs=0.05)
    assert shell_correlation(first, second).cutoff is None
