from dataclasses import replace

import numpy as np
import pytest

from bh_solvers import load, load_result, reconstruct
from bh_solvers.io.outputs.cxi_writer import save_cxi
from bh_solvers.parallel.threads import usable_cores
from bh_solvers.simulation.scans import simulate
from tests.ranks import BH_PTYCHO, run_ranks

SCAN = simulate(64, frames=7, position_error=0.3)[0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def on_ranks(ranks, flags):
    command = f"reconstruct scan.cxi -o out.h5 --no-picture --threads 1 {flags}"
    done = run_ranks(ranks, *BH_PTYCHO, *command.split())
    assert done.returncode == 0 and done.stdout.count("Wrote") == 1, done.stderr
    return done.stdout


def assert_as_one_process(**settings):
    found, alone = load_result("out.h5"), reconstruct(load("scan.cxi"), threads=1, **settings)
    np.testing.assert_allclose(found.misfit, alone.misfit, rtol=1e-3)
    np.testing.assert_allclose(found.object, alone.object, atol=1e-3)
    np.testing.assert_allclose(found.positions, alone.positions, atol=1e-3)


def test_a_run_goes_on_with_any_number_of_ranks_as_one_process_would():
    save_cxi(SCAN, "scan.cxi")
    on_ranks(3, "--fit-flux --iterations 3")
    assert "Resuming after iteration 3" in on_ranks(2, "--fit-flux --iterations 6 --resume")
    assert "Resuming after iteration 6" in on_ranks(1, "--fit-flux --iterations 8 --resume")
    assert_as_one_process(fit_flux=True, iterations=8)


def test_a_rank_may_have_no_frame():
    save_cxi(replace(SCAN, frames=SCAN.frames[:2], positions=SCAN.positions[:2]), "scan.cxi")
    on_ranks(3, "--iterations 4")
    assert_as_one_process(iterations=4)


def test_a_rank_that_has_a_node_to_itself_takes_all_its_cores():
    save_cxi(SCAN, "scan.cxi")
    program = (
        "import os, socket; socket.gethostname = lambda: f'node-{os.getpid()}'\n"
        "from bh_solvers.cli.main import main; main()"
    )
    command = ["reconstruct", "scan.cxi", "-o", "out.h5", "--no-picture", "--iterations", "1"]
    done = run_ranks(2, "-c", program, *command)
    assert done.returncode == 0, done.stderr
    assert load_result("out.h5").settings.threads == usable_cores()
