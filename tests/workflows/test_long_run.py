import os
import pty
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from bh_solvers import load_result
from bh_solvers.cli.main import run
from bh_solvers.fit.run import Run
from bh_solvers.io.outputs.cxi_writer import save_cxi
from bh_solvers.simulation.scans import simulate

LINE = ["reconstruct", "scan.cxi", "--threads", "1", "--no-picture", "-o", "out.h5"]
COMMAND = [sys.executable, "-m", "bh_solvers", *LINE]
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_cxi(simulate(48, position_error=0.5)[0], "scan.cxi")


def assert_resumes_to_the_uninterrupted_end(iterations, *options, atol=0):
    line = [*LINE, "--iterations", str(iterations), *options]
    assert run([*line, "--resume"]) == run([*line, "-o", "whole.h5"]) == 0
    resumed, whole = load_result("out.h5"), load_result("whole.h5")
    for name in ("object", "positions", "misfit"):
        np.testing.assert_allclose(getattr(resumed, name), getattr(whole, name), rtol=0, atol=atol)
    assert resumed.notes == whole.notes


@pytest.mark.parametrize(
    ("number", "options"),
    [
        (signal.SIGINT, []),
        (signal.SIGTERM, ["--method", "bh-qn"]),
        (signal.SIGTERM, ["--probe-modes", "2", "--fit-flux", "--fit-background", "--varying-probe", "1"]),
    ],
)
def test_a_signal_saves_the_run(monkeypatch, capsys, number, options):
    def signalled(self, iterate=Run.__iter__):
        for progress in iterate(self):
            if progress.iteration == 5:
                signal.raise_signal(number)
            yield progress

    handler = signal.getsignal(number)
    with monkeypatch.context() as patch:
        patch.setattr(Run, "__iter__", signalled)
        assert run([*LINE, "--iterations", "9", *options]) == 128 + number
    assert signal.getsignal(number) is handler
    assert load_result("out.h5").notes[-1] == f"Stopped by {number.name} after iteration 5."
    assert_resumes_to_the_uninterrupted_end(9, *options)
    assert "Resuming after iteration 5" in capsys.readouterr().out


def test_a_killed_run_resumes(capsys):
    line = [*COMMAND, "--iterations", "100000", "--checkpoint-every", "0s"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
        lines = (line for line in process.stdout if line.startswith("iteration"))
        _, second = next(lines), next(lines)
        process.kill()
    assert not Path("out.h5").exists()
    assert_resumes_to_the_uninterrupted_end(int(second.split()[1].split("/")[0]) + 50)
    assert "Resuming after iteration" in capsys.readouterr().out
    assert not list(Path().glob(".*"))


def test_a_finished_run_goes_on_only_with_its_own_settings(capsys):
    assert run([*LINE, "--iterations", "4", "--resume"]) == 0
    assert "no checkpoint" in capsys.readouterr().out
    assert run([*LINE, "--iterations", "8", "--resume", "--noise", "poisson"]) == 2
    assert "--noise was gaussian and is now poisson" in capsys.readouterr().err
    assert_resumes_to_the_uninterrupted_end(4)
    assert_resumes_to_the_uninterrupted_end(8)


def test_a_terminal_gets_a_live_display():
    script = """
from bh_solvers.report.progress import Display
with Display().task("iteration", 2000, stage="reconstruction") as update:
    Display().say("[red]said")
    update(1000, "[/unopened]" + 9 * " and more")"""
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=theirs, env=os.environ | {"TERM": "xterm", "COLUMNS": "80"}
    ):
        os.close(theirs)
        shown = b""
        with suppress(OSError), os.fdopen(ours, "rb", buffering=0) as terminal:
            while piece := terminal.read(4096):
                shown += piece
    assert all(
        part in shown
        for part in (b"\x1b[", b"reconstruction: iteration 1000/2000", b" left", b"[red]said", b"[/unopened]")
    )


@pytest.mark.skipif(not (MPIEXEC and find_spec("mpi4py")), reason="needs mpi4py and mpiexec")
def test_ranks_speak_once_and_leave_a_checkpoint_that_one_process_resumes(capsys):
    line = [MPIEXEC, "-n", "2", *COMMAND, "--iterations", "4", "--checkpoint-every", "0s"]
    done = subprocess.run(line, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout.count("Wrote out.h5")) == (0, 1), done.stderr
    assert_resumes_to_the_uninterrupted_end(6, atol=1e-3)
    assert "Resuming after iteration 4" in capsys.readouterr().out
