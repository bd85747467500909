"""`--auto` on small scans with one known fault."""

import shlex

import h5py
import numpy as np
import pytest

from bh_solvers import Scan, load, load_result, reconstruct, reconstruct_series
from bh_solvers.cli.main import run
from bh_solvers.workflows.auto import choice
from tests.ranks import BH_PTYCHO, run_ranks
from tests.reference import gallery

ONLY_QUICK = {
    "fly_scan": False,
    "fit_blur": False,
    "fit_flux": False,
    "slices": 1,
    "probe_modes": 1,
    "varying_probe": 0,
    "threads": 1,
}
FLAGS = [
    "--no-fly-scan",
    "--no-fit-blur",
    "--no-fit-flux",
    "--slices=1",
    "--probe-modes=1",
    "--varying-probe=0",
    "--threads=1",
    "--no-picture",
]


@pytest.fixture(scope="module")
def wrong_distance(tmp_path_factory):
    path, made = (
        tmp_path_factory.mktemp("auto") / "scan.cxi",
        gallery.make(64, 1, distance=2.0, stated_distance=1.1),
    )
    gallery.write(path, made)
    return path, made["true_distance"]


def chosen(result):
    [note] = [note for note in result.notes if note.startswith("--auto ")]
    return shlex.split(note.partition(". ")[0])[2:]


def test_it_finds_a_wrong_distance_and_a_resumed_run_does_not_choose_again(
    wrong_distance, tmp_path, monkeypatch, capsys
):
    (path, distance), output = wrong_distance, tmp_path / "result.h5"
    command = ["reconstruct", str(path), "-o", str(output), *FLAGS]
    assert not run([*command, "--auto", "--iterations=4"])
    assert "--auto chose --refine-distance. " in capsys.readouterr().out
    monkeypatch.setattr(choice, "Search", None)
    assert not run([*command, "--auto", "--iterations=8", "--resume"])
    result = load_result(output)
    assert result.distance_m == pytest.approx(distance, rel=0.01) and len(result.misfit) == 9
    assert not run([*command, *chosen(result), "--iterations=9", "--resume"])


def test_ranks_choose_as_one_process_does(wrong_distance, tmp_path):
    (path, distance), output = wrong_distance, tmp_path / "result.h5"
    done = run_ranks(2, *BH_PTYCHO, "reconstruct", path, "-o", output, "--auto", "--iterations=4", *FLAGS)
    assert done.returncode == 0, done.stderr
    result = load_result(output)
    assert chosen(result) == ["--refine-distance"] and result.distance_m == pytest.approx(distance, rel=0.01)


def test_an_option_that_was_given_stands(wrong_distance):
    scan = load(wrong_distance[0])
    result = reconstruct(scan, auto=True, refine_distance=False, iterations=1, **ONLY_QUICK)
    assert result.distance_m == scan.distance_m and not result.fitted


def test_a_dim_scan_with_swapped_axes_gets_its_axes_and_smoothing_alone():
    made = gallery.make(64, 2, distance=2.0, photons=300, reach=0.15)
    lengths = {
        "wavelength_m": made["wavelength"],
        "distance_m": made["distance"],
        "pixel_size_m": made["pixel"],
    }
    scan = Scan(made["frames"], made["positions"][:, ::-1], flat=made["flat"], **lengths)
    result = reconstruct(scan, auto=True, iterations=1, **ONLY_QUICK)
    assert result.settings.smoothing == 1 and not (result.fitted or result.settings.fit_background)
    assert np.ptp(result.positions - made["true_positions"], axis=0).max() < 2


def test_a_long_motion_is_not_taken_for_a_shorter_one():
    made = gallery.make(128, 7, travel=5.0)
    lengths = {
        "wavelength_m": made["wavelength"],
        "distance_m": made["distance"],
        "pixel_size_m": made["pixel"],
    }
    scan = Scan(made["frames"], made["positions"], flat=made["flat"], **lengths)
    options = {name: value for name, value in ONLY_QUICK.items() if name != "fly_scan"}
    travel = reconstruct(scan, auto=True, **options).fitted["travel"]
    assert np.median(np.hypot(*travel.T)) == pytest.approx(5, rel=0.05)


def test_a_series_chooses_once_and_gives_every_angle_the_fitted_distance(
    wrong_distance, tmp_path, monkeypatch
):
    (path, distance), output = wrong_distance, tmp_path / "series.h5"
    options = ONLY_QUICK | {"auto": True, "probe_iterations": 2, "iterations": 2, "picture": False}
    reconstruct_series([load(path)] * 2, [0, 90], output, **options).close()
    monkeypatch.setattr(choice, "Search", None)
    with reconstruct_series([load(path)] * 3, [0, 90, 45], output, resume=True, **options) as series:
        assert series.done == [0, 1, 2] and series.distance_m == pytest.approx(distance, rel=0.01)
    with h5py.File(output) as file:
        assert '"refine_distance": false' in file.attrs["settings"]
