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
    with tarfile.open(Path(__file__).with_name("format_2.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return json.loads(Path("runs.json").read_text())


def read(path, name):
    with h5py.File(path) as file:
        return file[name][()]


@pytest.mark.parametrize("output", ["plain.h5", "effects.h5", "slices.h5", "joint.h5", "planes.h5"])
def test_a_checkpoint_resumes(runs, output):
    before = read(output, "history/misfit")
    assert run([*runs[output]["command"], "--resume", "--iterations", str(len(before) + 1)]) == 0
    after = read(output, "history/misfit")
    np.testing.assert_array_equal(after[:-2], before)
    assert after[-1] == pytest.approx(runs[output]["misfit"], rel=0.1)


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
