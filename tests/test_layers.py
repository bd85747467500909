"""Imports run one way, and the adapters use public names only."""

import ast
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import bh_solvers
from bh_solvers.model.effects import stage_modules
from bh_solvers.settings import EFFECTS, flag

LAYERS = [
    {"__main__"},
    {"api"},
    {"cli", "hosting"},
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
    {"quantities", "significance", "text_files"},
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


def settings_of(module):
    """Those that its code reads, or its records turn on."""
    text = "".join(path.read_text("utf-8") for path in files_of(module))
    named = {
        *re.findall(r"settings\.(\w+)", text),
        *(name for each in module.EFFECTS for name in each.options),
    }
    return named & set(EFFECTS)


def files_of(module):
    path = Path(module.__file__)
    return set(path.parent.glob("*.py")) if path.stem == "__init__" else {path}


WITH_RECORDS = [module for module in stage_modules() if hasattr(module, "EFFECTS")]


def test_every_setting_of_the_model_has_a_record():
    assert set().union(*map(settings_of, WITH_RECORDS)) == set(EFFECTS) - {"smoothing"}  # That is a penalty.


@pytest.mark.parametrize("module", WITH_RECORDS, ids=lambda module: module.__name__.rpartition(".")[2])
def test_an_effects_settings_are_named_in_its_own_file_alone(module):
    """As a keyword or as a flag. A single word, such as "slices", counts where it is used as a setting."""
    names = settings_of(module)
    ways = [name if "_" in name else rf"(settings\.|options\W+(get\W+)?){name}" for name in names]
    pattern = re.compile(rf"({'|'.join([*ways, *map(flag, names)])})\b")
    texts = {path: re.sub(r"from \S+ import", "", path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
    files = {path for path, text in texts.items() if pattern.search(text)}
    others = {path.relative_to(PACKAGE).as_posix() for path in files - files_of(module)}
    assert {name for name in others if "simulat" not in name} <= {"settings.py"} and files


def test_the_public_names_need_no_host_card_or_mpi():
    code = "import sys; from bh_solvers import *; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "numpy" in loaded and not loaded & {"cupy", "mpi4py", "tike", "ptychi", "torch"}
