from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.acquisition.geometry_check import axes_matrix, check_geometry
from bh_solvers.acquisition.scan import part_of
from bh_solvers.io.loading import load
from bh_solvers.simulation.scans import simulate
from tests.fit.reference_scans import misleading_scans, p25, pillar, stage_errors, star

AXES = ["y,x", "-y,x", "y,-x", "-y,-x", "x,y", "-x,y", "x,-y", "-x,-y"]
SCAN = simulate((80, 96), position_error=0.5)[0]


def with_positions(scan, positions):
    return replace(scan, positions=positions)


@given(st.sampled_from(AXES), st.sampled_from([1 / 1000, 0.7, 1, 1.5, 308]))
def test_axes_and_scale_are_found(axes, scale):
    found = check_geometry(with_positions(SCAN, SCAN.positions @ axes_matrix(axes) / scale))
    assert (found.axes, found.wrong_scale) == (axes, scale != 1)
    assert found.disagrees == (axes != "y,x" or scale != 1)
    assert found.scale == pytest.approx(scale, rel=0.04)
    assert np.std(found.corrected - found.measured) < 0.6


@pytest.mark.parametrize("given", AXES)
def test_the_named_option_puts_a_file_right(reference, given):
    path = reference("measured").FILE
    found = check_geometry(load(path, focus_distance="3.65mm", position_axes=given))
    assert found.disagrees == (given != "y,x")
    assert found.position_axes(given) == "y,x"


@pytest.mark.parametrize(
    ("options", "frames"),
    [
        ({}, np.s_[:]),
        ({}, np.s_[100:]),
        ({}, np.s_[::5]),
        ({"bin": 2}, np.s_[:]),
        ({"crop": "56"}, np.s_[:60]),
    ],
)
def test_p25_gives_its_focus_distance(reference, options, frames):
    scan = part_of(
        load(reference("measured").FILE, focus_distance="3.65mm", **options), np.arange(200)[frames]
    )
    found = check_geometry(with_positions(scan, scan.positions / 307.85))
    assert found.focus_distance_m(1, 1.12) == pytest.approx(3.65e-3, rel=0.03)


def test_negated_axes_may_be_a_sample_upstream():
    # 2 mm before the focus and 1 m from the detector magnifies by −499, but +501 was assumed.
    found = check_geometry(with_positions(SCAN, SCAN.positions * 501 / -499))
    assert found.may_be_across_focus
    assert found.focus_distance_m(501, 1, across=True) == pytest.approx(-2e-3, rel=0.04)
    assert check_geometry(with_positions(SCAN, SCAN.positions * 501)).focus_distance_m(501, 1) is None


def test_a_turned_stage_is_reported_but_is_no_error_of_scale():
    cos, sin = np.cos(np.radians(25)), np.sin(np.radians(25))
    found = check_geometry(with_positions(SCAN, SCAN.positions @ np.array([[cos, -sin], [sin, cos]])))
    assert found.turn_degrees == pytest.approx(25, abs=2)
    assert not found.disagrees


def test_right_geometry_raises_no_alarm(reference):
    whole = star(reference, 256, 0)
    scans = [whole, *(part_of(whole, np.arange(n)) for n in (2, 4, 6))]
    scans += [p25(reference), *pillar(reference, 4, 100), *pillar(reference, 16, 100)]
    for seed, scan in enumerate(scans):
        for limit in (0, 1, 8):
            off = with_positions(scan, scan.positions + stage_errors(scan, limit, seed))
            assert not check_geometry(off).disagrees


def test_frames_that_do_not_tell_are_inconclusive():
    for scan in [*misleading_scans().values(), simulate(32, frames=9, far_field=True)[0]]:
        found = check_geometry(scan)
        assert not found.conclusive
        assert not found.disagrees
