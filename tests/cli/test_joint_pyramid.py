"""The start from binned frames, on frames so small that every threshold and every count must be lowered."""

import shutil
import signal
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from bh_solvers.cli.main import run
from bh_solvers.io.outputs.cxi_writer import save_cxi
from bh_solvers.simulation.rotation import simulate_series
from bh_solvers.tomo.joint.run import JointRun
from bh_solvers.workflows.joint.pyramid import NOT_TRUSTED
from tests.cli.test_joint import command, difference, read
from tests.ranks import run_ranks
from tests.tomo.phantom import compare

SERIES = simulate_series(49, angles=16, frames=5, photons=300)
LOWERED = {
    "bh_solvers.tomo.joint.pyramid._WORTH_BINNING": 48,
    "bh_solvers.tomo.joint.pyramid._LEAST_FRESNEL": 16,
    "bh_solvers.workflows.joint.pyramid._MOST_ITERATIONS": 8,
    "bh_solvers.workflows.joint.pyramid._PROBE_ITERATIONS": 5,
    "bh_solvers.workflows.series.run.SeriesRequest.probe_angles": 4,
    "bh_solvers.series.shared_probe._MOST_IN_PLANE": 10,
    "bh_solvers.workflows.joint.start._ITERATIONS": 5,
}
TRUSTING = {"bh_solvers.workflows.joint.pyramid._is_sound": lambda start, scans: True}
ON_RANKS = f"""
from unittest.mock import patch
from bh_solvers.cli.main import main
for name, value in {LOWERED}.items():
    patch(name, value).start()
main()
"""


def joint(scans, *options, lowered=LOWERED | TRUSTING, **output):
    patches = [patch(name, value) for name, value in lowered.items()]
    try:
        for each in patches:
            each.start()
        return run(command(scans, "--iterations", 6, "--rows", 49, "--size", 49, *options, **output))
    finally:
        patch.stopall()


def written(folder, indices, degrees):
    for place, index in enumerate(indices):
        save_cxi(SERIES.scan(index), folder / f"scan_{place}.cxi")
    np.savetxt(folder / "angles.txt", degrees)
    return folder


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = written(tmp_path_factory.mktemp("pyramid"), range(16), SERIES.angles)
    assert joint(folder, output=folder / "whole.h5") == 0
    return folder


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_volume_is_found_and_the_notes_say_how(scans):
    """Frames of 24 pixels leave its level too low for six iterations to mend."""
    error, scale, shift = compare(read(scans / "whole.h5"), SERIES.delta(), (9, 8, 8))
    assert 0.5 < scale < 1.1 and np.sqrt(error**2 - (1 - scale) ** 2) < 0.2 and abs(shift).max() < 1.5
    assert b"Started from 8 iterations on frames binned to 24 " in read(scans / "whole.h5", "notes")[0]
    assert not list(scans.glob("*binned*"))


def test_a_signal_saves_the_binned_fit_and_one_process_or_ranks_go_on(scans, monkeypatch, capsys):
    def step(self, plain=JointRun._step):
        if len(self.history) == 5:
            signal.raise_signal(signal.SIGTERM)
        plain(self)

    with monkeypatch.context() as stopping:
        stopping.setattr(JointRun, "_step", step)
        assert joint(scans) == 128 + signal.SIGTERM
    assert "after iteration 5 on binned frames" in capsys.readouterr().out and not Path("out.h5").exists()
    shutil.copy("out.h5.binned.checkpoint", "ranks.h5.binned.checkpoint")
    shutil.copytree("out.h5.binned.checkpoint.slabs", "ranks.h5.binned.checkpoint.slabs")

    assert joint(scans, "--resume", "--smoothing", 2) == 2
    assert joint(scans, "--resume") == 0
    assert difference("out.h5", scans / "whole.h5") == 0

    options = "--iterations", 6, "--rows", 49, "--size", 49, "--resume"
    done = run_ranks(2, "-c", ON_RANKS, *command(scans, *options, output="ranks.h5"))
    assert done.returncode == 0 and "Resuming after iteration 5" in done.stdout, done.stderr
    assert max(difference("ranks.h5", "out.h5", name) for name in ("delta", "probe", "positions")) < 1e-3


def test_a_binned_start_with_doubts_is_made_again_at_full_size(tmp_path):
    written(tmp_path, [0, 9, 3, 12, 6], np.arange(5) * 36)
    assert joint(tmp_path, "--iterations", 0, lowered=LOWERED) == 0
    assert joint(tmp_path, "--iterations", 0, "--no-coarse-to-fine", output="plain.h5") == 0
    assert difference("out.h5", "plain.h5") == 0
    assert list(read("out.h5", "notes")) == [NOT_TRUSTED.encode(), *read("plain.h5", "notes")]
    assert not list(Path().glob("*binned*"))
