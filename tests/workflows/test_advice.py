"""Advice that can be followed: excluding frames and angles, a second attempt, and the manual's promises."""

import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bh_solvers
from bh_solvers.cli.main import run
from bh_solvers.fit.angle import solve_angle
from bh_solvers.quantities import parse_indices, typed_indices
from bh_solvers.settings import Settings
from bh_solvers.workflows.series import angles as series_angles
from bh_solvers.workflows.series.pairing import in_natural_order
from tests.reference import far_gallery, gallery, troubles

pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")
QUICK = {"picture": False, "threads": 1, "iterations": 3, "check_geometry": False}
SERIES = QUICK | {"probe_iterations": 3, "probe_angles": 2}


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return bh_solvers.simulate("scans", angles=12, size=24, frames=4)


@given(st.sets(st.integers(0, 60)))
def test_indices_are_read_as_they_are_typed(indices):
    assert (
        parse_indices(typed_indices(indices), "x")
        == parse_indices(np.array([*indices], int), "x")
        == tuple(sorted(indices))
    )


@pytest.mark.parametrize("text", ["-1", "3,-1", "5-3", "1.5", "a", [2, -1]])
def test_other_lists_are_refused(text):
    with pytest.raises(bh_solvers.InputError, match="--exclude must list"):
        parse_indices(text, "--exclude")


def test_a_flat_among_the_frames_is_named_and_can_be_excluded(capsys):
    made, line = (
        troubles.flat_among_frames("a.cxi")[1],
        ["reconstruct", "a.cxi", "-o", "a.h5", "--no-picture", "--threads", "1"],
    )
    assert run([*line, "--exclude", "2"]) == 0
    assert "--exclude 2,16" in capsys.readouterr().out
    assert run([*line, "--exclude", "16"]) == 0
    result = bh_solvers.load_result("a.h5")
    assert gallery.error(result.object, result.probe.shape[-1], result.positions, made) < 0.05
    in_python = bh_solvers.reconstruct(bh_solvers.load("a.cxi"), exclude=[16], iterations=1)
    np.testing.assert_allclose(
        np.diff(in_python.nominal_positions, axis=0), np.diff(result.nominal_positions, axis=0), atol=1e-4
    )
    assert run([*line, "--exclude", "17"]) == 2


def test_a_failed_angle_can_be_excluded_from_series_tomo_and_joint(scans, capsys):
    scans[4].write_text("lost")
    inputs = [
        *map(str, scans),
        "--angles",
        "scans/angles.txt",
        "--no-picture",
        "--iterations",
        "3",
        "--threads",
        "1",
    ]
    line = [
        "series",
        *inputs,
        "-o",
        "s.h5",
        "--probe-iterations",
        "3",
        "--exclude-frames",
        "0",
        "--no-check-geometry",
    ]
    assert run(line) == 1
    assert "--exclude 4" in capsys.readouterr().err
    for _ in range(2):
        assert run([*line, "--resume", "--exclude", "4"]) == 0
    assert "every angle already" in capsys.readouterr().out and not Path("s.h5.parts").exists()
    with bh_solvers.load_series("s.h5") as series:
        assert series.status[4] == "missing" and len(series.done) == 11 and len(series.positions(0)) == 3
    rest, joint = (
        [0, 1, 2, 3, 5, 6, 8, 9, 10, 11],
        ["joint", *inputs, "--exclude-frames", "0", "--no-check-geometry"],
    )
    for command in (["tomo", "s.h5", "--no-picture"], joint, [*joint, "--start", "s.h5"]):
        assert run([*command, "-o", "v.h5", "--exclude", "4,7"]) == 0
        with bh_solvers.load_volume("v.h5") as volume:
            assert set(volume.alignment["indices"]) <= set(rest) and "scan_7" not in " ".join(volume.warnings)
    assert run([*joint, "--start", "v.h5", "-o", "w.h5", "--exclude", "4,7,9"]) == 0
    assert 9 not in bh_solvers.load_volume("w.h5").alignment["indices"]


def test_an_angle_that_got_stuck_is_tried_again_at_once(scans, monkeypatch):
    stuck, attempts = bh_solvers.load(scans[5]).frames[:], []

    def solve(scan, *given, **options):
        result = solve_angle(scan, *given, **options)
        if np.array_equal(scan.frames[:], stuck):
            attempts.append(options["patient"])
            return result if options["patient"] else replace(result, misfit=result.misfit + 10)
        return result

    monkeypatch.setattr(series_angles, "solve_angle", solve)
    series = bh_solvers.reconstruct_series(scans, "scans/angles.txt", "s.h5", **SERIES)
    assert attempts == [False, True] and not series.failed
    assert "second, longer attempt: scan_5.cxi" in " ".join(series.notes)


def test_patience_leaves_a_local_minimum():
    made = far_gallery.make(count=60, seed=1, sample=gallery.cells, strength=30.0, step=0.22)
    scan, settings = bh_solvers.Scan(made["frames"], made["positions"], far_field=True), Settings(threads=1)
    first, second = (
        solve_angle(scan, settings, made["true_probe"], patient=p).misfit[-1] for p in (False, True)
    )
    assert second < first / 5


@pytest.mark.parametrize("function", ["series", "joint"])
def test_parallel_lists_stay_paired(scans, function):
    paths = sorted(map(str, scans))
    degrees = [15.0 * int(Path(path).stem[5:]) for path in paths]
    found = getattr(bh_solvers, f"reconstruct_{function}")(paths, degrees, "a.h5", **QUICK)
    indices = range(12) if function == "series" else found.alignment["indices"]
    angles = found.angles_deg if function == "series" else found.alignment["angles_deg"]
    np.testing.assert_array_equal(angles, 15 * np.array(indices))


def test_rising_angles_beside_a_listing_still_follow_the_natural_order(scans):
    degrees = np.arange(12) * 15.0
    for listing in (sorted(scans), list(Path("scans").glob("*.cxi"))):
        np.testing.assert_array_equal(in_natural_order(listing, degrees)[0], degrees)
    by_angle = scans[::2] + scans[1::2]
    assert in_natural_order(by_angle, degrees)[0][:4].tolist() == [0, 90, 15, 105]


def test_a_result_or_a_series_serves_as_the_probe(scans):
    scan = bh_solvers.load(scans[0])
    series = bh_solvers.reconstruct_series(scans, "scans/angles.txt", "s.h5", **SERIES)
    for source in (series, series.result(0)):
        result = bh_solvers.reconstruct(scan, probe=source, refine_probe=False, stages=None, **QUICK)
        np.testing.assert_allclose(abs(result.probe), abs(series.probe), rtol=1e-3, atol=1e-3)
    with pytest.raises(bh_solvers.InputError, match="is the input"):
        bh_solvers.reconstruct_series(scans, "scans/angles.txt", "s.h5", probe=series, **SERIES)


def test_threads_leave_matplotlib_and_the_warning_filters_as_they_were(scans):
    def work(number):
        bh_solvers.reconstruct(bh_solvers.load(scans[number]), output=f"{number}.h5", iterations=2, threads=1)

    work(0)
    before = dict(matplotlib.rcParams.copy()), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert (dict(matplotlib.rcParams.copy()), warnings.filters) == before


@pytest.mark.parametrize("planes", [False, True])
def test_the_memory_that_joint_asks_for_is_enough(scans, planes):
    angles = None if planes else "scans/angles.txt"
    if planes:
        scans = [
            path
            for path in bh_solvers.simulate("planes", angles=12, size=24, planes=2)
            if path.suffix == ".nx"
        ]
    with pytest.raises(bh_solvers.InputError, match="--memory") as refusal:
        bh_solvers.reconstruct_joint(scans, angles, "v.h5", memory="1MB", **QUICK)
    asked = re.search(r"--memory (\d+MB)", str(refusal.value))[1]
    assert bh_solvers.reconstruct_joint(scans, angles, "v.h5", memory=asked, **QUICK).shape[0] >= 24
