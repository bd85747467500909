import h5py
import numpy as np
import pytest
from matplotlib.image import imread

from bh_solvers.cli.main import run
from bh_solvers.io.outputs.cxi_writer import save_cxi
from bh_solvers.simulation.scans import simulate
from tests.ranks import BH_PTYCHO, run_ranks


def frc(folder, *options, name="scan.cxi", **scan):
    save_cxi(simulate(64, **scan)[0], folder / name)
    return run(["frc", str(folder / name), "--iterations", "25", "--threads", "1", *map(str, options)])


def test_more_photons_resolve_finer(tmp_path, capsys):
    periods = []
    for photons in (5, 1e4):
        assert frc(tmp_path, "-o", tmp_path / "out.h5", frames=32, photons=photons) == 0
        with h5py.File(tmp_path / "out.h5") as file:
            periods.append(file.attrs["half_period_pixels"])
            assert file.attrs["half_period_m"] == pytest.approx(25e-9 * periods[-1])
            assert file["correlation"].shape == file["frequency_per_pixel"].shape
        assert f"({periods[-1]:.2f} px)" in capsys.readouterr().out
    assert periods[0] > 1.3 * periods[1]
    assert imread(tmp_path / "out.png").std() > 0.05


def test_too_few_frames_get_a_message(tmp_path, capsys):
    assert frc(tmp_path, "-o", tmp_path / "out.png", frames=6) == 2
    assert "at least 8 frames" in capsys.readouterr().err


def test_the_output_is_never_the_input(tmp_path, capsys):
    assert frc(tmp_path, "-o", tmp_path / "scan.h5", name="scan.h5") == 2
    assert "is the input" in capsys.readouterr().err


def test_ranks_share_the_frames_and_give_one_answer(tmp_path):
    np.savez(tmp_path / "start.npz", probe=simulate(64)[1].probe)
    options = ("--iterations", 5, "--probe", tmp_path / "start.npz")
    assert frc(tmp_path, "-o", tmp_path / "alone.h5", *options) == 0
    done = run_ranks(2, *BH_PTYCHO, "frc", "scan.cxi", *options, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("Half 1") == done.stdout.count("Wrote") == 1, (
        done.stderr
    )
    with h5py.File(tmp_path / "alone.h5") as alone, h5py.File(tmp_path / "frc.h5") as shared:
        np.testing.assert_allclose(shared["correlation"], alone["correlation"], atol=2e-3)
