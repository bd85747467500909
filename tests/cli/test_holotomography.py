"""`joint`, `series`, `inspect` and `simulate` on planes. The truth comes from exact line integrals."""

import shutil
import signal

import h5py
import numpy as np
import pytest

import bh_solvers
from bh_solvers.cli.main import run
from bh_solvers.fit.views import Views
from bh_solvers.fit.volume.run import JointRun
from bh_solvers.io.holograms import read_holograms
from bh_solvers.io.outputs.nxtomo_writer import save_nxtomo
from bh_solvers.settings import Settings
from bh_solvers.simulation.holograms import simulate_holograms
from bh_solvers.workflows.holo.planes import open_planes
from bh_solvers.workflows.request import Request
from tests.ranks import BH_PTYCHO, run_ranks
from tests.reference import volumes

SIZE, ANGLES, RATIO = 48, 30, ("--delta-beta", 30)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planes")
    volumes.write(folder, SIZE, ANGLES, seed=1, planes=4, flux=0.05)
    assert run(command(folder, "series", *RATIO, output=folder / "series.h5")) == 0
    return folder


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(planes, name, *options, output="out.h5"):
    words = [name, *planes.glob("plane_*.nx"), "-o", output, "--threads", 1, "--no-picture", *options]
    return list(map(str, words))


def from_series(made, iterations, *options, **output):
    return command(
        made, "joint", "--start", made / "series.h5", "--iterations", iterations, *options, **output
    )


def read(path, name="delta"):
    with h5py.File(path) as file:
        return file[name][()]


def error(made, path):
    return volumes.error(read(path), np.load(made / "truth.npz")["delta"])


def test_series_then_tomo_and_then_joint_find_the_volume(made):
    assert run(["tomo", str(made / "series.h5"), "-o", "plain.h5", "--no-picture", "--threads", "1"]) == 0
    assert run(from_series(made, 20)) == 0
    assert error(made, "plain.h5") < 0.13 and error(made, "out.h5") < 0.1
    assert len(read("out.h5", "probe")) == 4


def test_a_signal_and_resume_end_on_the_same_bits_and_three_ranks_agree(made, monkeypatch):
    assert run(from_series(made, 4, output="whole.h5")) == 0
    step = JointRun._step

    def interrupted(self):
        step(self)
        signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(JointRun, "_step", interrupted)
        assert run(from_series(made, 4)) != 0
    assert len(read("out.h5", "history/misfit")) == 2
    assert run(from_series(made, 4, "--resume")) == 0
    assert np.array_equal(read("out.h5"), whole := read("whole.h5"))
    done = run_ranks(3, *BH_PTYCHO, *from_series(made, 4, output="ranks.h5"))
    assert done.returncode == 0, done.stderr
    assert np.linalg.norm(read("ranks.h5") - whole) < 1e-4 * np.linalg.norm(whole)


def test_a_finished_series_resumes_without_work_and_its_probes_start_another(made, capsys):
    for name in ("series.h5", "series.h5.checkpoint"):
        shutil.copy(made / name, name)
    assert run(command(made, "series", *RATIO, "--resume", output="series.h5")) == 0
    assert "holds every angle already" in capsys.readouterr().out
    options = {
        "probe": "series.h5",
        "refine_probe": False,
        "iterations": 0,
        "delta_beta": 30,
        "picture": False,
        "threads": 1,
    }
    with bh_solvers.reconstruct_series([*made.glob("*.nx")], output="again.h5", **options) as again:
        probes = read("series.h5", "probe")
        assert np.linalg.norm(again.probe - probes) < 0.02 * np.linalg.norm(probes)


def test_the_samples_ratio_is_found(made):
    opened = open_planes(read_holograms([*made.glob("*.nx")]), Request(), strict=True)
    assert opened.beamline.delta_beta == pytest.approx(volumes.DELTA_BETA, rel=0.5)


def test_fringes_of_twice_the_frame_are_fitted_from_a_probe_of_the_first_plane(tmp_path):
    made = simulate_holograms(64, planes=3, angles=12, fresnel=128.0)
    for j, plane in enumerate(made):
        save_nxtomo(plane, made.series.angles, tmp_path / f"{j}.nx")
    opened = open_planes(read_holograms([*tmp_path.glob("*.nx")]), Request.of(delta_beta=25), strict=True)
    assert opened.beamline.fresnels[0] == pytest.approx(128)
    errors = (made.windows.swapaxes(0, 1) - opened.series.windows).mean(0)
    assert np.ptp(errors, axis=0).max() < 1.5
    settings = Settings(refine_probe=False, iterations=100, threads=1)
    fit = Views(opened.beamline, [opened.typical], settings, opened.beamline.first_probes(made.series.probe))
    assert [*fit][-1].misfit < 5 * 0.25 / 1e4  # Photon noise leaves ¼ over the counts.


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("joint", ["--fly-scan"], "--fly-scan needs several frames of each view"),
        ("series", ["--probe-per-angle"], "--probe-per-angle does not apply"),
        ("series", ["--method", "adam"], "--method adam does not apply"),
        ("joint", ["--focus-distance", "3mm"], "--focus-distance differs between planes"),
        ("joint", ["--memory", "301MB", *RATIO], "--memory"),
        ("joint", ["--position-axes", "x,-y"], "as with --position-axes y,x"),
    ],
)
def test_what_does_not_apply_or_contradicts_the_frames_is_refused(made, capsys, name, options, message):
    assert run(command(made, name, *options)) != 0
    assert message in capsys.readouterr().err


def test_a_plane_is_never_an_output(made):
    before = (made / "plane_2.nx").read_bytes()
    assert run(command(made, "joint", "--overwrite", output=made / "plane_2.nx")) != 0
    assert (made / "plane_2.nx").read_bytes() == before


def test_one_simulated_plane_is_inspected_refused_by_series_and_doubted_by_joint(tmp_path, capsys):
    assert run(["simulate", "-o", ".", "--planes", "1", "--angles", "12", "--size", "24"]) == 0
    assert run(["inspect", "plane_1.nx", "-o", "planes.png"]) == 0
    assert "12 of 24 × 24 at each plane" in capsys.readouterr().out and (tmp_path / "planes.png").exists()
    assert run(command(tmp_path, "series")) != 0
    assert "joint --fix-delta-beta" in capsys.readouterr().err
    with pytest.warns(bh_solvers.ResultWarning) as warned:
        bh_solvers.reconstruct_joint(
            "plane_1.nx", output="v.h5", iterations=1, picture=False, threads=1
        ).close()
    assert any("one plane" in str(each.message) for each in warned)


def test_a_single_planes_rough_projections_give_its_axis_no_pitch(tmp_path):
    volumes.write(tmp_path, 96, 60, planes=1)
    assert run(command(tmp_path, "joint", "--fix-delta-beta", 30, "--iterations", 0)) == 0
    assert read("out.h5", "alignment/tilt_deg")[1] == 0
