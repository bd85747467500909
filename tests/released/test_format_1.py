"""Files that 4ec9d9e wrote, with the scans that they were made from. Each must open or resume for good."""

import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import bh_solvers
from bh_solvers.cli.main import run

PLAINLY = ["--no-picture", "--no-check-geometry", "--threads", "1"]
SCANS = [*(f"scans/scan_{i}.cxi" for i in range(6)), "--angles", "scans/angles.txt", *PLAINLY]
SERIES = ["series", *SCANS, "--iterations", "10", "--probe-iterations", "10", "--probe-angles", "3"]


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("format_1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


def read(path, name):
    with h5py.File(path) as file:
        return file[name][()]


def test_a_checkpoint_with_every_option_resumes():
    before = bh_solvers.load_result("result.h5")
    options = "--probe-modes 2 --varying-probe 1 --fit-flux --fit-background --noise poisson --delta-beta 25"
    command = ["reconstruct", "scan.cxi", "-o", "result.h5", "--resume", "--iterations", "6"]
    assert run([*command, *options.split(), *PLAINLY]) == 0
    after = bh_solvers.load_result("result.h5")
    assert (after.misfit[:4] == before.misfit).all()
    assert after.misfit[-1] == pytest.approx(1.221e-5, rel=0.2)  # what 4ec9d9e itself goes on to
    for name in ("probe", "flux", "background", "eigenprobes"):
        old, new = getattr(before, name), getattr(after, name)
        assert np.linalg.norm(new - old) < 0.6 * np.linalg.norm(old), name
    assert np.corrcoef(before.eigenprobe_weights[:, 0], after.eigenprobe_weights[:, 0])[0, 1] > 0.8


def test_a_series_goes_on_from_its_parts():
    kept = [read(f"half.h5.parts/{index}.h5", "object") for index in range(3)]
    assert run([*SERIES, "-o", "half.h5", "--resume"]) == 0
    for index, obj in enumerate(kept):
        np.testing.assert_array_equal(read("half.h5", f"projections/{index}/object"), obj)
    assert read("half.h5", "projections/5/misfit")[-1] < 1.5 * read("series.h5", "projections/5/misfit")[-1]


def test_a_finished_series_is_left_as_it_is_and_gives_its_volume():
    before = Path("series.h5").read_bytes()
    assert run([*SERIES, "-o", "series.h5", "--resume"]) == 0
    assert Path("series.h5").read_bytes() == before
    assert run(["tomo", "series.h5", "-o", "again.h5"]) == 0
    assert read("again.h5", "delta").sum() == pytest.approx(read("volume.h5", "delta").sum(), rel=0.1)


def test_a_joint_checkpoint_resumes():
    before = read("joint.h5", "history/misfit")
    command = ["joint", *SCANS, "-o", "joint.h5", "--fit-background", "--fit-flux", "--resume"]
    assert run([*command, "--iterations", "12"]) == 0
    after = read("joint.h5", "history/misfit")
    assert (after[:3] == before).all()
    assert after[-1] < 0.006617  # what 4ec9d9e goes on to, at iteration 4 and with its own objective


@pytest.mark.parametrize("volume", ["volume.h5", "joint.h5"])
def test_a_volume_starts_a_joint_fit(volume):
    assert run(["joint", *SCANS, "-o", "new.h5", "--start", volume, "--iterations", "0"]) == 0
    old, new = read(volume, "delta"), read("new.h5", "delta")
    assert np.corrcoef(old.ravel(), new.ravel())[0, 1] > 0.8


def test_python_opens_the_series_and_the_volumes():
    series = bh_solvers.load_series("series.h5")
    assert series.done == list(range(6)) and series.warnings == ()
    np.testing.assert_array_equal(series.result(4).object, read("series.h5", "projections/4/object"))
    for name in ("volume.h5", "joint.h5"):
        volume = bh_solvers.load_volume(name)
        np.testing.assert_array_equal(volume.beta[3], read(name, "beta")[3])
        assert list(map(str.encode, volume.warnings)) == list(read(name, "notes"))
        assert bh_solvers.plot(volume).axes
