"""Each output tells how it was made, as a command that makes it again."""

import hashlib
import shlex
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import bh_solvers
from bh_solvers.cli.main import run

pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")
QUICK = {"picture": False, "threads": 1, "iterations": 3}


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return bh_solvers.simulate("it's $here", angles=6, size=24, frames=4)


def repeated(path, dataset, capsys, monkeypatch):
    """What `inspect` prints, after its command has made the same numbers from another folder."""
    with h5py.File(path) as file:
        before = file[dataset][()]
    capsys.readouterr()
    assert run(["inspect", path]) == 0
    printed, path = capsys.readouterr().out, Path(path).absolute()
    path.unlink()
    with monkeypatch.context() as patch:
        patch.chdir("/")
        assert run(shlex.split(printed.splitlines()[-1])[1:]) == 0
    with h5py.File(path) as file:
        np.testing.assert_array_equal(file[dataset][()], before)
    return printed


def test_a_result_of_the_command(scans, capsys, monkeypatch):
    Path("run.toml").write_text('energy = "20keV"\nfit-flux = true')
    options = "--settings run.toml --crop 20 --no-refine-probe --position-axes -y,-x"
    options += " --no-check-geometry --memory 1GB"
    assert (
        run(
            [
                "reconstruct",
                str(scans[0]),
                "-o",
                "a.h5",
                "--iterations",
                "2",
                "--no-picture",
                *options.split(),
            ]
        )
        == 0
    )
    printed = repeated("a.h5", "object", capsys, monkeypatch)
    assert f"{hashlib.sha256(scans[0].read_bytes()).hexdigest()}  {scans[0].absolute()}" in printed
    made = bh_solvers.load_result("a.h5").provenance
    assert (made.version, made.options["method"], made.options["energy"]) == (
        bh_solvers.__version__,
        "bh-cg",
        "20keV",
    )


def test_a_result_of_python(scans, capsys, monkeypatch):
    scan = bh_solvers.load(scans[0], energy=20, crop=(20, 22))
    bh_solvers.reconstruct(scan, output="a.h5", **QUICK)
    repeated("a.h5", "object", capsys, monkeypatch)
    changed = bh_solvers.reconstruct(
        replace(scan, flat=None), iterations=0, probe=np.ones((20, 22))
    ).provenance
    assert changed.command_line().count("given in Python") == 2 and len(changed.inputs["scan 0"]) == 64


def test_series_and_volumes(scans, capsys, monkeypatch):
    angles = scans[0].with_name("angles.txt")
    series = bh_solvers.reconstruct_series(scans, angles, "series.h5", probe_iterations=3, **QUICK)
    assert len(series.provenance.inputs) == 7
    assert "6 of 6 solved" in repeated("series.h5", "projections/3/object", capsys, monkeypatch)
    Path("tomo.toml").write_text('filter = "hann"\nsize = 20\npicture = false\npixel-size = "30nm"')
    assert run(["tomo", "series.h5", "-o", "volume.h5", "--settings", "tomo.toml"]) == 0
    assert "× 20 × 20, each 30 nm" in repeated("volume.h5", "delta", capsys, monkeypatch)
    bh_solvers.reconstruct_joint(scans, angles, "joint.h5", start=series, smoothing=2, **QUICK)
    assert "joint fit" in repeated("joint.h5", "delta", capsys, monkeypatch)
