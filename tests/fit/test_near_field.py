"""Near-field runs on the gallery's samples: the flat as data, and when a run stops."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from benchmarks.release_worker import scan_of
from bh_solvers import iterate, reconstruct
from bh_solvers.fit.run import Run
from bh_solvers.fit.stopping import on_image
from bh_solvers.settings import Settings
from bh_solvers.simulation.scans import simulate
from tests.reference import gallery

QUICK = {"threads": 1, "check_geometry": False}


def error_of(result, made):
    return gallery.error(result.object, result.probe.shape[-1], result.positions, made)


def test_the_flat_gives_a_thick_samples_slow_phase_in_few_iterations():
    made = gallery.make(96, 2, sample=gallery.texture, strength=1.5)
    scans = scan_of(made), scan_of(made | {"has_flat": False})
    with_flat, without = (error_of(reconstruct(scan, iterations=20, **QUICK), made) for scan in scans)
    assert with_flat < min(0.04, without / 2)


def test_a_speckled_beam_gets_its_vortices_and_a_mirrors_beam_is_left_alone():
    made = gallery.make(96, 4, **gallery.CASES["diffuser"])
    result = reconstruct(scan_of(made), **QUICK)
    assert any("vortices" in note for note in result.notes)
    assert error_of(result, made) < 0.008 and result.verdict.excess < 3 and not result.warnings
    plain = reconstruct(scan_of(gallery.make(48, 4)), iterations=1, **QUICK)
    assert not any("vortices" in note for note in plain.notes)


def test_a_run_at_a_wrong_distance_stops_before_it_has_hidden_the_fault():
    made = gallery.make(128, 4, **gallery.CASES["wrong-distance"])
    result = reconstruct(scan_of(made), **QUICK)
    assert len(result.misfit) < 250 and "--refine-distance" in result.warnings[0]


def test_a_flat_of_a_beam_that_has_moved_is_no_worse_than_none():
    made = gallery.make(96, 2, **gallery.CASES["texture"])
    moved = reconstruct(scan_of(made | {"flat": np.roll(made["flat"], 2, 1)}), **QUICK)
    without = reconstruct(scan_of(made | {"has_flat": False}), **QUICK)
    assert any("flat was moved by 2." in note or "moved by 1.9" in note for note in moved.notes)
    assert moved.converged and error_of(moved, made) < min(0.015, 1.1 * error_of(without, made))


def test_a_flat_of_a_beam_that_has_changed_a_little_does_not_last():
    made = gallery.make(96, 3, **gallery.CASES["code"])
    ripple = 1 + 0.04 * np.sin(np.arange(96) / 2)
    run = iterate(scan_of(made | {"flat": made["flat"] * ripple}), **QUICK)
    list(run)
    assert run.here.flat_weight == 0 and error_of(run.result(), made) < 0.015


def test_a_flat_with_a_blemish_is_let_go_and_the_run_resumes_across_that():
    made = gallery.make(64, 2)
    made["flat"][20:30, 25:40] //= 2
    whole, weights, states = iterate(scan_of(made), iterations=45, **QUICK), [], []
    for _ in whole:
        states.append(whole.state())
        weights.append(float(states[-1]["flat_weight"]))
    assert weights[0] > 1 and weights[-1] == 0 and (np.diff(whole.misfits) <= 0).all()
    assert error_of(whole.result(), made) < 0.03
    last = weights.index(0)
    for state in states[last - 1 : last + 1]:
        resumed = Run(scan_of(made), Settings(iterations=last + 4, threads=1), state=state)
        list(resumed)
        np.testing.assert_array_equal(resumed.point["object"], states[last + 3]["point/object"])
        assert resumed.movements == whole.movements[: last + 4]


@pytest.mark.parametrize("saved", [7, 8, 9])
def test_a_run_without_a_flat_resumes_across_its_change_of_plane(saved):
    scan = replace(simulate(32)[0], flat=None)
    whole = iterate(scan, iterations=11, **QUICK)
    list(islice(whole, saved))
    resumed = Run(scan, Settings(iterations=11, threads=1), state=whole.state())
    list(whole), list(resumed)
    np.testing.assert_array_equal(resumed.point["object"], whole.point["object"])
    assert resumed.movements == whole.movements and len(whole.movements) == 3


def test_a_checkpoint_from_the_samples_plane_goes_on_there(monkeypatch):
    scan = replace(simulate(48)[0], flat=None)
    with monkeypatch.context() as patch:
        patch.setattr("bh_solvers.fit.run.steps_in_detector_plane", lambda setup: False)
        whole = iterate(scan, iterations=5, **QUICK)
    list(islice(whole, 2))
    resumed = Run(scan, Settings(iterations=5, threads=1), state=whole.state())
    list(whole), list(resumed)
    np.testing.assert_array_equal(resumed.point["object"], whole.point["object"])


def image_has_settled(misfits, movements, noise, with_flat=True):
    return on_image(misfits[-1] / noise if noise else np.inf, with_flat=with_flat).is_met(misfits, movements)


@pytest.mark.parametrize(
    ("fall", "turn", "noise", "settled"),
    [
        (0.98, 5e-4, 0.4, True),
        (0.98, 5e-3, 0.4, False),
        (0.9, 5e-4, 0.4, False),
        (0.98, 5e-4, 0.01, False),
        (0.994, 5e-4, 0.01, True),
        (0.994, 5e-4, 0.16, False),  # about to be doubted
    ],
)
def test_an_image_has_settled_only_if_neither_it_nor_the_misfit_moves(fall, turn, noise, settled):
    assert image_has_settled(fall ** np.arange(41), [turn] * 40, noise) == settled
    assert not image_has_settled(fall ** np.arange(13), [turn] * 12, noise)


def test_without_a_flat_the_image_must_be_stiller():
    run = np.ones(41), [1.5e-3] * 40, 1.0
    assert image_has_settled(*run, with_flat=True) and not image_has_settled(*run, with_flat=False)
