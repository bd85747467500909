"""A volume's electron density, its histogram, and chosen slices."""

import h5py
import numpy as np
import pytest

import bh_solvers
from bh_solvers import InputError
from bh_solvers.io.outputs.volume_file import write_volume
from tests.made_results import made_result

# At 10 keV, by the Henke tables. Water has 0.334 electrons per Å³, and silicon 0.699.
WATER, SILICON = (2.31e-6, 5.0e-9), (4.89e-6, 7.4e-8)


@pytest.fixture
def volume(tmp_path):
    """Air, with water from z = 2 on, and a block of silicon in that."""
    both = np.zeros((6, 8, 10, 2))
    both[2:], both[3:5, 1:4, 2:7] = WATER, SILICON
    found = {"angles_deg": np.arange(3.0), "trusted": np.ones(3, bool), "shifts": np.zeros((3, 2))}
    lengths = {"pixel_size_m": 1e-7, "wavelength_m": 1.23984e-10}
    units, found = {"delta": "1", "beta": "1"}, found | {"centre": np.zeros(2)}
    with write_volume(tmp_path / "v.h5", both.shape[:3], units, alignment=found, **lengths) as file:
        file["delta"][:], file["beta"][:] = both[..., 0], both[..., 1]
    with bh_solvers.load_volume(tmp_path / "v.h5") as opened:
        yield opened


def test_water_and_silicon_have_their_electron_densities(volume):
    assert volume.electron_density[5, 0, 0] == pytest.approx(0.334e30, rel=0.01)
    assert np.max(volume.electron_density) == pytest.approx(0.699e30, rel=0.02)
    assert volume.file.attrs["electrons_per_m3_per_delta"] * WATER[0] == pytest.approx(0.334e30, rel=0.01)


def test_each_material_is_a_peak_of_the_histogram_with_its_voxels(volume):
    counts, *edges = volume.histogram(20)
    for material, voxels in (((0, 0), 160), (WATER, 290), (SILICON, 30)):
        assert counts[tuple(map(np.digitize, material, (each[1:] for each in edges)))] == voxels
    assert volume.histogram(3, [(1e-6, 3e-6), (0, 1e-8)]).counts.sum() == 290
    for limits in ([(1, 0), (0, 1)], (0, 1), "all"):
        with pytest.raises(InputError, match="limits"):
            volume.histogram(limits=limits)
    assert "Histogram of δ and β" in [axes.get_title("left") for axes in bh_solvers.plot(volume).get_axes()]


@pytest.mark.parametrize(
    ("is_flat", "in_air", "differences"),
    [(True, [True, False, False], True), (False, [True] * 3, False), (False, [False] * 3, True)],
)
def test_a_volume_without_air_says_that_it_holds_differences(volume, is_flat, in_air, differences):
    volume.close()
    with h5py.File(volume.path, "r+") as file:
        file.attrs["flat_sample"], file["alignment/in_air"], file["alignment/tilt_deg"] = (
            is_flat,
            in_air,
            (0, 30.0),
        )
    volume = bh_solvers.load_volume(volume.path)
    labels = [child.get_xlabel() for axes in bh_solvers.plot(volume).get_axes() for child in axes.child_axes]
    assert ("electrons per Å³, up to a constant" in labels) is differences is volume.holds_differences
    assert ("only differences" in bh_solvers.methods_paragraph(volume).paragraph) is differences


def test_the_slices_that_are_asked_for_are_drawn(volume):
    figure = bh_solvers.plot(volume, z=[0, -3], y=np.int64(2), x=slice(1, 4, 2))
    drawn = {axes.get_title("left"): axes.images[0].get_array() for axes in figure.get_axes() if axes.images}
    assert len(drawn) == 10
    np.testing.assert_allclose(drawn["Slice z = 3 of δ"], volume.delta[3] * 1e6, rtol=1e-6)
    np.testing.assert_allclose(drawn["Slice y = 2 of β"], volume.beta[:, 2] * 1e8, rtol=1e-6)
    np.testing.assert_allclose(drawn["Slice x = 3 of δ"], volume.delta[..., 3] * 1e6, rtol=1e-6)


@pytest.mark.parametrize(
    "slices", [{"z": 6}, {"x": -11}, {"y": 1.5}, {"z": []}, {"z": "1"}, {"z": slice(0, 1.5)}]
)
def test_a_slice_that_is_not_there_is_refused(volume, slices):
    with pytest.raises(InputError, match="index from 0|slices"):
        bh_solvers.plot(volume, **slices)
    with pytest.raises(InputError, match="of a volume"):
        bh_solvers.plot(made_result(), **slices)
