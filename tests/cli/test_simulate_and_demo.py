import re
from pathlib import Path

import numpy as np
import pytest

from bh_solvers import load, load_result
from bh_solvers.cli.main import run
from bh_solvers.io.loading import find_scans
from bh_solvers.simulation.rotation import simulate_series
from bh_solvers.simulation.scans import simulate


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("far_field", [False, True])
def test_the_file_reads_back_as_the_scan_that_was_simulated(far_field):
    line = "simulate -o a.cxi --size 48 --seed 3 --position-error 1 --probe-modes 2 --flux-drift 0.1"
    assert run(line.split() + ["--far-field"] * far_field) == 0
    scan, truth = simulate(48, 3, position_error=1, modes=2, flux_drift=0.1, far_field=far_field)
    loaded = load("a.cxi", far_field=far_field)
    np.testing.assert_array_equal(loaded.frames[:], scan.frames)
    assert np.ptp(loaded.positions - scan.positions, axis=0).max() < 1e-6
    for name in ("pixel_size_m", "wavelength_m", "distance_m"):
        assert getattr(loaded, name) / getattr(scan, name) == pytest.approx(1)
    assert (loaded.flat is None) == far_field
    with np.load("a.truth.npz") as saved:
        for name in ("object", "probe", "positions", "flux"):
            np.testing.assert_array_equal(saved[name], getattr(truth, name))


def test_a_series_has_scans_angles_and_truth_and_never_mixes_with_another(capsys):
    line = ["simulate", "-o", "new/scans", "--size", "32", "--frames", "4", "--angles"]
    assert run([*line, "12"]) == 0
    truth, folder = simulate_series(32, angles=12, frames=4), Path("new/scans")
    series = find_scans(sorted(folder.glob("scan_*.cxi")), folder / "angles.txt")
    np.testing.assert_array_equal(series.scan(10).frames[:], truth.scan(10).frames)
    np.testing.assert_array_equal(np.loadtxt(folder / "angles.txt"), 15 * np.arange(12))
    with np.load(folder / "truth.npz") as saved:
        np.testing.assert_array_equal(saved["delta"], truth.delta())
    assert run([*line, "6"]) == 2
    assert "empty folder" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--size 3", "size"),
        ("--size 1000000", "lower --size"),
        ("--position-error nan", "position"),
        ("--blur -1", "blur"),
        ("--size 32 --beam-drift 9", "beam_drift"),
        ("--jitter 1", "add --angles"),
        ("--angles 3 --far-field", "leave out --angles"),
    ],
)
def test_what_cannot_be_simulated_is_refused(capsys, line, cause):
    assert run(["simulate", "-o", "a.cxi", *line.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not list(Path().iterdir())


def test_the_demo_finds_the_truth_despite_the_instruments_faults(capsys):
    assert run(["demo", "-o", "here"]) == 0
    log = capsys.readouterr().out
    assert float(re.search(r"phase +([\d.]+) rad", log)[1]) < 0.025
    found, stage = map(float, re.search(r"positions +([\d.]+) px .* ([\d.]+) px", log).groups())
    assert found < 0.05 and stage > 0.5
    result = load_result("here/demo.h5")
    assert result.misfit[-1] < 1e-4 and not result.warnings
    np.testing.assert_allclose(result.fitted["blur_width"], 0.7, atol=0.03)
    assert np.linalg.norm(np.subtract(*result.fitted["beam_shifts"][[0, -1]])) == pytest.approx(0.6, abs=0.05)
    assert Path("here/demo.png").is_file()
