"""No command replaces what is not its own, shares an output, or drops finished work in silence."""

import errno
import fcntl
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import bh_solvers
from bh_solvers.cli.main import run
from bh_solvers.io.outputs.claims import claimed
from bh_solvers.io.outputs.cxi_writer import save_cxi
from bh_solvers.io.outputs.series_parts import Parts
from bh_solvers.simulation.scans import simulate
from tests.ranks import started

SCANS = (
    " ".join(f"scans/scan_{i}.cxi" for i in range(6))
    + " --angles scans/angles.txt --threads 1 --no-check-geometry"
)
SERIES = f"series {SCANS} --iterations 3 --probe-iterations 3 --no-picture"
RECONSTRUCT = "reconstruct scans/scan_1.cxi --iterations 1 --no-check-geometry"
JOINT = f"joint {SCANS} --no-picture --start series.h5"


def status(line):
    return run(line.split())


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("prepared"))
        bh_solvers.simulate("scans", angles=6, size=24, frames=4)
        assert status(f"{SERIES} -o series.h5") == 0
        shutil.copy("series.h5", "other.h5")
        for name in ("notes.png", "text_phase.tif", "raw.cxi"):
            Path(name).write_text("a user's own")
    return folder


@pytest.fixture(autouse=True)
def folder(prepared, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(prepared, tmp_path / "work"))


@pytest.mark.parametrize(
    "line",
    [
        f"{RECONSTRUCT} -o scans/scan_0.cxi",
        f"{RECONSTRUCT} -o other.h5",
        f"{RECONSTRUCT} -o notes.h5",
        f"{RECONSTRUCT} -o text.h5 --tiff",
        f"{SERIES} -o raw.cxi",
        f"{JOINT} -o other.h5",
        "tomo series.h5 -o other.h5",
        "tomo series.h5 -o volume.h5 --projections raw.cxi",
        "frc scans/scan_1.cxi -o other.h5",
        "inspect scans/scan_1.cxi -o notes.png",
        "simulate -o raw.cxi --size 16",
    ],
)
def test_another_kind_of_file_is_not_replaced(line, capsys):
    before = files()
    assert status(line) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert files() == before


def test_an_own_kind_an_empty_file_or_leave_to_overwrite_will_do():
    Path("empty.h5").touch()
    for _ in range(2):
        assert status(f"{RECONSTRUCT} -o empty.h5 --tiff") == 0
    assert status(f"{RECONSTRUCT} --no-picture -o other.h5 --overwrite") == 0
    assert len(bh_solvers.load_result("other.h5").misfit) == 2
    assert status(f"{RECONSTRUCT} -o scans/scan_1.cxi --overwrite") == 2


@pytest.mark.parametrize("line", [RECONSTRUCT, SERIES, JOINT, "tomo series.h5"])
def test_an_output_in_use_is_refused(line, capsys):
    Path("link.h5").symlink_to("out.h5")
    with claimed({Path("link.h5"): "series"}, (), overwrite=False):
        assert status(f"{line} -o out.h5 --overwrite") == 2
    assert "in use by another run" in capsys.readouterr().err
    assert not Path("out.h5").exists() and not list(Path().glob(".*"))


def test_a_file_system_without_locks_still_works(monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert status(f"{RECONSTRUCT} --no-picture -o out.h5") == 0
    assert not list(Path().glob(".*"))


def test_finished_angles_are_not_lost_in_silence(monkeypatch, capsys):
    def saving(self, index, *others, save=Parts.save):
        save(self, index, *others)
        if index == 2:
            signal.raise_signal(signal.SIGTERM)
            time.sleep(0.6)  # for the main thread to take it

    with monkeypatch.context() as patch:
        patch.setattr(Parts, "save", saving)
        assert status(f"{SERIES} -o half.h5") == 128 + signal.SIGTERM
    before = files()
    assert status(f"{SERIES} -o half.h5") == 2
    assert "3 finished angles" in capsys.readouterr().err and files() == before
    assert status(f"{SERIES} -o half.h5 --overwrite") == 0
    assert "3 finished angles in half.h5.parts will be deleted" in capsys.readouterr().out
    assert status(f"{SERIES} -o half.h5") == 0
    assert "angles in half.h5 will be replaced" in capsys.readouterr().out


def test_a_start_keeps_all_that_it_has_fitted(capsys):
    scan = simulate(32, modes=2, flux_drift=0.05, background=0.05)[0]
    first = bh_solvers.reconstruct(scan, iterations=30, probe_modes=2, fit_flux=True, fit_background=True)
    again = bh_solvers.reconstruct(scan, iterations=0, start=first)
    assert again.misfit[0] == pytest.approx(first.misfit[-1], rel=1e-3)
    assert "--probe-modes 2 --fit-flux --fit-background" in " ".join(again.notes)
    assert len(bh_solvers.reconstruct(scan, iterations=0, probe=first.probe).probe) == 2
    less = bh_solvers.reconstruct(scan, iterations=0, start=first, fit_flux=False)
    assert less.flux is None and any("loses" in note and "--fit-flux" in note for note in less.notes)

    save_cxi(scan, "scan.cxi")
    bh_solvers.save_result(first, "first.h5")
    assert status("reconstruct scan.cxi -o again.h5 --start first.h5 --iterations 0 --no-picture") == 0
    assert bh_solvers.load_result("again.h5").misfit[0] == pytest.approx(first.misfit[-1], rel=1e-3)
    assert status(f"{SERIES} -o modes.h5 --probe-modes 2") == 0
    assert status(f"{JOINT} --start modes.h5 --iterations 0 -o joint.h5") == 0
    assert len(bh_solvers.load_volume("joint.h5").probe) == 2


STUCK = """
import os, sys, time
from bh_solvers.cli.main import run
from bh_solvers.fit.loop import Loop

def step(self, step=Loop._step):
    if len(self.history) == 3 and self.settings.iterations == 4:
        open(f"{os.getpid()}.pid", "w").close()
        time.sleep(300)
    step(self)

Loop._step = step
run(sys.argv[1:])
"""


@pytest.mark.parametrize(("line", "ranks"), [(RECONSTRUCT, None), (RECONSTRUCT, 2), (JOINT, 2)])
def test_sigterm_saves_the_last_iteration_before_a_long_one_ends(line, ranks, capsys):
    line += " --no-picture --iterations 4 -o out.h5"
    awaited = Path("out.h5" if line.startswith("reconstruct") else "out.h5.checkpoint")
    with started(ranks, "-c", STUCK, *line.split()) as job:
        assert comes_true(lambda: len(list(Path().glob("*.pid"))) == (ranks or 1))
        job.terminate()
        assert comes_true(awaited.exists)
        killed(job)
    assert status(f"{line} --resume") == 0
    assert "Resuming after iteration 2" in capsys.readouterr().out


def comes_true(condition):
    deadline = time.monotonic() + 200
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def killed(job):
    """A launcher may give its ranks process groups of their own, so each has said who it is."""
    for file in Path().glob("*.pid"):
        with suppress(ProcessLookupError):
            os.kill(int(file.stem), signal.SIGKILL)
    job.communicate()


TOMO = "tomo series.h5 -o v.h5 --no-picture --tiff --projections p.h5"


@pytest.mark.parametrize("case", ["tiff", "labels", "projections"])
def test_a_side_file_that_is_not_this_runs_is_kept(case, capsys):
    line = TOMO + " --zarr" * (case == "labels")
    assert status(line) == status(line) == 0
    if case == "tiff":
        tifffile.imwrite("v_delta.tif", np.ones((2, 8, 8), "f"), imagej=True)
    elif case == "labels":
        Path("v_beta.ome.zarr/labels").mkdir()
    else:
        line = line.replace("v.h5", "w.h5")
    before = files()
    assert status(line) == 2 and files() == before and "--overwrite" in capsys.readouterr().err
    assert status(f"{line} --overwrite") == 0


def test_a_side_file_of_a_running_job_is_locked(capsys):
    with claimed({Path("w.h5"): "volume", Path("p.h5"): "projections"}, (), overwrite=False):
        assert status(TOMO) == 2
    assert "p.h5 is in use" in capsys.readouterr().err


def test_sigterm_leaves_no_partial_file():
    code = (
        "import signal, sys; from bh_solvers.tomo.pipeline import Tomogram;"
        "from bh_solvers.cli.main import run;"
        "Tomogram.slabs = lambda *a: signal.raise_signal(signal.SIGTERM); run(sys.argv[1:])"
    )
    before = files()
    assert subprocess.run([sys.executable, "-c", code, *TOMO.split()], capture_output=True).returncode == 143
    assert files() == before


def test_a_file_system_without_locks_serves_a_series_and_its_volume(monkeypatch):
    class Lockless(h5py.File):
        def __init__(self, name, mode="r", **options):
            if isinstance(name, str | Path) and options.get("locking") is not False:
                raise OSError(errno.ENOLCK, "Unable to open file (unable to lock file, errno = 37)")
            super().__init__(name, mode, **options)

    def flock(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(h5py, "File", Lockless)
    monkeypatch.setattr(fcntl, "flock", flock)
    assert status(f"{SERIES} -o new.h5") == status(f"{SERIES} -o new.h5 --resume") == 0
    assert status("tomo new.h5 -o v.h5 --tiff --no-picture") == 0
