"""Files that release 0.2.0 wrote, with the scans that they were made from. Each must open or resume for good.

runs.json has each output's command, and the misfit that the release itself reaches two iterations on.
"""

import json
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import bh_solvers
from bh_solvers.cli.main import run


@pytest.fixture(autouse=True)
def runs(tmp_path, monkeypatch):
    for name in ("format_2.tar.xz", "format_2_more.tar.xz"):
        with tarfile.open(Path(__file__).with_name(name)) as archive:
            archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return json.loads(Path("runs.json").read_text())


def read(path, name):
    with h5py.File(path) as file:
        return file[name][()]


@pytest.mark.parametrize("output", ["plain.h5", "effects.h5", "slices.h5", "planes.h5"])
def test_a_checkpoint_resumes(runs, output):
    before = read(output, "history/misfit")
    assert run([*runs[output]["command"], "--resume", "--iterations", str(len(before) + 1)]) == 0
    after = read(output, "history/misfit")
    np.testing.assert_array_equal(after[:-2], before)
    # The planes' probes now have a better preconditioner, and may get further than the release did.
    assert (0.8 if output == "planes.h5" else 0.9) < after[-1] / runs[output]["misfit"] < 1.1


def test_a_joint_checkpoint_without_the_flats_goes_on_with_them(runs):
    before = read("joint.h5", "history/misfit")
    assert run([*runs["joint.h5"]["command"], "--resume", "--iterations", "12"]) == 0
    after = read("joint.h5", "history/misfit")
    np.testing.assert_array_equal(after[: len(before)], before)
    assert after[-1] < before[-1] / 2


@pytest.mark.parametrize("output", ["plain.h5", "effects.h5", "slices.h5"])
def test_a_result_opens_whole(output):
    result = bh_solvers.load_result(output)
    assert result.verdict.excess == json.loads(read(output, "verdict"))["excess"]
    bh_solvers.save_result(result, "again.h5")
    with h5py.File(output) as file:
        names = [*file.keys() & {"object", "probe", "positions", "slices", "flux", "background"}]
        names += [f"fitted/{name}" for name in file.get("fitted", ())]
    for name in names:
        np.testing.assert_array_equal(read("again.h5", name), read(output, name))


def test_a_series_gives_its_volume(runs):
    before = Path("series.h5").read_bytes()
    assert run([*runs["series.h5"]["command"], "--resume"]) == 0
    assert Path("series.h5").read_bytes() == before
    assert run(["tomo", "series.h5", "-o", "again.h5", "--no-picture"]) == 0
    assert read("again.h5", "delta").sum() == pytest.approx(read("volume.h5", "delta").sum(), rel=0.1)


@pytest.mark.parametrize("output", ["volume.h5", "joint.h5", "planes.h5"])
def test_a_volume_opens_and_tells_how_it_was_made(runs, output, capsys):
    with bh_solvers.load_volume(output) as volume:
        np.testing.assert_array_equal(volume.delta[:], read(output, "delta"))
        assert list(map(str.encode, volume.warnings)) == list(read(output, "warnings"))
    assert run(["inspect", output]) == 0
    assert f"bh-ptycho {runs[output]['command'][0]} " in capsys.readouterr().out


def test_a_series_with_a_failed_angle_goes_on_from_its_parts(runs):
    kept = read("half.h5.parts/3.h5", "object")
    assert bh_solvers.load_series("half.h5").failed == [4]
    assert run([*runs["series.h5"]["command"][:-1], "half.h5", "--resume"]) == 0
    np.testing.assert_array_equal(read("half.h5", "projections/3/object"), kept)
    assert read("half.h5", "projections/4/misfit")[-1] < 1.5 * read("series.h5", "projections/4/misfit")[-1]


def test_a_series_of_planes_opens_and_is_finished():
    before = Path("planes_series.h5").read_bytes()
    with bh_solvers.load_series("planes_series.h5") as series:
        np.testing.assert_array_equal(series.result(2).object, read(series.path, "projections/2/object"))
    options = "--iterations 4 --probe-iterations 4 --probe-angles 3 --delta-beta 30 --no-check-geometry"
    command = ["series", "planes/plane_1.nx", "planes/plane_2.nx", "-o", "planes_series.h5", *options.split()]
    assert run([*command, "--resume", "--no-picture"]) == 0
    assert Path("planes_series.h5").read_bytes() == before


def test_a_volume_of_radiographs_opens_and_its_command_replaces_its_exports():
    with bh_solvers.load_volume("attenuation.h5") as volume:
        before = volume.attenuation[:]
        assert bh_solvers.plot(volume).axes
    assert run(["tomo", "aligned.h5", "-o", "again.h5", "--no-picture"]) == 0
    exports = ["--tiff", "--zarr", "--projections", "aligned.h5", "--no-picture"]
    assert run(["tomo", "radiographs.h5", "-o", "attenuation.h5", *exports]) == 0
    for name in ("again.h5", "attenuation.h5"):
        assert np.linalg.norm(read(name, "attenuation") - before) < 0.1 * np.linalg.norm(before)


def test_a_ring_correlation_tells_how_it_was_made(capsys):
    assert run(["inspect", "frc.h5"]) == 0
    assert "bh-ptycho frc " in capsys.readouterr().out


def test_the_checkpoint_of_a_binned_joint_fit_becomes_a_start():
    with tarfile.open(Path(__file__).with_name("format_2_binned.tar.xz")) as archive:
        archive.extractall(filter="data")
    scans = [f"dim/scan_{index}.cxi" for index in range(14)]
    options = "--angles dim/angles.txt -o dim.h5 --rows 49 --size 49 --no-picture --iterations 0 --resume"
    assert run(["joint", *scans, *options.split()]) == 0
    assert b"Started from dim.h5.binned.checkpoint." in read("dim.h5", "notes")
    wanted = np.load("dim_enlarged.npz")["delta"]  # every sixth slice of the release's own start at full size
    assert np.linalg.norm(read("dim.h5", "delta")[::6] - wanted) < 0.05 * np.linalg.norm(wanted)
    assert not list(Path().glob("*binned*"))
