"""Imports run one way, and the adapters use public names only."""

import ast
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import bh_solvers

LAYERS = [
    {"__main__"},
    {"api", "cli", "hosting"},
    {"workflows"},
    {"report"},
    {"io"},
    {"simulation"},
    {"fit"},
    {"model"},
    {"tomo"},
    {"analysis"},
    {"acquisition"},
    {"operators", "optimize", "parallel"},
    {"kernels"},
    {"provenance"},
    {"settings"},
    {"quantities", "text_files"},
    {"errors"},
]
PUBLIC = ("bh_solvers", "bh_solvers.hosting", "bh_solvers.operators", "bh_solvers.optimize")
PACKAGE = Path(bh_solvers.__file__).parent


def sources(part):
    return [*(PACKAGE / part).rglob("*.py"), *PACKAGE.glob(f"{part}.py")]


def imported_by(part):
    """Also through `import_module`, and through the package's own lazy names."""
    text = "".join(path.read_text("utf-8") for path in sources(part))
    found = set(re.findall(r"(?:from |import |import_module\(f?\")bh_solvers\.(\w+)", text))
    for names in re.findall(r"from bh_solvers import (.+)", text):
        found |= set(names.split(", ")) - {"__version__"}
    return found - {part}


def test_every_part_has_a_layer():
    parts = {path.stem for path in PACKAGE.iterdir() if sources(path.stem)} - {"__init__"}
    assert parts == set().union(*LAYERS)


def test_a_part_imports_only_from_the_layers_below_it():
    wrong = {
        part: imported_by(part).difference(*LAYERS[level + 1 :])
        for level, layer in enumerate(LAYERS)
        for part in layer
    }
    assert not any(wrong.values()), wrong
    assert "workflows" in imported_by("cli") and not imported_by("optimize")


def test_a_command_reaches_the_solver_only_through_a_workflow():
    assert imported_by("cli") <= {
        "workflows",
        "report",
        "parallel",
        "settings",
        "quantities",
        "text_files",
        "errors",
    }


def test_the_adapters_use_public_names_only():
    root, seen = Path(__file__).parents[1], 0
    for path in root.glob("adapters/*/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bh_solvers"):
                seen += 1
                assert node.module in PUBLIC, path
                assert {name.name for name in node.names} <= set(import_module(node.module).__all__), path
    assert seen > 10


def test_a_stages_unknown_is_named_in_its_own_file_alone():
    names = re.compile(r"fit_background|\.background\b(?!\()|background_amplitude|\"background\"|\bstray\"")
    files = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if names.search(path.read_text())
    }
    # The simulator has a background of its own, which shares no code with the model.
    files = {name for name in files if not re.match("kernels/|simulation/|.*simulate", name)}
    # The verdict has a cause of that name.
    files -= {"analysis/verdict.py", "analysis/residual.py", "fit/judging.py", "workflows/auto/search.py"}
    assert files == {"model/stages/background.py", "settings.py", "report/result_picture.py"}


def test_the_public_names_need_no_host_card_or_mpi():
    code = "import sys; from bh_solvers import *; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "numpy" in loaded and not loaded & {"cupy", "mpi4py", "tike", "ptychi", "torch"}
