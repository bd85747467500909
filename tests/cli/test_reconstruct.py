import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile

from bh_solvers import load_result
from bh_solvers.cli.main import run
from bh_solvers.io.outputs.cxi_writer import save_cxi
from bh_solvers.simulation.accuracy import accuracy
from bh_solvers.simulation.scans import simulate
from tests.full_disk import disk_full_after

SCAN, TRUTH = simulate(96, position_error=0.5)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_cxi(SCAN, "scan.cxi")
    return tmp_path


def reconstruct(line):
    return run(["reconstruct", "--threads", "1", "--no-picture", "-o", "out.h5", *line.split()])


def one_message(capsys):
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_a_run_stops_by_itself_near_the_truth_and_logs_plain_lines(folder, capsys):
    shutil.copy("scan.cxi", "[bold]$^$.cxi")
    assert reconstruct("[bold]$^$.cxi --picture --tiff") == 0
    result, log = load_result("out.h5"), capsys.readouterr().out
    errors = accuracy(result, TRUTH)
    assert result.converged and errors.phase < 0.03 and errors.position < 0.05
    assert "[bold]$^$.cxi: 16 frames" in log and "\x1b" not in log
    assert f"iteration {len(result.misfit) - 1}  misfit {result.misfit[-1]:.4g}" in log
    written = {"out.h5", "out.png", "out_phase.tif", "out_amplitude.tif", "out.h5.checkpoint"}
    assert {path.name for path in folder.iterdir()} == written | {"scan.cxi", "[bold]$^$.cxi"}


def test_a_result_starts_another_run(capsys):
    assert reconstruct("scan.cxi --iterations 10 -o first.h5") == 0
    assert reconstruct("scan.cxi --iterations 1 --start first.h5") == 0
    assert load_result("out.h5").misfit[0] == pytest.approx(load_result("first.h5").misfit[-1], rel=1e-2)
    assert reconstruct("scan.cxi --iterations 2 --resume") == 2
    assert "other start" in one_message(capsys)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("absent.cxi", "absent.cxi"),
        ("cut.cxi", "cut.cxi"),
        ("empty.cxi", "empty.cxi"),
        ("cut.cxi -o absent/out.h5", "no folder"),
        ("scan.cxi -o .", "a folder"),
        ("scan.cxi -o scan.cxi", "is the input"),
        ("scan.cxi -o link.h5 --picture", "link.png is the input"),
        ("scan.cxi -o link.h5 --tiff", "link_phase.tif is the input"),
        ("scan.cxi -o link", "link.checkpoint is the input"),
        ("master.cxi -o scan.cxi", "is the input"),
        ("scan.cxi -o cut.cxi --start cut.cxi", "is the input"),
        ("scan.cxi --probe cut.cxi", "cut.cxi"),
        ("scan.cxi --start scan.cxi", "not a result file"),
        ("scan.cxi --focus-distance 3.65", "needs a unit"),
        ("scan.cxi --memory 1MB", "needs at least"),
        ("scan.cxi --iterations -1", "--iterations"),
        ("scan.cxi --delta-beta nan", "positive"),
        ("scan.cxi --method newton", "bh-cg"),
        ("scan.cxi --iteration 3", "--iterations"),
        ("scan.cxi --settings absent.toml", "absent.toml"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(folder, capsys, line, cause):
    (folder / "cut.cxi").write_bytes((folder / "scan.cxi").read_bytes()[:9000])
    (folder / "empty.cxi").touch()
    for name in ("link.png", "link_phase.tif", "link.checkpoint"):
        (folder / name).symlink_to("scan.cxi")
    shutil.copy("scan.cxi", "master.cxi")
    with h5py.File("master.cxi", "r+") as file:
        frames = "entry_1/instrument_1/detector_1/data"
        del file[frames]
        file[frames] = h5py.ExternalLink("scan.cxi", frames)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert reconstruct(line) == 2
    assert cause in one_message(capsys)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_outputs_may_lie_among_the_frames_but_never_become_or_replace_one(folder, capsys):
    (folder / "raw").mkdir()
    for index, frame in enumerate(SCAN.frames):
        tifffile.imwrite(f"raw/frame_{index}.tif", frame)
    np.savetxt("positions.txt", SCAN.positions[:, ::-1])
    line = (
        "raw --positions positions.txt --position-unit px --energy 25keV --distance 0.42mm --pixel-size 25nm"
    )
    for iterations in (1, 2):
        assert reconstruct(f"{line} --resume --iterations {iterations} -o raw/out.h5") == 0
    (folder / "dark").mkdir()
    tifffile.imwrite("dark/0.tif", 0 * SCAN.flat)
    for output, cause in [
        ("raw/frame_3.tif", "is the input"),
        ("dark/0.tif --dark dark", "is the input"),
        ("raw/out.h5 --tiff", "add images"),
    ]:
        assert reconstruct(f"{line} -o {output}") == 2
        assert cause in one_message(capsys)


def test_a_full_disk_keeps_the_previous_result_and_checkpoint(folder, capsys):
    assert reconstruct("scan.cxi --iterations 1") == 0
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with disk_full_after(50_000):
        assert reconstruct("scan.cxi --iterations 3 --checkpoint-every 0s") == 2
    log, error = capsys.readouterr()
    assert "no checkpoint at iteration 1" in log and "iteration 3/3" in log
    assert error.startswith("Error: cannot write out.h5")
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    "wrong",
    [SCAN.positions[:, ::-1], SCAN.positions * [1, -1], SCAN.positions[:, ::-1] * [-1, 1]],
    ids=["swapped", "negated", "turned"],
)
def test_wrong_axes_stop_the_run_with_the_option_that_fixes_them(capsys, wrong):
    save_cxi(replace(SCAN, positions=wrong), "wrong.cxi")
    assert reconstruct("wrong.cxi --iterations 0") == 2
    fix = one_message(capsys).partition("Add ")[2].partition(", or")[0]
    for cure in (fix, "--auto-geometry"):
        assert reconstruct(f"wrong.cxi --iterations 0 {cure}") == 0
        assert np.ptp(load_result("out.h5").nominal_positions - SCAN.positions, axis=0).max() < 1e-6
    assert any(fix in note for note in load_result("out.h5").notes)
    assert reconstruct("wrong.cxi --iterations 0 --no-check-geometry") == 0


def test_p25_without_its_focus_distance_is_refused_or_corrected(shared, capsys, folder):
    (folder / "p25.cxi").symlink_to(shared / "data/p25_near_field.cxi")
    assert reconstruct("p25.cxi") == 2
    assert "--focus-distance 3.6" in one_message(capsys)
    assert reconstruct("p25.cxi --auto-geometry --position-axes x,-y --iterations 3") == 0
    result = load_result("out.h5")
    assert result.distance_m == pytest.approx(3.638e-3, rel=0.03)
    assert result.misfit[-1] < 0.007
