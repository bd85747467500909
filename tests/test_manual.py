"""Every command and Python example that the README and the manual show runs, on small simulated files.

Each block of commands starts in an empty folder. A launcher such as mpiexec is left out.
"""

import re
import shutil
import subprocess
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import bh_solvers
from bh_solvers.cli.main import COMMANDS, run
from tests import cupy_standin
from tests.manual_inputs import ANGLES, MAKERS, SIZE, made

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page.read_text("utf-8") for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")

SMALLER = {"{0..1799..225}": "{0..7..2}", "NR % 225": "NR % 2"}
BRIEF = {"--iterations": 8, "--probe-iterations": 15, "--threads": 1}
"""Added to each command that has the option and does not give it."""
WITHOUT_PYTHON = {
    "tike.md": "tests/adapters/tike runs its examples, in the environment of that host",
    "pty-chi.md": "tests/adapters/ptychi does the same",
    "development.md": "it repacks a measured file",
}


def shell_blocks(text):
    """Fenced or indented, as lists of whole commands."""
    fenced = r"^```(\w*)\n(.*?)^```"
    blocks = [body for kind, body in re.findall(fenced, text, re.M | re.S) if kind in ("", "sh", "bash")]
    blocks += re.findall(r"(?<=\n\n)(?: {4}.*\n+)+", re.sub(fenced, "fenced", text, flags=re.M | re.S))
    lines = [re.split(r"\n|&&", block.replace("\\\n", " ")) for block in blocks]
    wanted = [
        [line.strip() for line in block if re.match(r"\s*awk |[^#]*bh-ptycho ", line)] for block in lines
    ]
    return [block for block in wanted if block]


BLOCKS = {f"{name}-{i}": block for name, text in PAGES.items() for i, block in enumerate(shell_blocks(text))}
PYTHON = {name: re.findall(r"^```python\n(.*?)^```", text, re.M | re.S) for name, text in PAGES.items()}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("inputs")


@pytest.fixture
def provide(store, tmp_path, monkeypatch):
    """provide(words, command) puts the inputs that these words name into the current folder."""
    monkeypatch.chdir(tmp_path)

    def provide(words, command=""):
        for word in words:
            top = re.split("/|::", word.strip("'\""))[0]
            for name in {top, f"{command} {top}"} & MAKERS.keys():
                for source in [] if Path(top).exists() else [made(name, store)]:
                    (shutil.copytree if source.is_dir() else shutil.copy)(source, top)

    return provide


def in_shell(line):
    return subprocess.run(["bash", "-euc", line], check=True, capture_output=True, text=True).stdout


def small(words):
    options = {
        flag for each in import_module(f"bh_solvers.cli.{words[0]}").command.params for flag in each.opts
    }
    more = {flag: value for flag, value in BRIEF.items() if flag in options and flag not in words}
    if words[0] == "simulate":  # Of an option that is given twice, the last counts.
        more = {"--size": SIZE} | {
            flag: x for flag, x in (("--angles", ANGLES), ("--planes", 2)) if flag in words
        }
    if "--watch" in words:
        more["--watch-timeout"] = "5s"
    return [*words, *(str(word) for pair in more.items() for word in pair)]


def test_no_command_is_overlooked():
    shown = [
        line
        for text in PAGES.values()
        for line in text.splitlines()
        if re.match(r"[^`#|]*bh-ptycho \w", line)
    ]
    found = [line for block in BLOCKS.values() for line in block if "bh-ptycho " in line]
    assert len(found) == len(shown)
    assert {line.split("bh-ptycho ")[1].split()[0] for line in found} >= set(COMMANDS) - {"demo"}


@pytest.mark.parametrize("name", BLOCKS)
def test_the_commands_run(name, provide, capsys):
    for line in BLOCKS[name]:
        for large, less in SMALLER.items():
            line = line.replace(large, less)
        typed = line.rpartition("bh-ptycho ")[2]
        provide(re.sub(r"-o \S+", "", typed).split(), typed.split()[0])
        if typed == line:
            in_shell(line)
            continue
        words = in_shell(rf"printf '%s\0' {typed}").split("\0")[:-1]  # The shell expands the patterns.
        if "cuda" in words and not shutil.which("g++"):
            pytest.skip("the stand-in for CuPy needs g++")
        with cupy_standin.installed() if "cuda" in words else nullcontext():
            assert run(small(words)) == 0, f"{line}\n{capsys.readouterr().err}"
        assert "-o" not in words or Path(words[words.index("-o") + 1]).exists()


@pytest.mark.parametrize("name", [name for name in PYTHON if PYTHON[name] and name not in WITHOUT_PYTHON])
def test_the_python_examples_run(name, provide, store):
    if "ewokscore" in PAGES[name]:
        pytest.importorskip("ewokscore", reason="needs the ewoks extra")
        provide(["scans"])
    scan = bh_solvers.load(made("scan.cxi", store))
    presumed = {"bh_solvers": bh_solvers, "numpy": np, "frames": scan.frames[:], "positions": scan.positions}
    presumed |= {"result": bh_solvers.load_result(made("result.h5", store))}
    if name == "own-problem.md":
        example = import_module("examples.logistic_regression")
        presumed |= {"problem": example.Logistic(example.features, example.labels), "start": np.zeros(10)}
    for block in PYTHON[name]:
        provide(re.findall(r'"([^"]+)"', block))
        exec(block, presumed)
