import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import click
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.cli.run_options import checkpoint_option, run_options
from bh_solvers.cli.scan_options import scan_options
from bh_solvers.errors import InputError
from bh_solvers.settings import Settings
from bh_solvers.workflows.request import Request

TOML = """iterations = 7
probe_modes = 2
fit-flux = true
memory = "2GB"
focus-distance = "3.65mm"
positions = "positions.txt"
flat = "::/flat"
"""


@click.command()
@scan_options
@run_options
@checkpoint_option
def command(**options):
    request = Request.of(**options)
    return options | {"settings": request.settings()[0], "inputs": request.inputs()}


def parsed(*arguments):
    return command.main(list(map(str, arguments)), "reconstruct", standalone_mode=False)


def test_every_setting_is_a_flag_with_the_same_default():
    flags = {flag for option in command.params for flag in option.opts}
    assert {"--" + field.name.replace("_", "-") for field in fields(Settings)} <= flags
    assert parsed()["settings"] == Settings()


def test_flags_win_over_the_file_whose_paths_are_its_own(tmp_path):
    (tmp_path / "run.toml").write_text(TOML, encoding="utf-8-sig")
    options = parsed("--no-fit-flux", "--settings", tmp_path / "run.toml", "--iterations", 9)
    assert options["settings"] == Settings(iterations=9, probe_modes=2, memory=2 * 10**9)
    assert (options["focus_distance"], options["flat"]) == ("3.65mm", "::/flat")
    assert Path(options["positions"]) == tmp_path / "positions.txt"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("iteration = 3", "Did you mean iterations"),
        ("iterations = 1.5", "iterations: '1.5' is not"),
        ("iterations = true", "must be a number"),
        ('paper = "no"', "true or false"),
        ("memory = 2", "needs a unit"),
        ("energy = 12keV", "not a TOML file"),
        ("fit_flux = true\nfit-flux = false", "twice"),
        ("[solver]\niterations = 3", "no setting 'solver'"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path, text, cause):
    (tmp_path / "run.toml").write_text(text)
    with pytest.raises(InputError, match=f"run.toml.*{cause}"):
        parsed("--settings", tmp_path / "run.toml")


@given(at=st.integers(0, len(TOML)), cut=st.integers(0, 9), insert=st.binary(max_size=3))
def test_a_mutated_file_gives_settings_or_a_message(tmp_path, at, cut, insert):
    (tmp_path / "run.toml").write_bytes(TOML[:at].encode() + insert + TOML[at + cut :].encode())
    try:
        assert isinstance(parsed("--settings", tmp_path / "run.toml")["settings"], Settings)
    except InputError as error:
        assert "run.toml" in str(error)


def test_every_file_that_an_option_names_is_an_input(tmp_path):
    names = [tmp_path / name for name in ("run.toml", "positions.txt", "probe.npy", "dark.h5")]
    for name in names:
        name.write_text(TOML)
    options = parsed("--settings", names[0], "--probe", names[2], "--dark", f"{names[3]}::/data")
    assert set(options["inputs"]) == set(names[1:])


def test_a_time_needs_its_unit():
    assert parsed("--checkpoint-every", "1.5 min")["checkpoint_every"] == 90
    with pytest.raises(InputError, match="with a unit"):
        parsed("--checkpoint-every", "10")


def test_help_imports_nothing_heavy():
    script = """
import sys
from bh_solvers.cli.main import COMMANDS, run
for command in ([], *([name] for name in COMMANDS)):
    run([*command, "--help"])
sys.exit(" ".join({"numpy", "rich", "matplotlib", "h5py", "mpi4py"} & set(sys.modules)) or 0)"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--focus-distance" in done.stdout
