from dataclasses import fields, replace

import click
import pytest

from bh_solvers.cli.main import run
from bh_solvers.cli.scan_options import scan_options
from bh_solvers.io.loading import load
from bh_solvers.io.options import Options
from tests.io import scan_forms as forms


def parsed(*arguments):
    return click.command()(scan_options(lambda **values: values)).main(list(arguments), standalone_mode=False)


def test_the_options_are_loads_keywords_and_default_to_the_file():
    assert parsed() == dict.fromkeys(field.name for field in fields(Options))


def test_values_may_start_with_a_minus(tmp_path):
    m = forms.small()
    path, _ = forms.cxi(tmp_path, replace(m, y=-m.y))
    forms.assert_same_scan(load(path, **parsed("--position-axes", "-y,x", "--focus-distance", "3650 µm")), m)
    assert load(path, **parsed("--focus-distance", "-4mm")).distance_m < 0


@pytest.mark.parametrize(("length", "cause"), [(0, "is empty"), (4000, "is truncated")])
def test_a_broken_input_gives_one_line_and_status_2(tmp_path, capsys, length, cause):
    path, _ = forms.cxi(tmp_path, forms.small())
    path.write_bytes(path.read_bytes()[:length])
    assert run(["inspect", str(path)]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
