import os
import shutil
import signal
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bh_solvers.cli.main import run
from bh_solvers.io.outputs.cxi_writer import save_cxi
from bh_solvers.io.outputs.series_file import load_series
from bh_solvers.simulation.rotation import simulate_series
from bh_solvers.workflows.series import angles as series_angles
from tests.full_disk import disk_full_after
from tests.ranks import BH_PTYCHO, run_ranks, started

SERIES = simulate_series(48, angles=5, frames=6, position_error=0.3)
NAMES = [f"scan_{number}.cxi" for number in (1, 2, 10, 11, 20)]
COMMAND = ["series", *sorted(NAMES), "--angles", "angles.txt", "-o", "out.h5", "--no-picture"]
COMMAND += ["--probe-angles", "2", "--probe-iterations", "30", "--iterations", "15", "--threads", "1"]


def write_inputs():
    for name, scan in zip(NAMES, SERIES, strict=True):
        save_cxi(scan, name)
    np.savetxt("angles.txt", SERIES.angles)


def content():
    with load_series("out.h5") as series:
        return {
            series.names[i]: (series.object(i).tobytes(), series.positions(i).tobytes()) for i in series.done
        }


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("alone"))
        write_inputs()
        assert run(COMMAND) == 0
        return content()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_inputs()
    return tmp_path


@pytest.fixture
def solved(monkeypatch):
    """The scans that are solved. An item in `solved.before` is called before the solve of that number."""

    class Log(list):
        before = {}

    def solve(scan, *arguments, **options):
        log.before.pop(len(log), int)()
        log.append(scan)
        return solve_angle(scan, *arguments, **options)

    log, solve_angle = Log(), series_angles.solve_angle
    monkeypatch.setattr(series_angles, "solve_angle", solve)
    return log


def test_threads_change_no_bit_and_a_finished_series_resumes_to_nothing(expected, solved, folder, capsys):
    assert run([*COMMAND, "--threads", "3", "--picture"]) == 0
    assert list(expected) == NAMES and content() == expected
    assert "angle 5/5" in capsys.readouterr().out
    assert {path.name for path in folder.glob("*out*")} == {"out.h5", "out.png", "out.h5.checkpoint"}
    assert run([*COMMAND, "--resume"]) == 0 and len(solved) == 5


def test_a_finished_series_does_only_a_changed_scan_again_and_refuses_what_changes_its_probe(
    expected, solved, capsys
):
    assert run(COMMAND) == 0
    Path(NAMES[2]).unlink()
    shutil.copy(NAMES[3], NAMES[0])
    assert run([*COMMAND, "--resume"]) == 0 and len(solved) == 5 + 1
    assert content() == expected | {NAMES[0]: expected[NAMES[3]]}
    assert run([*COMMAND, "--resume", "--noise", "poisson"]) == 2
    assert "--noise was gaussian" in capsys.readouterr().err
    shutil.copy(NAMES[3], NAMES[1])
    assert run([*COMMAND, "--resume"]) == 2
    assert f"was fitted to {NAMES[1]}" in capsys.readouterr().err


@pytest.mark.parametrize("ranks", [1, 3])  # two ranks finish the killed job below
def test_ranks_change_no_bit(expected, ranks):
    done = run_ranks(ranks, *BH_PTYCHO, *COMMAND)
    assert done.returncode == 0, done.stderr
    assert content() == expected and done.stdout.count("angle 5/5") == 1


def test_more_ranks_than_angles_finish_and_name_the_unreadable_one():
    Path(NAMES[0]).write_text("cut short")
    np.savetxt("angles.txt", [0, 90])
    done = run_ranks(3, *BH_PTYCHO, "series", *NAMES[:2], *COMMAND[6:])
    assert done.returncode == 1 and done.stderr.count("Error") == 1 and NAMES[0] in done.stderr
    assert list(content()) == [NAMES[1]]


@pytest.mark.parametrize("fault", ["unreadable", "another shape", "noise", "blank"])
def test_a_bad_angle_fails_alone_and_only_it_is_done_after_its_repair(fault, solved, capsys):
    scan = SERIES.scan(2)
    frames = {
        "another shape": scan.frames[:, 4:, 4:],
        "noise": np.random.default_rng(0).exponential(1e4, scan.frames.shape),
    }.get(fault, 0 * scan.frames)
    save_cxi(replace(scan, frames=frames, flat=None), NAMES[2])
    if fault == "unreadable":
        Path(NAMES[2]).write_bytes(Path(NAMES[0]).read_bytes()[:3000])
    command = [*COMMAND, "--probe-angles", "5"]
    assert run(command) == 1
    assert NAMES[2] in capsys.readouterr().err
    with load_series("out.h5") as series:
        assert series.done == [0, 1, 3, 4] and series.reasons[2]
        assert NAMES[2] not in " ".join(series.notes) and series.misfit(0)[-1] < 2e-3
    save_cxi(scan, NAMES[2])
    solved.clear()
    assert run([*command, "--resume"]) == 0 and len(solved) == 1 and len(content()) == 5


def test_a_signal_keeps_the_finished_angles_and_a_changed_scan_is_done_again(expected, solved):
    solved.before[3] = lambda: (os.kill(os.getpid(), signal.SIGTERM), time.sleep(0.7))
    assert run(COMMAND) == 128 + signal.SIGTERM
    assert sorted(part.name for part in Path("out.h5.parts").iterdir()) == ["0.h5", "1.h5", "2.h5"]
    shutil.copy(NAMES[4], NAMES[0])
    solved.clear()
    assert run([*COMMAND, "--resume"]) == 0 and len(solved) == 3
    assert content() == expected | {NAMES[0]: expected[NAMES[4]]}


def test_a_killed_job_goes_on_with_other_ranks(expected):
    with started(None, *BH_PTYCHO, *COMMAND) as job:
        while not Path("out.h5.parts/0.h5").exists():
            assert job.poll() is None
            time.sleep(0.002)
        job.kill()
    done = run_ranks(2, *BH_PTYCHO, *COMMAND, "--resume")
    assert done.returncode == 0 and "from before" in done.stdout and "probe iteration" not in done.stdout
    assert content() == expected and not Path("out.h5.parts").exists()


def test_a_full_disk_ends_the_job_at_once(solved, capsys):
    with ExitStack() as stack:
        solved.before[1] = lambda: stack.enter_context(disk_full_after(5000))
        assert run(COMMAND) == 2
    assert len(solved) == 2 and "cannot write" in capsys.readouterr().err
    assert run([*COMMAND, "--resume"]) == 0 and len(solved) == 2 + 4


def test_a_given_probe_can_be_held(folder):
    np.save("probe.npy", SERIES.probe)
    assert run([*COMMAND, "--probe", "probe.npy", "--no-refine-probe"]) == 0
    with load_series("out.h5") as series:
        np.testing.assert_array_equal(series.probe, SERIES.probe.astype(np.complex64))


@pytest.mark.parametrize(
    "flags",
    [
        "--probe-modes 2 --fit-flux --fit-background",
        "--varying-probe 1 --probe-per-angle",
        "--paper",
        "--method lsqml",
    ],
)
def test_the_solvers_flags_reach_every_angle(flags):
    assert run([*COMMAND, "--probe-iterations", "4", "--iterations", "4", *flags.split()]) == 0
    with load_series("out.h5") as series:
        assert len(series.probe) == 1 + ("modes" in flags)
        assert all(len(m) == 5 and m[-1] < m[0] for m in map(series.misfit, range(5)))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o scan_2.cxi", "is the input"),
        ("-o nowhere/out.h5", "no folder"),
        ("--memory 10MB", "--memory"),
        ("--position-axes x,y", "--position-axes"),
        ("--no-refine-probe --probe-per-angle", "forbids"),
    ],
)
def test_bad_input_is_refused_before_any_work(flags, cause, folder, capsys):
    assert run([*COMMAND, *flags.split()]) == 2
    assert cause in capsys.readouterr().err and not list(folder.glob("out*"))
