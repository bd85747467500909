"""What `--watch` does when scans or their table are missing, wrong or moved."""

import shutil
import threading
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import bh_solvers
from bh_solvers.cli.main import run
from bh_solvers.workflows.series import angles as series_angles
from bh_solvers.workflows.series import arrivals

WATCH = "series live/scan_*.cxi -o a.h5 --watch --no-picture --threads 1 --iterations 3 --probe-iterations 3"
WATCH += " --probe-angles 2 --no-check-geometry --angles angles.txt"
DEGREES = np.arange(6) * 30.0


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(arrivals, "POLL_S", 0.02)
    monkeypatch.setattr(arrivals, "QUIET_S", 0.0)
    Path("live").mkdir()
    np.savetxt("angles.txt", DEGREES)
    return bh_solvers.simulate("all", angles=8, size=24, frames=4)


def arrive(*numbers):
    for number in numbers:
        Path(shutil.copy(f"all/scan_{number}.cxi", "coming")).rename(f"live/scan_{number}.cxi")


def watch(*more):
    return run([*WATCH.split(), *more])


def solved():
    with bh_solvers.load_series("a.h5") as series:
        return {int(series.names[i][5:-4]): series.angles_deg[i] for i in series.done}, series.warnings


@pytest.mark.parametrize(
    ("numbers", "kept", "named"),
    [
        ([1, 2, 3, 4, 5], [1, 2, 3, 4, 5], "scan_0.cxi is missing"),
        ([0, 1, 2, 4, 5], [0, 1, 2], "scan_3.cxi is missing, so no row is known for scan_4.cxi, scan_5.cxi"),
        (range(8), range(6), "none for scan_6.cxi, scan_7.cxi"),
    ],
)
def test_what_is_left_out_is_named_and_no_scan_gets_anothers_angle(numbers, kept, named, capsys):
    arrive(*numbers)
    assert watch("--watch-timeout", "0.2s") == 1
    angles, warnings = solved()
    assert angles == {number: DEGREES[number] for number in kept}
    assert named in capsys.readouterr().out and named in " ".join(warnings)


def test_a_truncated_last_scan_is_named_and_ends_the_wait(capsys, monkeypatch):
    monkeypatch.setattr(arrivals, "GIVE_UP_S", 1.0)
    arrive(*range(5))
    Path("live/scan_5.cxi").write_bytes(Path("all/scan_5.cxi").read_bytes()[:9000])
    assert watch() == 1
    assert "not complete: scan_5.cxi" in capsys.readouterr().out and len(solved()[0]) == 5


def test_a_table_with_names_goes_past_a_gap_and_names_it(capsys):
    Path("angles.txt").write_text("".join(f"scan_{i}.cxi {DEGREES[i]}\n" for i in range(6)))
    arrive(0, 1, 3, 4)
    assert watch("--watch-timeout", "0.2s") == 1
    assert "60° (scan_2.cxi)" in capsys.readouterr().out and solved()[0][4] == 120


def test_a_beamtime_that_ends_early_is_no_fault():
    arrive(0, 1, 2)
    assert watch("--watch-timeout", "0.2s") == 0


@pytest.mark.parametrize("fault", ["table", "mask", "typo", "energy"])
def test_what_waiting_cannot_cure_is_an_error(fault, capsys):
    arrive(0, 1, 2)
    if fault == "table":
        Path("angles.txt").unlink()
    elif fault == "typo":
        Path("angles.txt").write_text("0\n30\n6o\n90\n")
    for path in Path("live").iterdir() if fault == "energy" else ():
        with h5py.File(path, "r+") as file:
            file["entry_1/instrument_1/source_1"].clear()
    assert watch(*["--mask", "mask.npy"] * (fault == "mask")) == 2
    causes = {"table": "angles.txt does not exist", "mask": "mask.npy does not exist", "typo": "6o"}
    assert causes.get(fault, "--energy") in capsys.readouterr().err


def test_moved_scans_a_corrected_angle_and_a_late_first_scan_cost_no_work(monkeypatch):
    done, solve = [], series_angles.solve_angle
    monkeypatch.setattr(series_angles, "solve_angle", lambda *a, **k: done.append(0) or solve(*a, **k))
    corrected = DEGREES + [0, 0, 1.5, 0, 0, 0]

    def beamline():
        deadline = time.monotonic() + 120
        while not Path("a.h5").exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        for number in (1, 2, 3):
            Path(f"live/scan_{number}.cxi").unlink()
        Path("angles.txt").write_text("a typo")
        time.sleep(0.2)
        np.savetxt("angles.txt", corrected)
        arrive(0, 4, 5)

    arrive(1, 2, 3)
    threading.Thread(target=beamline, daemon=True).start()
    assert watch() == 0
    assert solved()[0] == dict(enumerate(corrected)) and len(done) == 6


def test_a_look_opens_no_complete_scan_and_no_unchanged_table_again(monkeypatch):
    arrive(*range(5))
    watcher = arrivals.Watcher(["live/*.cxi"], "angles.txt", {}, [])
    first = watcher.look()
    for name in ("find_scans", "schedule", "_is_being_written"):
        monkeypatch.delattr(arrivals, name)
    assert watcher.look() == first and len(first.paths) == 5
