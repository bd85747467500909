"""Imports run one way."""

import re
import subprocess
import sys
from pathlib import Path

import bh_solvers

LAYERS = [{"cli"}, {"io", "tomo"}, {"ptycho"}, {"operators", "optimize", "parallel"}, {"kernels"}]
PACKAGE = Path(bh_solvers.__file__).parent


def imported_by(folder):
    text = "".join(path.read_text("utf-8") for path in (PACKAGE / folder).rglob("*.py"))
    return set(re.findall(r"(?:from|import) bh_solvers\.(\w+)", text)) - {folder, "errors", "quantities"}


def test_a_folder_imports_only_from_the_layers_below_it():
    wrong = {
        folder: imported_by(folder).difference(*LAYERS[level + 1 :])
        for level, layer in enumerate(LAYERS)
        for folder in layer
    }
    assert not any(wrong.values()), wrong
    assert "ptycho" in imported_by("cli") and not imported_by("optimize")


def test_the_public_names_need_no_host_card_or_mpi():
    code = "import sys; from bh_solvers import *; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "numpy" in loaded and not loaded & {"cupy", "mpi4py", "tike", "ptychi", "torch"}
