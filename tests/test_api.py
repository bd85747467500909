"""Whatever the commands do, Python does."""

import signal
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import bh_solvers
from bh_solvers import InputError, ResultWarning
from bh_solvers.cli.main import run
from bh_solvers.fit.run import Run
from bh_solvers.io.outputs.cxi_writer import save_cxi
from bh_solvers.operators import FourierShifter, FresnelPropagator
from bh_solvers.simulation.scans import simulate
from tests.ranks import run_ranks

SCAN, TRUTH = simulate(64, position_error=0.3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_scan_describes_itself_in_a_few_lines():
    assert "16 frames of 64 × 64" in repr(SCAN) and "25 nm" in repr(SCAN) and len(repr(SCAN)) < 300


def test_the_phase_is_level_and_blank_where_unlit(capsys):
    result = bh_solvers.reconstruct(SCAN, iterations=30, memory="2GB", progress=True)
    assert "iteration 30/30" in capsys.readouterr().out and result.settings.memory == 2 * 10**9
    lit = np.isfinite(result.phase)
    assert result.phase.shape == result.object.shape and not lit[0].any() and lit[len(lit) // 2].sum() > 50
    assert abs(result.phase[lit].mean()) < 1e-3 and 0.6 < np.ptp(result.phase[lit]) < 1.5
    assert all(isinstance(bh_solvers.plot(item), Figure) for item in (SCAN, result))
    with pytest.raises(InputError, match="picture of a scan"):
        bh_solvers.plot(result.object)


def test_a_wrong_geometry_is_a_warning_that_load_can_cure():
    swapped = replace(simulate(128)[0], positions=simulate(128)[0].positions[:, ::-1])
    with pytest.warns(ResultWarning, match="axes x,y"):
        result = bh_solvers.reconstruct(swapped, iterations=1)
    bh_solvers.save_result(result, "a.h5")
    assert any("axes x,y" in text for text in bh_solvers.load_result("a.h5").warnings)
    save_cxi(swapped, "a.cxi")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the geometry")
        bh_solvers.iterate(bh_solvers.load("a.cxi", auto_geometry=True))
        bh_solvers.iterate(swapped, check_geometry=False)


def test_a_run_with_an_output_is_saved_on_ctrl_c_and_resumes(monkeypatch):
    def interrupted(self, iterate=Run.__iter__):
        for progress in iterate(self):
            if progress.iteration == 3:
                signal.raise_signal(signal.SIGINT)
            yield progress

    options = {"iterations": 6, "output": "a.h5", "picture": False, "checkpoint_every": "1h"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Run, "__iter__", interrupted)
        bh_solvers.reconstruct(SCAN, **options)
    assert len(bh_solvers.load_result("a.h5").misfit) == 4
    resumed = bh_solvers.reconstruct(SCAN, resume=True, **options)
    np.testing.assert_array_equal(resumed.object, bh_solvers.reconstruct(SCAN, iterations=6).object)


class Unpadded:
    """It knows one shape, and does not name it."""

    def __init__(self, slip=1):
        f = np.fft.fftfreq(64)
        self.transfer, self.slip = np.exp(-1j * np.pi * SCAN.fresnel * (f[:, None] ** 2 + f**2)), slip

    def forward(self, waves, out):
        out[...] = np.fft.ifft2(np.fft.fft2(waves) * self.transfer)

    def adjoint(self, waves, out):
        out[...] = np.fft.ifft2(np.fft.fft2(waves) * self.transfer.conj()) * self.slip


def test_own_operators_are_used_and_checked():
    ours = bh_solvers.reconstruct(SCAN, iterations=4, shift="fourier")
    propagator = FresnelPropagator(ours.probe.shape[1:], (64, 64), SCAN.fresnel)
    own = bh_solvers.reconstruct(SCAN, iterations=4, propagator=propagator, shifter=FourierShifter())
    np.testing.assert_array_equal(own.object, ours.object)
    unpadded = bh_solvers.reconstruct(SCAN, iterations=10, propagator=Unpadded())
    assert unpadded.probe.shape == (1, 64, 64) and unpadded.misfit[-1] < unpadded.misfit[0] / 5
    with pytest.raises(InputError, match="fail their checks"):
        bh_solvers.reconstruct(SCAN, propagator=Unpadded(slip=1j))


def test_the_resolution_is_the_commands():
    found = bh_solvers.resolution(SCAN, iterations=20)
    assert 1 <= found.half_period < 3 and found.half_period_m == pytest.approx(found.half_period * 25e-9)
    assert isinstance(bh_solvers.plot(found), Figure)


@pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")
def test_series_and_volumes_from_scans_are_the_commands():
    paths = bh_solvers.simulate("s", angles=8, size=32, frames=4)
    scans, angles = [bh_solvers.load(path) for path in paths], np.loadtxt("s/angles.txt")
    quick = {"picture": False, "threads": 1, "iterations": 4}
    line = [
        *map(str, paths),
        "--angles",
        "s/angles.txt",
        "--no-picture",
        "--threads",
        "1",
        "--iterations",
        "4",
    ]
    series = bh_solvers.reconstruct_series(scans, angles, output="a.h5", probe_iterations=9, **quick)
    assert run(["series", *line, "--probe-iterations", "9", "-o", "b.h5"]) == 0
    np.testing.assert_array_equal(series.result(5).object, bh_solvers.load_series("b.h5").object(5))

    volume = bh_solvers.reconstruct_volume(series, output="va.h5", angles=angles, memory="1GB", picture=False)
    assert run(["tomo", "b.h5", "-o", "vb.h5", "--no-picture"]) == 0
    np.testing.assert_allclose(volume.delta[3:9], bh_solvers.load_volume("vb.h5").delta[3:9], atol=1e-10)

    joint = bh_solvers.reconstruct_joint(scans, angles, output="ja.h5", start=series, **quick)
    assert run(["joint", *line, "--start", "b.h5", "-o", "jb.h5"]) == 0
    np.testing.assert_allclose(joint.beta[:], bh_solvers.load_volume("jb.h5").beta[:], atol=1e-10)
    assert all(isinstance(bh_solvers.plot(item), Figure) for item in (series, volume))
    assert not list(Path().glob("*.png"))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: bh_solvers.reconstruct(SCAN, energy="9keV"), "load"),
        (lambda: bh_solvers.reconstruct(SCAN, resume=True), "needs the output"),
        (lambda: bh_solvers.reconstruct(SCAN, comm=3), "mpi4py communicator"),
        (lambda: bh_solvers.reconstruct(SCAN, stages=[3]), "must be a Stage"),
        (lambda: bh_solvers.iterate(SCAN, output="a.h5"), "writes no file"),
        (lambda: bh_solvers.reconstruct_series([SCAN] * 3, [0, 1], "a.h5"), "2 angles for 3"),
        (lambda: bh_solvers.reconstruct_series([SCAN] * 3, [0, 1, 2]), "output must be a path"),
        (lambda: bh_solvers.reconstruct_volume("a.h5", "b.h5", engine="other"), "--engine"),
        (lambda: bh_solvers.load_volume("absent.h5"), "absent.h5"),
        (lambda: bh_solvers.simulate("a.cxi", sice=3), "sice"),
    ],
)
def test_a_mistake_is_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


RANKS = """
import numpy as np
from mpi4py import MPI
import bh_solvers
from bh_solvers.simulation.scans import simulate

scan, world = simulate(48)[0], MPI.COMM_WORLD
pair = world.Split(world.rank // 2)
found, alone = (bh_solvers.reconstruct(scan, iterations=3, threads=1, comm=comm) for comm in (pair, None))
assert np.allclose(found.object, alone.object, atol=1e-3)
assert (pair.size == 1) == (found.object == alone.object).all()
try:
    bh_solvers.reconstruct(scan, comm=world, probe="absent.npy" if world.rank == 1 else None)
except bh_solvers.InputError as error:
    print("told of", "absent.npy" in str(error))
"""


def test_a_callers_communicator_shares_the_work_and_any_error():
    done = run_ranks(3, "-c", RANKS)
    assert done.returncode == 0 and done.stdout.count("True") == 3, done.stderr
