"""Stated errors against true ones, on scans from the references."""

from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest

import bh_solvers
from bh_solvers import InputError, reconstruct
from bh_solvers.analysis.phase_error import WellLit
from bh_solvers.cli.main import run
from bh_solvers.simulation.scans import simulate
from tests.fit.test_detection import NONE, error_of, made, scan_of
from tests.reference import beamline, far_gallery, gallery

pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")


@pytest.mark.parametrize(("case", "options"), [("ideal", {}), ("usual", {}), ("only-drift", NONE)])
def test_the_stated_error_is_within_a_factor_of_three(case, options):
    result = reconstruct(scan_of(made(case)), threads=1, **options)
    assert 1 / 3 < result.phase_error_rad / error_of(result, made(case)) < 3
    assert result.verdict.error.slow > result.verdict.error.detail or not options  # A drift bends the phase.


def test_it_is_so_in_the_far_field_and_for_a_baseline(tmp_path):
    truth = far_gallery.make(seed=4, count=100, photons=1e4)
    far_gallery.write(tmp_path / "scan.cxi", truth)
    for options in ({}, {"method": "lsqml", "iterations": 40}):
        result = reconstruct(bh_solvers.load(tmp_path / "scan.cxi", far_field=True), threads=1, **options)
        assert 1 / 3 < result.phase_error_rad / far_gallery.error(result.object, result.positions, truth) < 3


def test_a_moving_beam_without_flats_is_warned_of_though_the_fit_is_at_the_noise():
    result = reconstruct(replace(scan_of(made("only-drift")), flat=None), fit_drift=True, threads=1)
    assert result.verdict.grade == "at noise" and error_of(result, made("only-drift")) > 0.05
    assert "flats lower that" in result.warnings[0]


def test_a_large_residual_alone_is_no_alarm_once_the_image_is_known_to_be_good(shared):
    scan = bh_solvers.load(shared / "data" / "p25_near_field.cxi", focus_distance="3.65mm")
    result = reconstruct(scan)
    assert result.verdict.grade == "above noise" and not result.warnings
    assert replace(result.verdict, error=None).warnings


@cache
def twice():
    """The same scene with other noise."""
    clean = simulate(64, photons=1e9)[0]
    counts = (np.random.default_rng(seed).poisson(clean.frames * 1e-6) for seed in (1, 2))
    return [reconstruct(replace(clean, frames=frames), uncertainty=True, threads=1) for frames in counts]


def test_the_errors_of_mean_phases_explain_how_two_measurements_differ():
    (first, second), rng, deviations = twice(), np.random.default_rng(0), []
    corner = np.array(first.object.shape) // 2 - 24
    for _ in range(60):
        regions = [np.s_[y : y + 8, x : x + 8] for y, x in corner + rng.integers(40, size=(2, 2))]
        (a, da), (b, db) = (each.mean_phase(*regions) for each in (first, second))
        deviations.append((a - b) / (np.hypot(da, db) or 1))
    assert 0.2 < np.std(deviations) < 1.3
    mapped = np.sqrt(np.mean(first.uncertainty[WellLit(first).lit] ** 2))
    assert mapped == pytest.approx(first.phase_error_rad, rel=0.15)


@pytest.mark.parametrize("region", [np.s_[:3, :3], np.s_[5:5], np.ones((2, 2), bool), "air"])
def test_a_region_that_is_not_lit_or_no_region_is_refused(region):
    with pytest.raises(InputError, match="reference must"):
        twice()[0].mean_phase(np.s_[60:70, 60:70], region)


def test_the_command_states_it_and_a_resumed_run_may_add_the_map(tmp_path, capsys):
    gallery.write(tmp_path / "scan.cxi", gallery.make(64, 1))
    command = ["reconstruct", str(tmp_path / "scan.cxi"), "-o", str(tmp_path / "out.h5")]
    assert run([*command, "--no-error-estimate", "--no-picture"]) == 0
    without = bh_solvers.load_result(tmp_path / "out.h5")
    assert without.phase_error_rad is None and "is off by" not in capsys.readouterr().out
    with pytest.raises(InputError, match="no error estimate"):
        without.mean_phase(np.s_[60:70, 60:70], np.s_[50:60, 50:60])
    assert run([*command, "--uncertainty", "--resume"]) == 0
    result = bh_solvers.load_result(tmp_path / "out.h5")
    assert f"is off by about {result.phase_error_rad:.2g} rad" in capsys.readouterr().out
    np.testing.assert_array_equal(result.object, without.object)
    with h5py.File(tmp_path / "out.h5") as file:
        assert file.attrs["phase_error_rad"] == result.phase_error_rad
        assert file["uncertainty"].shape == result.object.shape


def test_a_fitted_blur_and_the_positions_have_standard_errors_that_cover_the_truth():
    truth = made("usual")
    result = reconstruct(scan_of(truth), uncertainty=True, threads=1)
    errors, blur = result.standard_errors, np.hypot(beamline.USUAL["source"], beamline.USUAL["scintillator"])
    assert abs(result.fitted["blur_width"].mean() - blur) < 3 * errors["blur_width"] < 0.2
    assert (result.positions - truth["true_positions"]).std(0).mean() < 2 * errors["positions"] < 0.2
