"""The example runs once, and the other tests go on from its scans, its series and its volumes."""

import shutil
import signal
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from matplotlib.image import imread

from bh_solvers.cli.main import run
from bh_solvers.fit.volume.run import JointRun
from bh_solvers.io.loading import load
from bh_solvers.io.outputs.cxi_writer import save_cxi
from bh_solvers.simulation.phantoms import DELTA_BETA
from tests.full_disk import disk_full_after
from tests.ranks import BH_PTYCHO, run_ranks
from tests.tomo.phantom import compare

MARGINS = 9, 8, 8


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("joint")
    done = run_ranks(None, Path(__file__).parents[2] / "examples" / "joint.py", folder)
    assert done.returncode == 0, done.stderr
    assert (
        run(command(folder, "--start", folder / "series.h5", "--iterations", 0, output=folder / "begin.h5"))
        == 0
    )
    return folder


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(scans, *options, output="out.h5"):
    words = ["joint", *scans.glob("scan_*.cxi"), "--angles", scans / "angles.txt", "-o", output]
    return [*map(str, words), "--threads", "1", "--no-picture", *map(str, options)]


def from_begin(made, iterations, *options, **output):
    return command(made, "--start", made / "begin.h5", "--iterations", iterations, *options, **output)


def read(path, name="delta"):
    with h5py.File(path) as file:
        return file[name][()]


def error(made, path):
    return compare(read(path), np.load(made / "truth.npz")["delta"], MARGINS)[0]


def difference(path, other, name="delta"):
    return np.linalg.norm(read(path, name) - read(other, name)) / np.linalg.norm(read(other, name))


@pytest.fixture(scope="module")
def six(made):
    """The volume after six iterations in one go."""
    assert run(from_begin(made, 6, output=made / "six.h5")) == 0
    return made / "six.h5"


def test_the_example_comes_far_closer_to_the_truth_than_tomo(made):
    truth = np.load(made / "truth.npz")
    found, scale, shift = compare(read(made / "joint.h5"), truth["delta"], MARGINS)
    assert found < min(0.12, 0.7 * error(made, made / "tomo.h5"))
    assert scale == pytest.approx(1, abs=0.04) and abs(shift).max() < 1.5
    assert compare(read(made / "joint.h5", "beta"), truth["beta"], MARGINS)[1] == pytest.approx(1, abs=0.25)
    assert imread(made / "joint.png")[..., :3].std() > 0.1
    with h5py.File(made / "joint.h5") as file:
        assert file.attrs["converged"]
        # At so few photons the penalty lowers the level by some percent, which a warning may say.
        assert all(text.startswith("the level of δ") for text in file["warnings"].asstr())


def test_the_jitter_is_found(made):
    miss = read(made / "joint.h5", "alignment/shifts") - np.load(made / "truth.npz")["offsets"]
    angles = np.radians(read(made / "joint.h5", "alignment/angles_deg"))
    path = np.stack([1 + 0 * angles, np.cos(angles), np.sin(angles)], 1)  # of a volume that lies elsewhere
    assert (miss - path @ np.linalg.lstsq(path, miss, rcond=None)[0]).std() < 0.08


def test_three_ranks_agree_with_one_and_any_number_resumes(made, six):
    done = run_ranks(3, *BH_PTYCHO, *from_begin(made, 4))
    assert done.returncode == 0 and done.stdout.count("Wrote") == 1, done.stderr
    assert run(from_begin(made, 4, output="alone.h5")) == 0
    assert (
        max(difference("out.h5", "alone.h5", name) for name in ("delta", "beta", "probe", "positions")) < 1e-4
    )
    assert run(from_begin(made, 6, "--resume")) == 0
    assert difference("out.h5", six) < 1e-4 < difference("alone.h5", six) / 10


def test_ranks_agree_about_a_crooked_axis(made, six):
    crooked = "--roll", 2, "--pitch", -3
    done = run_ranks(2, *BH_PTYCHO, *from_begin(made, 2, *crooked))
    assert done.returncode == 0 and "a roll of 2.00° and a pitch of -3.00°" in done.stdout, done.stderr
    assert run(from_begin(made, 2, *crooked, output="alone.h5")) == 0
    assert difference("out.h5", "alone.h5") < 1e-4
    assert read("out.h5", "history/misfit")[0] > 1.01 * read(six, "history/misfit")[0]


def test_a_signal_saves_the_run_and_resume_ends_on_the_same_bits(made, six, monkeypatch, capsys):
    def step(self, plain=JointRun._step):
        if len(self.history) == 4:
            signal.raise_signal(signal.SIGTERM)
        plain(self)

    monkeypatch.setattr(JointRun, "_step", step)
    assert run(from_begin(made, 6, "--checkpoint-every", "0s")) == 128 + signal.SIGTERM
    assert b"Stopped by SIGTERM after iteration 4" in read("out.h5", "warnings")[0]
    assert len({file.name.split("-")[0] for file in Path("out.h5.checkpoint.slabs").iterdir()}) == 1
    assert run(from_begin(made, 6, "--resume", "--smoothing", 2)) == 2
    assert "--smoothing was 1.0" in capsys.readouterr().err
    assert run(from_begin(made, 6, "--resume")) == 0
    assert difference("out.h5", six) == 0

    next(Path("out.h5.checkpoint.slabs").iterdir()).unlink()
    assert run(from_begin(made, 7, "--resume")) == 2
    assert "lacks row" in capsys.readouterr().err


def test_a_full_disk_keeps_the_last_checkpoint_and_volume(made, six, capsys):
    resume = ["--start", made / "joint.h5", "--resume", "--iterations"]
    assert run(command(made, *resume, 1)) == 0
    before = read("out.h5")
    with disk_full_after(100_000):
        assert run(command(made, *resume, 2)) == 2
    assert "no checkpoint at iteration 2" in capsys.readouterr().out
    np.testing.assert_array_equal(read("out.h5"), before)
    assert run(command(made, *resume, 2)) == 0
    assert "Resuming after iteration 1" in capsys.readouterr().out


def test_a_joint_volume_starts_a_run_where_it_ended(made):
    assert run(command(made, "--start", made / "joint.h5", "--iterations", 0)) == 0
    assert difference("out.h5", made / "joint.h5") < 0.04
    assert read("out.h5", "history/misfit")[0] < 1.5 * read(made / "joint.h5", "history/misfit")[-1]


def test_a_volume_from_tomo_and_a_probe_start_a_run_of_one_material(made):
    start = ["--start", made / "tomo.h5", "--probe", made / "joint.h5", "--no-refine-probe"]
    assert run(command(made, *start, "--fix-delta-beta", DELTA_BETA, "--iterations", 20, "--tiff")) == 0
    assert error(made, "out.h5") < 0.7 * error(made, made / "tomo.h5")
    np.testing.assert_allclose(DELTA_BETA * tifffile.imread("out_beta.tif"), read("out.h5"), rtol=1e-5)


def test_a_start_that_cuts_the_sample_gets_a_warning(made):
    assert run(["tomo", str(made / "series.h5"), "-o", "cut.h5", "--size", "24", "--axis", "43"]) == 0
    start = ["--start", "cut.h5", "--probe", made / "joint.h5", "--no-refine-probe"]
    assert run(command(made, *start, "--iterations", 0)) == 0
    assert b"reaches the edge of cut.h5" in read("out.h5", "warnings")[0]


def test_its_own_start_copes_with_a_drifting_flux_and_a_broken_scan(made, tmp_path):
    shutil.copy(made / "angles.txt", tmp_path)
    for index, flux in enumerate(np.linspace(1.3, 0.7, 24)):
        scan = load(made / f"scan_{index}.cxi")
        save_cxi(replace(scan, frames=scan.frames[:] * np.float32(flux)), f"scan_{index}.cxi")
    Path("scan_7.cxi").write_bytes(b"not a scan")
    known_probe = "--probe", made / "joint.h5", "--no-refine-probe"
    assert run(command(tmp_path, "--iterations", 20, "--rows", 48, "--size", 48, *known_probe)) == 1
    assert b"scan_7.cxi" in read("out.h5", "warnings")[0]
    assert error(made, "out.h5") < 0.7 * error(made, made / "tomo.h5")
    assert sorted(map(str, Path().glob("out*"))) == ["out.h5", "out.h5.checkpoint", "out.h5.checkpoint.slabs"]


@pytest.mark.parametrize(
    "option", ["--method bh-qn", "--noise poisson --fit-flux --fit-background --probe-modes 2"]
)
def test_the_options_of_reconstruct_reach_the_fit(made, six, option):
    assert run(from_begin(made, 6, *option.split())) == 0
    assert 1e-3 < difference("out.h5", six) < 0.2
    assert read("out.h5", "history/misfit")[-1] < 1.1 * read(six, "history/misfit")[-1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--roll 30", "--roll must"),
        ("--paper", "no --paper"),
        ("--method adam", "no --method adam"),
        ("--smoothing nan", "--smoothing must"),
        ("--fix-delta-beta 0", "--fix-delta-beta must"),
        ("--memory 301MB", "needs --memory"),
        ("--start {}/series.h5 --delta-beta 9", "--delta-beta shapes the start"),
        ("--start {}/series.h5 --probe {}/joint.h5", "--probe cannot"),
        ("--start {}/tomo.h5 --size 20", "--size cannot"),
        ("--start {}/series.h5 --position-axes x,y --no-check-geometry", "other positions"),
        ("--start {}/tomo.h5 --no-batches", "--no-batches shapes the start"),
        ("--start {}/scan_0.cxi", "not a volume file"),
        ("--start {}/tomo.h5 -o {}/tomo.h5", "is the input"),
        ("--start {}/tomo.h5 --angles turned.txt", "other angles"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(made, options, cause, capsys):
    np.savetxt("turned.txt", -np.loadtxt(made / "angles.txt"))
    assert run(command(made, *(word.format(made) for word in options.split()))) == 2
    assert cause in capsys.readouterr().err
    assert not list(Path().glob("out*"))
