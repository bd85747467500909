"""A series that grows while it is solved, and pictures of runs that have not ended."""

import re
import shutil
import threading
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import bh_solvers
from bh_solvers.cli.main import run
from bh_solvers.report.progress import Display
from bh_solvers.workflows import live
from bh_solvers.workflows.series import angles as series_angles
from bh_solvers.workflows.series import arrivals

pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")
QUICK = {"picture": False, "threads": 1, "iterations": 3, "probe_iterations": 3, "probe_angles": 2}


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(arrivals, "POLL_S", 0.02)
    monkeypatch.setattr(arrivals, "QUIET_S", 0.0)
    Path("live").mkdir()
    return bh_solvers.simulate("all", angles=8, size=24, frames=4)


@pytest.fixture
def solved(monkeypatch):
    frames, solve = [], series_angles.solve_angle
    monkeypatch.setattr(
        series_angles,
        "solve_angle",
        lambda scan, *a, **k: frames.append(scan.frames[:]) or solve(scan, *a, **k),
    )
    return frames


def frames_of(path):
    return bh_solvers.load(path).frames[:]


def test_resume_solves_only_the_new_scans_wherever_they_sort(scans, solved):
    degrees = np.loadtxt("all/angles.txt")

    def series(chosen):
        solved.clear()
        return bh_solvers.reconstruct_series(
            [scans[i] for i in chosen], degrees[chosen], "a.h5", resume=True, **QUICK
        )

    first = series([0, 2, 4, 6])
    second = series([0, 1, 2, 4, 6, 7])
    np.testing.assert_array_equal(solved, [frames_of(scans[1]), frames_of(scans[7])])
    third = series(list(range(8)))
    assert len(solved) == 2 and list(third.angles_deg) == list(degrees)
    np.testing.assert_array_equal([third.object(4), third.object(7)], [first.object(2), second.object(5)])
    series(list(range(8)))
    assert not solved
    with pytest.raises(bh_solvers.InputError, match="other inputs or angles"):
        series(list(range(7)))


def test_a_probe_from_the_first_few_degrees_gets_a_warning(scans):
    for count in (2, 8):
        series = bh_solvers.reconstruct_series(
            scans[:count], np.arange(count) * 22.5, "a.h5", resume=True, **QUICK
        )
        assert any("within 22.5° only" in text for text in series.warnings) == (count == 8)


def test_only_complete_scans_in_unbroken_order_are_ready(scans):
    watcher = arrivals.Watcher(["live/scan_*.cxi"], "all/angles.txt", {}, [])

    def ready():
        return [int(path.stem[5:]) for path in watcher.look().paths]

    for index in (0, 1, 2, 5):
        shutil.copy(scans[index], "live")
    assert ready() == [0, 1, 2]
    Path("live/scan_3.cxi").write_bytes(scans[3].read_bytes()[:9000])
    assert ready() == [0, 1, 2]
    shutil.copy(scans[3], "live")
    with h5py.File("live/scan_3.cxi", "r+") as file:
        assert ready() == [0, 1, 2]
        file["entry_1/data_1/data"][-1] = 0
    assert ready() == [0, 1, 2]
    shutil.copy(scans[3], "live")
    assert ready() == [0, 1, 2, 3]
    assert watcher.look().angles[3] == 67.5 and not watcher.look().all_there


def test_a_table_with_names_needs_no_order(scans):
    Path("named.txt").write_text("".join(f"scan_{i}.cxi {10 * i}\n" for i in range(8)))
    for index in (1, 4, 6):
        shutil.copy(scans[index], "live")
    assert list(arrivals.Watcher(["live/*.cxi"], "named.txt", {}, []).look().angles) == [10, 40, 60]


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        (["run7/s2_004.h5"], "run7/s2_[0-9]*.h5"),
        (["a[1]/s_1_x2.h5", "a[1]/s_2_x2.h5"], "a[[]1]/s_[0-9]*_x2.h5"),
        (["new/*.cxi"], "new/*.cxi"),
    ],
)
def test_expanded_names_stand_for_their_like(names, pattern):
    for path in (Path(name) for name in names if "*" not in name):
        path.parent.mkdir(exist_ok=True)
        path.touch()
    assert arrivals.pattern_for(list(map(Path, names))) == [pattern]


def test_watching_solves_each_scan_once_and_ends_with_the_table(scans, solved):
    def beamline():
        deadline = time.monotonic() + 300
        for index in range(3, 8):
            while len(solved) < index - 1 and time.monotonic() < deadline:
                time.sleep(0.01)
            with Path(f"live/scan_{index}.cxi").open("wb", buffering=0) as file:
                file.write(scans[index].read_bytes()[:9000])
                time.sleep(0.1)
                file.write(scans[index].read_bytes()[9000:])

    first = [shutil.copy(path, "live") for path in scans[:3]]
    writer = threading.Thread(target=beamline, daemon=True)
    writer.start()
    options = "--watch --no-picture --threads 1 --iterations 3 --probe-iterations 3 --probe-angles 2"
    assert run(["series", *first, "--angles", "all/angles.txt", "-o", "a.h5", *options.split()]) == 0
    np.testing.assert_array_equal(solved, [frames_of(path) for path in scans])
    assert bh_solvers.load_series("a.h5").done == list(range(8)) and not Path("a.h5.parts").exists()


def test_watching_in_vain_ends_at_the_timeout():
    with pytest.raises(bh_solvers.InputError, match="no complete scan"):
        bh_solvers.reconstruct_series("live/*.cxi", "all/angles.txt", "a.h5", watch=True, watch_timeout=0.1)


def test_drawing_takes_under_a_twentieth_of_the_time(monkeypatch):
    clock, drawn = [0.0], []
    monkeypatch.setattr(live.time, "monotonic", lambda: clock[0])
    picture = live.LivePicture(Path("a.png"))
    for _ in range(1000):
        clock[0] += 1
        if picture.due:
            picture.draw(lambda: drawn.append(clock.__setitem__(0, clock[0] + 2.4)))
            assert 2.4 * len(drawn) <= 0.05 * clock[0]
    assert len(drawn) > 10


def test_each_long_run_draws_before_it_ends(scans, monkeypatch):
    titles = []
    monkeypatch.setattr(live.LivePicture, "due", property(lambda self: self._path and not self._spent))
    monkeypatch.setattr(
        "bh_solvers.report.drawing.save_picture",
        lambda figure, path: titles.append(figure.texts[0].get_text()),
    )
    options = {"threads": 1, "iterations": 2}
    bh_solvers.reconstruct(bh_solvers.load(scans[0]), output="a.h5", **options)
    series = bh_solvers.reconstruct_series(scans, "all/angles.txt", "s.h5", probe_iterations=2, **options)
    bh_solvers.reconstruct_joint(scans, "all/angles.txt", "v.h5", start=series, **options)
    assert ["still running" in title for title in titles] == [True, False] * 3


def test_the_progress_line_names_its_stage_and_the_time_left(capsys):
    with Display().task("angle", 10, stage="series") as update:
        update(4, "misfit 0.1")
    assert re.fullmatch(r"angle 4/10  misfit 0.1  .+, .+ left  \(series\)\n", capsys.readouterr().out)
