"""The same measurement gives the same Scan, however it was saved."""

import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile

from bh_solvers.errors import InputError
from bh_solvers.io import assembly, numpy_files, stacks
from bh_solvers.io.loading import examine, files_read, load, read_probe
from tests.io import scan_forms as forms
from tests.io.scan_forms import CONE, FORMS, GEOMETRY, assert_same_scan, counts, small


@pytest.fixture
def on_disk(monkeypatch):
    """Treat every stack as a large one."""
    monkeypatch.setattr(assembly, "SMALL_STACK_BYTES", 0)
    monkeypatch.setattr(numpy_files, "BLOCK_BYTES", 4096)
    monkeypatch.setattr(stacks, "BLOCK_BYTES", 2048)


@pytest.mark.parametrize("form", FORMS)
def test_p25_in_each_form_is_the_same_scan(form, shared, tmp_path):
    measurement = forms.p25(shared)
    path, options = FORMS[form](tmp_path, measurement)
    assert_same_scan(load(path, **options), measurement)


@pytest.mark.parametrize("form", FORMS)
def test_large_stacks_are_read_by_slice_in_any_order(form, tmp_path, on_disk):
    path, options = FORMS[form](tmp_path, small())
    scan = pickle.loads(pickle.dumps(load(path, **options)))
    assert not isinstance(scan.frames, np.ndarray)
    assert_same_scan(scan, small())
    whole = scan.frames[:]
    for part in (slice(5, 9), slice(0, 1), slice(1, 2), slice(11, 40), slice(3, 3), slice(None, None, 5)):
        np.testing.assert_array_equal(scan.frames[part], whole[part])


@pytest.mark.parametrize("form", FORMS)
def test_every_file_that_is_read_is_listed(form, tmp_path):
    path, options = FORMS[form](tmp_path, small())
    assert set(files_read(path, **options)) - {tmp_path} == set(tmp_path.iterdir())


def test_chunks_of_several_frames_are_sliced_rightly(tmp_path, on_disk):
    m = small()
    path, _ = forms.cxi(tmp_path, m, data={"data": m.frames, "chunks": (5, 4, 4), "compression": "gzip"})
    frames = load(path, **CONE).frames
    for start in range(12):
        for length in (1, 2, 4, 7):
            np.testing.assert_array_equal(frames[start : start + length], m.frames[start : start + length])


def test_a_mask_for_each_frame_becomes_nan(tmp_path):
    m = small()
    bad = np.zeros(m.frames.shape, "u4")
    bad[3, 4, 5] = 1
    scan = load(forms.cxi(tmp_path, m, mask=bad)[0], **CONE)
    assert scan.mask is None
    assert np.argwhere(np.isnan(scan.frames)).tolist() == [[3, 4, 5]]


def test_the_users_mask_adds_to_the_files(tmp_path):
    np.save(tmp_path / "more.npy", np.eye(12, 16))
    scan = load(forms.cxi(tmp_path, small())[0], mask=tmp_path / "more.npy", **CONE)
    np.testing.assert_array_equal(~scan.mask, small().bad | np.eye(12, 16, dtype=bool))


@pytest.mark.parametrize("creator", ["PyNX", None])
@pytest.mark.parametrize("transposed", [True, False])
def test_three_translations_are_told_from_three_axes(tmp_path, creator, transposed):
    m = small(3)
    if creator and not transposed:
        creator = "CDTools"
    stored = m.translation.T if transposed else m.translation
    assert_same_scan(
        load(forms.cxi(tmp_path, m, {forms.TRANSLATION: stored, "@creator": creator})[0], **CONE), m
    )


def test_nxtomo_keys_sort_out_darks_and_flats(tmp_path):
    examined = examine(forms.nxtomo(tmp_path, small())[0])
    assert examined.scan.dark[:, 0, 0].tolist() == [3, 5]
    assert examined.scan.flat[:, 0, 0].tolist() == [900]
    assert (examined.format, examined.magnification) == ("NXtomo", pytest.approx(307.85, abs=0.01))


def test_several_entries_need_a_choice(tmp_path):
    contents = forms.nxtomo_entry(small()) | forms.nxtomo_entry(small(seed=1), "entry0001")
    path = forms.write(tmp_path / "two.nx", contents)
    with pytest.raises(InputError, match="entry0000, entry0001.*--entry"):
        load(path)
    assert_same_scan(load(path, entry="entry0001"), small(seed=1))


def test_ptychodus_pairs_frames_and_positions_by_index(tmp_path):
    changes = {
        "probe_position_indexes": [10, 1, 1, 3],
        "probe_position_x_m": np.array([10, 0.5, 1.5, 3]) * forms.PIXEL,
        "probe_position_y_m": np.zeros(4),
    }
    scan = load(forms.ptychodus(tmp_path, small(), changes)[0])
    np.testing.assert_allclose(scan.positions[:, 1], np.arange(1, 11), rtol=1e-5)
    np.testing.assert_array_equal(scan.frames, small().frames[1:11])
    assert "left out: 2" in scan.notes[0] and "interpolated: 7" in scan.notes[1]


def test_a_ptychodus_product_may_have_any_name(tmp_path):
    path, _ = forms.ptychodus(tmp_path, small())
    assert_same_scan(load(path, positions=(tmp_path / "product.h5").rename(tmp_path / "run7.h5")), small())


def test_a_folders_darks_and_flats_are_not_frames(tmp_path):
    forms.tiff_folder(tmp_path, small())
    (tmp_path / "flats").mkdir()
    for name, level in {
        "darkend0000.tif": 4,
        "ref0000_0001.tif": 800,
        "flats/1.tif": 900,
        "phase.tif": 1,
    }.items():
        tifffile.imwrite(tmp_path / name, np.full((12, 16), level, "u2"))
    scan = load(tmp_path, **GEOMETRY)
    assert_same_scan(scan, small())
    assert (scan.dark[:, 0, 0].tolist(), scan.flat[:, 0, 0].tolist()) == ([4], [800, 900])
    assert any("phase.tif" in note for note in scan.notes)


def test_many_darks_are_averaged_in_groups(tmp_path, on_disk):
    darks = np.arange(30.0)[:, None, None] * np.ones((12, 16))
    darks[1, 0, 0] = np.nan
    scan = load(forms.cxi(tmp_path, small(), data_dark=darks, data_white=0 * darks[0])[0], **CONE)
    assert any(note.startswith("Left out darks") and note.endswith(": 0.") for note in scan.notes)  # blank
    assert scan.dark[:, 0, :2].tolist() == [[6, 5.5], [15.5, 15.5], [25, 25]]
    assert scan.flat is None


@pytest.mark.parametrize("location", ["dark.npz", "dark.npz::d", "dark.h5", "dark.h5::/a/b", "d", "d/*.tif"])
def test_darks_come_from_any_kind_of_file(tmp_path, location):
    darks = small(2, seed=5).frames
    np.savez(tmp_path / "dark.npz", d=darks)
    forms.write(tmp_path / "dark.h5", {"a/b": darks, "time": [1, 2]})
    (tmp_path / "d").mkdir()
    for name, dark in zip(("9", "10"), darks, strict=True):
        tifffile.imwrite(tmp_path / "d" / f"{name}.tif", dark)
    scan = load(forms.cxi(tmp_path, small())[0], dark=f"{tmp_path}/{location}", **CONE)
    np.testing.assert_array_equal(scan.dark, darks)


@pytest.mark.parametrize(
    "layout", [{"photometric": "rgb", "planarconfig": "separate"}, {"imagej": True, "truncate": True}]
)
def test_tiff_stacks_within_one_page(tmp_path, layout):
    m = small(3)
    tifffile.imwrite(tmp_path / "a.tif", m.marked("u2", 65535), **layout)
    assert_same_scan(load(tmp_path / "a.tif", positions=forms.table(tmp_path / "p.csv", m), **GEOMETRY), m)


def test_options_replace_what_the_file_has_wrong(tmp_path):
    m = small()
    path, _ = forms.cxi(tmp_path, m, {forms.TRANSLATION: np.zeros(7), forms.ENERGY: (1, "?")}, distance="far")
    assert_same_scan(load(path, positions=forms.table(tmp_path / "p.csv", m), **GEOMETRY), m)


def test_a_unit_option_overrides_the_files(tmp_path):
    m = small()
    path, _ = forms.cxi(tmp_path, replace(m, x=m.x * 1e6, y=m.y * 1e6))
    assert_same_scan(load(path, position_unit="µm", **CONE), m)


def test_an_input_that_is_open_for_writing_elsewhere_can_be_read(tmp_path):
    path, _ = forms.cxi(tmp_path, small())
    with h5py.File(path, "r+"):
        assert counts(load(path, **CONE)).shape == (12, 12, 16)


def test_probes_are_read_as_modes(tmp_path):
    probe = np.arange(60).reshape(2, 5, 6) * (1 + 2j)
    np.save(tmp_path / "one.npy", probe[1])
    np.savez(tmp_path / "tike.npz", probe=probe[None, None, None], data=probe.real)
    forms.write(tmp_path / "result.h5", {"probe": probe})
    np.testing.assert_array_equal(read_probe(tmp_path / "one.npy"), probe[1:])
    np.testing.assert_array_equal(read_probe(tmp_path / "tike.npz"), probe)
    np.testing.assert_array_equal(read_probe(tmp_path / "result.h5"), probe)
    for bad, cause in (
        (np.ones(9), "rows, columns"),
        (probe * np.nan, "NaN"),
        (np.array([{}]), "plain numbers"),
    ):
        np.save(tmp_path / "bad.npy", bad)
        with pytest.raises(InputError, match=cause):
            read_probe(tmp_path / "bad.npy")


def test_what_ptypy_stores_for_none_is_not_a_value(tmp_path):
    path, _ = forms.ptyd(tmp_path, small(), linked=True)
    with h5py.File(path, "r+") as file:
        for name in ("meta/weight2d", "meta/psize"):
            del file[name]
            file[name] = np.zeros(1)
            file[name].attrs["type"] = "None"
    with pytest.raises(InputError, match="--pixel-size"):
        load(path, **CONE)
    assert load(path, **GEOMETRY).mask is None


@pytest.mark.parametrize("form", ["npy", "cxi", "tiff folder", "ptychodus"])
def test_arrays_mean_what_their_files_do(form, tmp_path):
    m, rng = small(), np.random.default_rng(0)
    (folder := tmp_path / "scan").mkdir()
    path, options = FORMS[form](folder, m)
    arrays = {"positions": np.stack([m.x, m.y], axis=1), "mask": rng.random(m.bad.shape) < 0.1}
    arrays |= {"dark": rng.poisson(3, (2, *m.bad.shape)), "flat": rng.poisson(300, m.bad.shape)}
    for name, array in arrays.items():
        np.save(tmp_path / f"{name}.npy", array)
    from_files = load(path, **options | {name: tmp_path / f"{name}.npy" for name in arrays})
    scan = load(path, **options | arrays)
    for name in arrays:
        np.testing.assert_array_equal(getattr(scan, name), getattr(from_files, name))
    np.testing.assert_allclose(scan.positions, arrays["positions"] / forms.PIXEL, rtol=1e-5)
    assert not scan.mask[arrays["mask"]].any()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mask": np.ones((12, 16), bool)}, "zero at good pixels"),
        ({"mask": np.zeros((5, 5))}, "shape"),
        ({"dark": np.zeros((0, 12, 16))}, "no images"),
        ({"flat": np.ones((12, 16), complex)}, "real numbers"),
        ({"positions": [[1, 2], [3]]}, "array"),
        ({"positions": np.ones((5, 2))}, "12 frames but there are 5"),
    ],
)
def test_wrong_arrays_are_named(options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        load(forms.cxi(tmp_path, small())[0], **CONE, **options)


def test_ptypys_simulator_says_which_field_it_is(tmp_path):
    path, _ = forms.ptyd(tmp_path, small())
    with h5py.File(path, "r+") as file:
        file["info/propagation"] = "farfield"
    assert examine(path).scan.far_field
