"""Whole runs through the Python API, against the truth of simulated scans."""

from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
import pytest

import bh_solvers
from bh_solvers import InputError, Scan, iterate, reconstruct
from bh_solvers.fit.run import Run
from bh_solvers.fit.stopping import on_misfit
from bh_solvers.settings import Settings
from bh_solvers.simulation.accuracy import accuracy
from bh_solvers.simulation.scans import simulate


@cache
def small():
    return simulate(64, position_error=1.0)


@pytest.mark.parametrize(
    "case",
    [
        {"size": 96},
        {"size": (75, 101)},
        {"size": 96, "flat": False},
        {"size": 96, "fresnel": -30.0},
        {"size": 96, "photons": None},
        {"size": 48, "far_field": True},
    ],
    ids=str,
)
def test_defaults_recover_object_and_positions_and_the_misfit_never_rises(case):
    scan, truth = simulate(seed=2, position_error=1.0, **case)
    result = reconstruct(scan, iterations=100, threads=1)
    errors = accuracy(result, truth)
    assert errors.phase < 0.025 and errors.amplitude < 0.015 and errors.position < 0.05
    assert len(result.misfit) == 101 and (np.diff(result.misfit) <= 0).all()


@pytest.mark.parametrize(
    ("method", "iterations", "paper"),
    [("bh-gd", 150, False), ("bh-cg", 40, False), ("bh-qn", 12, False), ("bh-cg", 40, True)],
)
def test_every_solver_refines_the_positions_with_object_and_probe(method, iterations, paper):
    scan, truth = small()
    result = reconstruct(scan, method=method, iterations=iterations, paper=paper, coarse_positions=False)
    assert accuracy(result, truth).position < 0.1  # The stage leaves 0.55.
    assert result.misfit[-1] < result.misfit[0] / 20


def test_large_frames_start_from_binned_ones_and_are_right_sooner():
    scan, truth = simulate((384, 391), position_error=1.0)
    binned, plain = (reconstruct(scan, iterations=6, coarse_to_fine=c) for c in (True, False))
    assert any("binned" in note for note in binned.notes)
    assert accuracy(binned, truth).phase < min(0.025, 0.85 * accuracy(plain, truth).phase)
    assert binned.misfit[-1] < plain.misfit[-1] / 3
    assert accuracy(binned, truth).position < 0.05


def test_dense_scans_start_from_a_batch_and_are_right_sooner():
    scan, truth = simulate(32, frames=600, position_error=1.0)
    batched = reconstruct(scan, iterations=10, threads=1)
    plain = reconstruct(scan, iterations=15, batches=False, threads=1)  # the same work
    assert any("of the frames" in note for note in batched.notes) and not plain.notes
    first, second = (accuracy(result, truth) for result in (batched, plain))
    assert np.hypot(first.phase, first.amplitude) < np.hypot(second.phase, second.amplitude)
    assert first.position < 0.03 and batched.misfit[-1] < min(plain.misfit[-1] / 2, 1.5e-5)


def test_a_scan_with_little_overlap_gets_no_batch():
    scan, _ = simulate(32, frames=300)
    spread = replace(scan, positions=16.0 * np.indices((15, 20)).reshape(2, -1).T)
    assert not reconstruct(spread, iterations=0, coarse_positions=False).notes


@pytest.mark.parametrize(("photons", "ignored"), [(1.0, True), (10.0, True), (100.0, False), (None, False)])
def test_a_flat_of_few_photons_does_not_spoil_the_start(photons, ignored):
    scan, truth = simulate(64, 1, frames=100, photons=photons)
    result = reconstruct(scan, iterations=0)
    assert any("flat is too noisy" in note for note in result.notes) == ignored
    assert accuracy(result, truth).phase < 0.12


def test_a_run_stops_by_itself_with_a_right_image():
    scan, truth = simulate(96, photons=1e3, position_error=1.0)
    result = reconstruct(scan, threads=1)
    assert result.converged and len(result.misfit) < 250
    assert accuracy(result, truth).phase < 0.03


def test_a_misfit_that_creeps_or_swings_has_not_converged():
    def has_converged(misfits, settings):
        return on_misfit(settings).is_met(misfits)

    creeping = 0.999 ** np.arange(100)
    assert has_converged(creeping, Settings())
    assert not has_converged(creeping[:30], Settings())
    assert not has_converged(creeping, Settings(method="lsqml"))
    assert not has_converged([1.0, 1.5] * 50, Settings(method="adam"))


def test_masked_pixels_have_no_say():
    scan, _ = small()
    bad = np.random.default_rng(0).random(scan.frames.shape[1:]) < 0.05
    results = [
        reconstruct(replace(scan, frames=np.where(bad, junk, scan.frames), mask=~bad), iterations=5)
        for junk in (0, 1e9)
    ]
    np.testing.assert_array_equal(results[0].object, results[1].object)


def test_what_is_held_stays_as_given():
    scan, truth = small()
    result = reconstruct(scan, probe=truth.probe, refine_probe=False, refine_positions=False, iterations=5)
    np.testing.assert_array_equal(result.probe, truth.probe.astype(np.complex64))
    assert np.ptp(result.positions - scan.positions, axis=0).max() < 1e-9


def test_threads_change_the_result_by_rounding_only():
    one, three = (reconstruct(small()[0], iterations=8, threads=n) for n in (1, 3))
    np.testing.assert_allclose(one.misfit, three.misfit, rtol=1e-3)
    np.testing.assert_allclose(one.object, three.object, atol=2e-3)


def test_the_iterator_can_be_left_and_taken_up_again():
    run = iterate(small()[0], iterations=6)
    assert [progress.iteration for progress in islice(run, 2)] == [1, 2]
    assert len(run.result().misfit) == 3
    assert [progress.iteration for progress in run] == [3, 4, 5, 6]
    np.testing.assert_array_equal(run.result().object, reconstruct(small()[0], iterations=6).object)


@pytest.mark.parametrize(
    "settings",
    [{"method": m} for m in ("bh-cg", "bh-qn", "adam")]
    + [{"probe_modes": 2, "varying_probe": 1, "fit_background": True, "noise": "poisson"}],
    ids=str,
)
def test_a_restored_run_ends_where_the_whole_one_does(settings):
    whole = iterate(small()[0], iterations=7, **settings)
    list(islice(whole, 4))
    restored = Run(small()[0], Settings(iterations=7, **settings), state=whole.state())
    list(whole), list(restored)
    np.testing.assert_array_equal(restored.result().object, whole.result().object)
    np.testing.assert_array_equal(restored.result().misfit, whole.result().misfit)


def test_a_note_that_quotes_an_undecodable_file_name_does_not_stop_a_checkpoint():
    scan = replace(small()[0], notes=("Read 5 µm_\udcff.tif.",))
    restored = Run(scan, Settings(), state=iterate(scan).state())
    assert restored.notes[0] == "Read 5 µm_?.tif."


def test_a_result_starts_another_run_where_it_ended():
    first = reconstruct(small()[0], iterations=10, fit_flux=True, fit_background=True)
    second = reconstruct(small()[0], start=first, iterations=3, fit_flux=True, fit_background=True)
    assert second.misfit[0] == pytest.approx(first.misfit[-1], rel=1e-3)


def test_frames_without_a_sample_or_with_a_single_position_give_finite_results():
    scan, _ = small()
    for frames, positions in ((np.ones((4, 32, 32)), scan.positions[:4]), (scan.frames[:1], [[0, 0]])):
        result = reconstruct(replace(scan, frames=frames, positions=positions, flat=None), iterations=20)
        assert all(np.isfinite(a).all() for a in (result.object, result.probe, result.positions))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"iteration": 3}, "no setting 'iteration'"),
        ({"iterations": -1}, "iterations must be"),
        ({"method": "epie"}, "bh-cg"),
        ({"probe": np.ones((10, 10))}, "the probe has"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(small()[0], **settings)


def test_every_exported_name_exists():
    assert Scan in [getattr(bh_solvers, name) for name in bh_solvers.__all__]
