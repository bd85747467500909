"""The examples that need no host, no ranks and no rotation series, run as a user runs them."""

import re
from pathlib import Path

import numpy as np
import pytest

from bh_solvers import load_result
from tests.ranks import run_ranks

EXAMPLES = Path(__file__).parents[1] / "examples"


def printed(name, *arguments):
    done = run_ranks(None, EXAMPLES / name, *arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_arrays_become_a_result_with_the_true_phase_step_and_positions(tmp_path):
    output = printed("from_arrays.py", tmp_path / "result.h5")
    assert float(re.search(r"position error: (\S+)", output)[1]) < 0.05
    phase = np.angle(load_result(tmp_path / "result.h5").object)
    middle = phase[tuple(slice(n // 2 - 35, n // 2 + 35) for n in phase.shape)]
    assert abs(np.percentile(middle, 8) - np.median(middle) + 0.5) < 0.05


def test_the_second_order_methods_find_the_weights_of_a_logistic_model():
    errors = {m: float(e) for m, e in re.findall(r"(bh-..): .* (\S+)", printed("logistic_regression.py"))}
    assert errors["bh-cg"] < 0.06 and errors["bh-qn"] < 0.06 and errors["bh-gd"] > 3 * errors["bh-cg"]


def test_an_own_stage_explains_what_the_plain_model_cannot():
    without, with_it = map(
        float, re.search(r"(\S+) without the stage, (\S+) with", printed("own_stage.py")).groups()
    )
    assert with_it < without / 20 and len((EXAMPLES / "own_stage.py").read_text().splitlines()) < 60


def test_the_notebook_shows_bars_summaries_pictures_and_the_true_volume(monkeypatch, tmp_path):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(EXAMPLES.parent))
    notebook = nbclient.execute(nbformat.read(EXAMPLES / "file_to_volume.ipynb", 4), timeout=400)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output.get("data", {}) for output in outputs]
    assert sum("<progress value=" in data.get("text/html", "") for data in shown) == 3
    assert sum("image/png" in data for data in shown) == 2
    texts = " ".join(data.get("text/plain", "") for data in shown)
    assert all(part in texts for part in ("<Scan: 16", "converged", "24 of 24 angles", "48 × 48 × 48 voxels"))
    assert float(outputs[-1].text.split()[-1]) == pytest.approx(1, abs=0.08)
