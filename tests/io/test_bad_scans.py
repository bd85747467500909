"""What cannot be read, or cannot be right, gets one InputError that names the cause."""

from contextlib import suppress
from dataclasses import replace

import h5py
import numpy as np
import pytest

from bh_solvers.errors import InputError
from bh_solvers.io.loading import examine, load
from tests.io import scan_forms as forms
from tests.io.scan_forms import CONE, ENERGY, FORMS, TRANSLATION, small

KINDS = ["cxi", "cxi virtual", "ptyd linked", "ptychodus", "nxtomo", "eiger", "edf folder", "tiff folder"]
KINDS += ["tiff stack", "npy", "npz", "npz compressed", "npz.bz2"]


@pytest.mark.parametrize("form", KINDS)
def test_each_file_of_a_scan_is_missed_if_truncated_or_empty(form, tmp_path):
    path, options = FORMS[form](tmp_path, small())
    for file in sorted(tmp_path.iterdir())[:4]:
        content = file.read_bytes()
        for length in (0, 5, len(content) // 2, len(content) * 3 // 4):
            if length < 6 and file.name == "mask.tif":
                continue
            file.write_bytes(content[:length])
            with pytest.raises(InputError):
                load(path, **options)
        file.write_bytes(content)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["edf folder", "tiff stack", "npy", "npz", "npz compressed", "npz.bz2"])
def test_damaged_bytes_raise_nothing_but_input_errors(form, tmp_path):
    path, options = FORMS[form](tmp_path, small())
    file, rng, refused = path if path.is_file() else path / "star_3.edf", np.random.default_rng(0), 0
    content = np.fromfile(file, "u1")
    for _ in range(25):
        damaged = content.copy()
        damaged[rng.integers(-200, 200, 3)] = rng.integers(0, 256, 3)
        damaged.tofile(file)
        refused += 1
        with suppress(InputError):
            load(path, **options)
            refused -= 1
    assert refused > 0


@pytest.mark.parametrize(
    ("form", "lost"),
    [("cxi virtual", "part1.h5"), ("eiger", "s_data_000002.h5"), ("ptyd linked", "scan.ptyd.part010")],
)
def test_a_missing_part_is_an_error_and_never_zeros(form, lost, tmp_path):
    path, options = FORMS[form](tmp_path, small())
    (tmp_path / lost).unlink()
    with pytest.raises(InputError, match=lost):
        load(path, **options)


@pytest.mark.parametrize(
    ("part", "cause"), [({"other": 1}, "is not in"), ({"data": small(2).frames}, "too short")]
)
def test_a_virtual_source_must_hold_its_frames(tmp_path, part, cause):
    path, _ = forms.cxi_virtual(tmp_path, small())
    forms.write(tmp_path / "part1.h5", part)
    with pytest.raises(InputError, match=cause):
        load(path, **CONE)


def test_a_virtual_source_that_goes_after_loading_is_missed(tmp_path, monkeypatch):
    monkeypatch.setattr("bh_solvers.io.assembly.SMALL_STACK_BYTES", 0)
    scan = load(forms.cxi_virtual(tmp_path, small())[0], **CONE)
    (tmp_path / "part1.h5").unlink()
    with pytest.raises(InputError, match="part1.h5"):
        scan.frames[6:9]


M = small()
HUGE = {"shape": (12, 10**6, 10**6), "dtype": "u2", "chunks": (1, 8, 8)}


@pytest.mark.parametrize(
    ("changes", "detector", "cause"),
    [
        (
            {ENERGY: None},
            {"distance": None},
            "photon energy or the detector distance.*--energy .* --distance",
        ),
        ({}, {"x_pixel_size": 0, "y_pixel_size": np.nan}, "--pixel-size"),
        ({ENERGY: 12.658}, {}, "implausible.*--energy"),
        ({}, {"distance": 1120}, "implausible.*--distance"),
        ({}, {"distance": (1, "furlong")}, "furlong"),
        ({}, {"x_pixel_size": 75e-6}, "square"),
        ({TRANSLATION: None}, {}, "no scan positions.*--positions"),
        ({TRANSLATION: M.translation[:-1]}, {}, "12 frames but there are 11 positions"),
        ({TRANSLATION: M.translation * 1e6}, {}, "µm read as metres.*--position-unit"),
        ({TRANSLATION: M.translation * 1e-3}, {}, "too little.*--position-unit"),
        ({TRANSLATION: M.translation * 0}, {}, "all positions are the same"),
        ({TRANSLATION: M.translation + np.eye(12, 3, -4)}, {}, "frame [45] lies far"),
        ({TRANSLATION: M.translation * np.nan}, {}, "NaN"),
        ({}, {"data": HUGE}, "never written|beyond any memory"),
        ({}, {"data": {"shape": M.frames.shape, "dtype": "u2"}}, "never written"),
        ({}, {"data": M.frames * 1j}, "no intensities"),
        ({}, {"data": "text"}, "no images"),
        ({}, {"data": h5py.SoftLink("/nowhere")}, "dead link"),
        ({}, {"data": h5py.SoftLink(f"/{forms.DETECTOR}/data")}, "loop"),
        ({}, {"mask": h5py.ExternalLink("mask.h5", "/m")}, "missing file mask.h5"),
        ({}, {"mask": M.bad.T}, "mask has the shape"),
        ({}, {"mask": M.bad | True}, "no good pixel"),
        ({}, {"data_dark": M.frames[:, :5]}, "dark has the shape"),
        ({}, {"basis_vectors": np.zeros((2, 3))}, "span a detector"),
    ],
)
def test_a_wrong_field_is_named(tmp_path, changes, detector, cause):
    with pytest.raises(InputError, match=cause):
        load(forms.cxi(tmp_path, M, changes, **detector)[0], **CONE)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"focus_distance": "3.65"}, "--focus-distance needs a unit"),
        ({"focus_distance": "-1.12m"}, "in the focus"),
        ({"focus": "3mm"}, "not an option"),
        ({"distance": "-1m"}, "positive"),
        ({"far_field": True}, "either"),
        ({"position_axes": "x,x"}, "y and x once"),
        ({"position_unit": "inch"}, "--position-unit"),
        ({"crop": 13}, "past the frames"),
        ({"crop": "5:2,0:9"}, "--crop must be"),
        ({"bin": 0}, "--bin"),
        ({"bin": 4}, "leave 3 × 4"),
        ({"beam_centre": "3,4"}, "--far-field"),
        ({"entry": "entry_9"}, "--entry takes entry_1"),
        ({"frames_path": "/a"}, "no dataset /a"),
        ({"dark": "absent.tif"}, "absent.tif does not exist"),
        ({"mask": f"::/{forms.DETECTOR}/data"}, "most pixels"),
    ],
)
def test_a_wrong_option_is_named(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        load(forms.cxi(tmp_path, M)[0], **CONE | options)


def test_files_of_the_wrong_kind(tmp_path):
    (tmp_path / "notes.cxi").write_text("not a scan")
    (tmp_path / "nothing").mkdir()
    np.savez(tmp_path / "two.npz", a=M.frames, b=M.frames)
    for name, contents in {
        "fpm.h5": {"ptychogram": M.frames, "encoder": M.translation[:, :2], "zled": 0.1},
        "result.h5": {"@format_version": 1, "object": M.frames[0]},
        "tomo.h5": {"exchange/data": M.frames},
        "two.h5": {"a": M.frames, "b": M.frames},
    }.items():
        forms.write(tmp_path / name, contents)
    for name, cause in {
        "absent": "does not exist",
        "notes.cxi": "not a scan",
        "nothing": "without EDF or TIFF",
        "two.npz": "--frames-path",
        "fpm.h5": "Fourier ptychography",
        "result.h5": "a result",
        "tomo.h5": "bh-ptycho tomo",
        "two.h5": r"/a \(12, 12, 16\).*--frames-path",
    }.items():
        with pytest.raises(InputError, match=cause):
            load(tmp_path / name)


def test_p25_needs_its_focus_distance_but_can_be_examined(shared):
    path = shared / "data" / "p25_near_field.cxi"
    for options in ({}, {"bin": 2, "crop": 50}):
        with pytest.raises(InputError, match="far-field.*--focus-distance"):
            load(path, **options)
    examined = examine(path)
    assert (examined.format, examined.magnification) == ("CXI", 1)
    assert examined.scan.pixel_size_m == examined.detector_pixel_m == pytest.approx(55e-6)


def test_a_geometry_that_is_scaled_twice_is_refused(tmp_path):
    scaled = {"x_pixel_size": forms.PIXEL, "y_pixel_size": forms.PIXEL, "distance": 0.03}
    with pytest.raises(InputError, match="scaled already"):
        load(forms.cxi(tmp_path, M, **scaled)[0], **CONE)


def test_a_table_without_a_unit_is_read_only_if_it_must_be_metres(tmp_path):
    path, _ = forms.cxi(tmp_path, M)
    with pytest.raises(InputError, match=r"--position-unit \(um or px would fit\)"):
        load(path, positions=forms.table(tmp_path / "um.txt", M, ""), **CONE)
    metres = forms.table(tmp_path / "m.txt", replace(M, x=M.x / 1e6, y=M.y / 1e6), "")
    forms.assert_same_scan(load(path, positions=metres, **CONE), M)
