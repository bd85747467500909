from dataclasses import fields, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers import InputError, __version__, load_result, save_result
from bh_solvers.io.loading import read_probe
from bh_solvers.settings import Settings
from tests.full_disk import disk_full_after
from tests.made_results import EVERY_EFFECT, made_result

FORMAT_1 = Path(__file__).with_name("result_format_1.h5")


@pytest.fixture
def saved(tmp_path):
    save_result(made_result(), tmp_path / "result.h5")
    return tmp_path / "result.h5"


@pytest.mark.parametrize(
    "result",
    [
        made_result(**EVERY_EFFECT),
        replace(made_result(far_field=True), pixel_size_m=None, wavelength_m=None, distance_m=None, notes=()),
        replace(made_result(), settings=Settings(iterations=np.int64(3), paper=np.True_)),
    ],
)
def test_every_field_comes_back(tmp_path, result):
    save_result(result, tmp_path / "result.h5")
    loaded = load_result(tmp_path / "result.h5")
    for field in fields(result):
        np.testing.assert_equal(getattr(loaded, field.name), getattr(result, field.name), field.name)


def test_the_layout_is_the_documented_one(saved):
    with h5py.File(saved) as file:
        layout = {name: (file[name].dtype, file[name].ndim) for name in ("object", "probe", "positions")}
        assert layout == {"object": ("c8", 2), "probe": ("c8", 3), "positions": ("f8", 2)}
        assert list(file["history/misfit"]) == [0.5, 0.25, 0.125]
        assert list(file["history/seconds"]) == [0, 1, 2]
        assert (file.attrs["format_version"], file.attrs["software_version"]) == (1, __version__)
        assert (file.attrs["pixel_size_m"], file.attrs["wavelength_m"]) == (25e-9, 5e-11)
        assert file.attrs["distance_m"] == made_result().distance_m


def test_a_file_of_the_first_release_opens():
    """Never write this file again: it stands for those that users have."""
    result = load_result(FORMAT_1)
    np.testing.assert_array_equal(result.object, np.arange(30).reshape(5, 6) * (1 + 2j))
    np.testing.assert_array_equal(result.positions, [[0.5, 1.0], [1.0, 1.5]])
    np.testing.assert_array_equal(result.nominal_positions, [[0, 1], [1, 2]])
    np.testing.assert_array_equal(result.misfit, [0.5, 0.25])
    np.testing.assert_array_equal(result.flux, [0.75, 1.25])
    np.testing.assert_array_equal(result.eigenprobe_weights, [[-1], [1]])
    assert (result.probe.shape, result.eigenprobes.shape) == ((2, 4, 4), (1, 4, 4))
    assert result.background.shape == result.detector_shape == (2, 4)
    assert (result.pixel_size_m, result.wavelength_m, result.distance_m) == (2e-8, 1e-10, -1e-3)
    assert (result.settings.method, result.settings.probe_modes) == ("bh-qn", 2)
    assert (result.converged, result.far_field, result.notes) == (True, False, ("5 µm",))


def test_a_newer_format_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match="format version 2.*upgrade"):
        load_result(saved)


@pytest.mark.parametrize("name", ["object", "history", "notes"])
def test_a_missing_part_is_refused(saved, name):
    with h5py.File(saved, "r+") as file:
        del file[name]
    with pytest.raises(InputError, match=f"damaged.*{name}"):
        load_result(saved)


@given(share=st.floats(0, 0.999))
def test_a_truncated_result_or_probe_is_refused(tmp_path, share):
    np.save(tmp_path / "probe.npy", np.ones((8, 8)))
    for source, load in [
        (FORMAT_1, load_result),
        (FORMAT_1, read_probe),
        (tmp_path / "probe.npy", read_probe),
    ]:
        content = source.read_bytes()
        (tmp_path / "cut").write_bytes(content[: int(share * len(content))])
        with pytest.raises(InputError, match="cut"):
            load(tmp_path / "cut")


@given(share=st.floats(0, 0.999))
def test_a_full_disk_leaves_the_previous_result_whole(saved, share):
    before, result = saved.read_bytes(), replace(load_result(saved), converged=False)
    with pytest.raises(InputError, match="cannot write"), disk_full_after(int(share * len(before))):
        save_result(result, saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_probe_comes_from_a_result_or_an_array_but_never_a_pickle(saved, tmp_path):
    probe = made_result().probe
    np.save(tmp_path / "probe.npy", probe[0].astype(">c16"))
    np.testing.assert_array_equal(read_probe(saved), probe)
    np.testing.assert_array_equal(read_probe(tmp_path / "probe.npy"), probe[:1])
    for wrong in (np.array([[{}]]), np.ones(4), np.array([["a"]])):
        np.save(tmp_path / "probe.npy", wrong)
        with pytest.raises(InputError, match="probe.npy"):
            read_probe(tmp_path / "probe.npy")
