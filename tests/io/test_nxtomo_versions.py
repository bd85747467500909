"""NXtomo files from ESRF's own library, in the versions that it has written."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import bh_solvers
from bh_solvers.cli.main import run
from bh_solvers.io.holograms import read_holograms
from bh_solvers.io.options import Options
from bh_solvers.io.radiograph_files import read_radiographs
from bh_solvers.io.window import Window
from tests.reference import volumes

nxtomo = pytest.importorskip("nxtomo")
UNITS = pytest.importorskip("pint").get_application_registry()
RNG = np.random.default_rng(0)
FRAMES, MOVES = RNG.integers(500, 900, (9, 24, 32), np.uint16), RNG.uniform(-4, 4, (9, 2))
PIXEL, FOCUS, DISTANCE, MAGNIFICATION = 25e-9, 2e-4, 5e-3, 26


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(version, *, focus=FOCUS, at_sample=None, flips=(False, False)):
    """Before version 2 the library had other axes, and did not name them."""
    entry, is_old = nxtomo.NXtomo(), version < 2
    detector, sample = entry.instrument.detector, entry.sample
    entry.instrument.beam.incident_energy = 17 * UNITS.keV
    entry.instrument.source.distance, detector.distance = -focus * UNITS.m, DISTANCE * UNITS.m
    detector.data, detector.image_key_control = FRAMES[:, :: 1 - 2 * flips[0], :: 1 - 2 * flips[1]], [0] * 9
    detector.x_pixel_size = detector.y_pixel_size = PIXEL * (1 if version < 1.5 else MAGNIFICATION) * UNITS.m
    sample.x_pixel_size = sample.y_pixel_size = at_sample and at_sample * UNITS.m
    motors = MOVES[:, 0], -MOVES[:, 1], np.zeros(9)
    for axis, values in zip("zyx" if is_old else "yxz", motors, strict=True):
        setattr(sample, f"{axis}_translation", values * PIXEL * UNITS.m)
    if version >= 1.3:
        turns = pytest.importorskip("nxtomo.utils.transformation")
        for axis, flip in zip("YZ" if is_old else "XY", flips, strict=True):
            detector.transformations.add_transformation(getattr(turns, f"Det{axis}FlipTransformation")(flip))
    entry.save("a.nx", "entry0000", nexus_path_version=version)
    with h5py.File("a.nx", "r+") as file:
        if is_old:
            del file["entry0000"].attrs["NeXus_Coordinate_System"]
        if version < 1.3:
            file["entry0000/instrument/detector"].update(y_flipped=flips[0], x_flipped=flips[1])
    return Path("a.nx")


@pytest.mark.parametrize("flips", [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize("version", [1.2, 1.4, 1.5, 2.0])
def test_each_version_gives_the_same_scan_and_radiographs(version, flips):
    scan = bh_solvers.load(write(version, flips=flips), focus_distance=FOCUS if version < 1.4 else None)
    assert (scan.pixel_size_m, scan.distance_m) == pytest.approx((PIXEL, DISTANCE / MAGNIFICATION))
    np.testing.assert_allclose(scan.positions, MOVES, atol=1e-3)
    np.testing.assert_array_equal(scan.frames[:], FRAMES)
    assert any("flipped" in note for note in scan.notes) == any(flips)
    found = read_radiographs(Path("a.nx"), Options())
    assert found.object_pixel_m == pytest.approx(PIXEL, rel=1e-6, abs=0)
    np.testing.assert_array_equal(
        Window.of((24, 32), None, 1, found.orientation).counts(found.frames, 2), FRAMES[2]
    )


def test_an_unknown_focus_leaves_the_pixel_on_the_sample():
    scan = bh_solvers.load(write(1.4, focus=1.0), focus_distance=FOCUS)
    assert (scan.pixel_size_m, scan.distance_m) == pytest.approx((PIXEL, DISTANCE / MAGNIFICATION))
    Path("a.nx").unlink()
    scan = bh_solvers.load(write(2.0, focus=1.0, at_sample=PIXEL))
    assert (scan.pixel_size_m, scan.distance_m) == pytest.approx((PIXEL, DISTANCE / MAGNIFICATION))


def test_two_pixels_that_contradict_each_other_are_not_passed_over():
    with pytest.raises(bh_solvers.InputError, match=r"30 nm.*25 nm.*--pixel-size 0.78um"):
        bh_solvers.load(write(2.0, at_sample=30e-9))
    assert bh_solvers.load("a.nx", pixel_size="0.78um").pixel_size_m * 1e9 == pytest.approx(30)
    assert "scale is in doubt" in read_radiographs(Path("a.nx"), Options()).warnings[0]


@pytest.fixture(scope="module")
def planes(tmp_path_factory):
    volumes.write(folder := tmp_path_factory.mktemp("planes"), 64, 60, seed=3, planes=2)
    return sorted(folder.glob("*.nx"))


def without(planes, axis, *, as_zeros=False):
    """Copies that lack one motor, and the beamline's tables of the moves in detector pixels."""
    paths, tables = [Path(shutil.copy(plane, f"x_{j:04d}.nx")) for j, plane in enumerate(planes, 1)], []
    for path, plane in zip(paths, read_holograms(planes).planes, strict=True):
        np.savetxt(table := f"moves{len(tables)}.txt", -plane.positions[:, ::-1])
        tables.append(table)
        with h5py.File(path, "r+") as file:
            if as_zeros:
                file[f"entry0000/sample/{axis}_translation"][...] = 0
            else:
                del file[f"entry0000/sample/{axis}_translation"]
    return paths, tables


@pytest.mark.parametrize(
    ("axis", "as_zeros", "way"),
    [("y", True, "vertically"), ("x", True, "horizontally"), ("y", False, "vertically")],
)
def test_frames_that_move_where_the_displacements_do_not_are_noticed(planes, axis, as_zeros, way, capsys):
    paths = list(map(str, without(planes, axis, as_zeros=as_zeros)[0]))
    assert run(["joint", *paths, "-o", "v.h5"]) == 2
    assert f"moves {way}" in capsys.readouterr().err
    assert run(["inspect", *paths, "--delta-beta", "30"]) == 0
    assert "stands still" in " ".join(capsys.readouterr().out.split())


def test_a_sample_that_stands_still_is_no_fault(planes, capsys):
    paths = without(planes, "x")[0]
    for path in paths:
        with h5py.File(path, "r+") as file:
            data = file["entry0000/instrument/detector/data"]
            data[10:70] = np.random.default_rng(0).poisson(data[10], (60, 64, 64))
    assert run(["inspect", *map(str, paths), "--delta-beta", "30"]) == 0
    assert "the sample moves" not in " ".join(capsys.readouterr().out.split())


def test_tables_give_the_displacements(planes):
    expected, (paths, tables) = read_holograms(planes).windows, without(planes, "y")
    arrays = np.array([plane.positions for plane in read_holograms(planes).planes])
    for found in (
        read_holograms(paths[::-1], positions=tables[::-1]),
        read_holograms(paths[::-1], positions="moves?.txt"),
        read_holograms(paths, positions=arrays, position_unit="px"),
    ):
        np.testing.assert_allclose(found.windows, expected, atol=1e-6)
    assert (
        run(
            [
                "inspect",
                *map(str, paths),
                "--positions",
                tables[0],
                "--positions",
                tables[1],
                "--delta-beta",
                "30",
            ]
        )
        == 0
    )
    with pytest.raises(bh_solvers.InputError, match="3 tables for 2 planes"):
        read_holograms(paths, positions=[*tables, tables[0]])
    for path, table in zip(paths, tables, strict=True):
        Path(table).rename(path.with_suffix(".txt"))
    np.testing.assert_allclose(read_holograms(paths).windows, expected, atol=1e-6)
