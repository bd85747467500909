from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers import InputError, ResultWarning, Scan, iterate, load, reconstruct
from bh_solvers.acquisition.deflection import orientations
from bh_solvers.acquisition.geometry_check import axes_and_turn, axes_matrix
from bh_solvers.cli.main import run
from bh_solvers.fit.far_geometry import check_far_geometry
from bh_solvers.simulation.scans import simulate
from tests.fit.far_scans import far_scan
from tests.reference import far_gallery
from tests.reference.gallery import texture


def turned(degrees, mirror=False):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]]) * [1, -1 if mirror else 1]


def off_identity(matrix):
    """Up to the twin."""
    return min(np.abs(matrix - sign * np.eye(2)).max() for sign in (1, -1))


@given(st.floats(-180, 180), st.booleans())
def test_the_deflection_tells_any_turn_and_mirror(degrees, mirror):
    scan, wrong = far_scan()[0], turned(degrees, mirror)
    best = min(orientations(replace(scan, positions=scan.positions @ wrong.T)), key=lambda each: each.curl)
    axes, turn = axes_and_turn(best.matrix)
    assert abs(turn) <= 45 and off_identity(turned(turn) @ axes_matrix(axes) @ wrong) < 0.03


@pytest.mark.parametrize("case", ["zone-plate", "astigmatic", "grating", "raster", "turned", "dim", "weak"])
def test_a_sound_scan_raises_no_alarm(case):
    assert not check_far_geometry(far_scan(case)[0]).disagrees


def test_a_probe_that_varies_looks_turned_but_the_trial_clears_it():
    scan = simulate(32, seed=1, frames=64, far_field=True, probe_variation=0.1)[0]
    own, *others = orientations(scan)
    assert min(each.curl for each in others) < own.curl / 3 and not check_far_geometry(scan).disagrees


def test_an_absorbing_sample_between_two_foci_looks_mirrored_but_the_trial_clears_it():
    def absorbing(*arguments):
        return np.abs(texture(*arguments)) ** 40 + 0j

    made = far_gallery.make(48, 1, absorbing, count=100, optics={"widths": (0.3, -0.3)})
    scan = Scan(made["frames"], made["positions"], far_field=True)
    own, _, mirrored = orientations(scan)
    assert mirrored.curl < own.curl / 5 and not check_far_geometry(scan).disagrees


def test_a_line_of_frames_or_noise_alone_tells_nothing():
    scan = far_scan()[0]
    line = replace(scan, positions=np.outer(np.arange(100.0), [1, 2]))
    noise = replace(scan, frames=np.random.default_rng(0).poisson(scan.frames[0], scan.frames.shape))
    assert not any(check_far_geometry(each).conclusive for each in (line, noise))


def test_swapped_axes_stop_a_command_show_in_inspect_and_warn_in_python(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scan, made = far_scan("swapped-axes")
    far_gallery.write("scan.cxi", made)
    assert run(["reconstruct", "scan.cxi", "--far-field", "-o", "out.h5"]) == 2
    assert "Add --position-axes x,y, or" in capsys.readouterr().err
    assert run(["inspect", "scan.cxi", "--far-field"]) == 0
    assert "they disagree" in capsys.readouterr().out
    with pytest.warns(ResultWarning, match="axes x,y"):
        iterate(scan, threads=1)


@pytest.mark.parametrize("given", [{}, {"position_axes": "-y,x", "position_turn": "10deg"}])
def test_auto_geometry_undoes_a_turn_whatever_was_given(tmp_path, given):
    made = far_scan("turned-far")[1]
    far_gallery.write(tmp_path / "scan.cxi", made)
    scan = load(tmp_path / "scan.cxi", far_field=True, auto_geometry=True, **given)
    found, true = (each - each.mean(0) for each in (scan.positions, made["true_positions"]))
    assert off_identity(np.linalg.lstsq(found, true, rcond=None)[0]) < 0.03
    assert "--position-turn" in scan.notes[-1]


@pytest.mark.parametrize("turn", ["left", "nan", "1e999", 400, True, "1,5", "0.4rad"])
def test_a_turn_must_be_degrees(turn):
    with pytest.raises(InputError, match="--position-turn must be degrees"):
        load("unread.cxi", position_turn=turn)


def test_the_twin_is_warned_of():
    scan = far_scan()[0]
    with pytest.warns(ResultWarning, match="twin"):
        reconstruct(replace(scan, positions=-scan.positions), threads=1)
