"""The zoom of a near-field image: what it does to the frames, how it is found, and when it is left alone."""

from dataclasses import replace
from functools import cache
from itertools import islice
from unittest.mock import patch

import numpy as np
import pytest

from benchmarks.release_worker import scan_of
from bh_solvers import iterate
from bh_solvers.fit.loop import Loop
from bh_solvers.fit.run import Run
from bh_solvers.fit.zoom import is_due, rescaled, zoom_of
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.lockstep import in_lockstep
from bh_solvers.settings import Settings
from tests.reference import gallery

ZOOM = np.array([[3e-3, 1e-3], [1e-3, -2e-3]])


@cache
def made(**options):
    return gallery.make(96, 5, sample=gallery.code, strength=1.2, **options)


def run_of(scan, iterations, **options):
    return Run(scan, Settings(iterations=iterations, threads=1), **options)


@cache
def settled():
    """Held at the true probe and positions, so it has no zoom."""
    scan = replace(scan_of(made()), positions=made()["true_positions"], probe=made()["true_probe"])
    run = iterate(scan, iterations=30, threads=1, refine_probe=False, refine_positions=False)
    list(run)
    return run


def zoomed(zoom):
    point = settled().point
    return rescaled(settled().setup, point, {"probe": point["probe"]}, -zoom)[0]


def stretch(positions, truth):
    found, true = positions - positions.mean(0), truth - truth.mean(0)
    return np.linalg.lstsq(true, found - true, rcond=None)[0]


def test_rescaling_changes_the_frames_far_less_than_any_of_its_parts_does():
    run, point = settled(), zoomed(ZOOM)

    def frames(point):
        return np.concatenate([counts for _, counts in run.problem.model.expand(point).intensities()]) ** 0.5

    def change(point):
        return np.square(frames(point) - frames(run.point)).mean()

    np.testing.assert_allclose(stretch(point["positions"], run.point["positions"]), ZOOM, atol=1e-9)
    assert all(change(point) < change(point | {name: run.point[name]}) / 15 for name in ("object", "probe"))
    assert change(point) < change(point | {"positions": run.point["positions"]}) / 2


def test_the_residual_tells_a_zoom_that_the_positions_allow(monkeypatch):
    setup, exact = settled().setup, settled().point["positions"]
    monkeypatch.setattr("bh_solvers.fit.zoom._ALIKE", 1)

    def found(point, nominal):
        return zoom_of(setup, settled().problem.model.expand(point), nominal)

    np.testing.assert_allclose(found(zoomed(ZOOM), exact), ZOOM, atol=5e-4)
    assert found(settled().point, exact) is None
    assert found(zoomed(ZOOM), zoomed(ZOOM)["positions"]) is None  # An exact stage says otherwise.
    assert found(zoomed(20 * ZOOM), exact) is None  # That is a wrong distance.


def test_it_is_looked_for_ever_more_rarely_and_only_in_a_calm_run():
    assert [k for k in range(100) if is_due(k, 0.0)] == [14, 20, 29, 43, 62, 90]
    assert not is_due(14, 0.5)


def test_a_run_finds_its_scale_and_resumes_across_that(monkeypatch):
    scan = scan_of(made())
    whole = run_of(scan, 32)
    list(islice(whole, 20))
    resumed = run_of(scan, 32, state=whole.state())
    list(whole), list(resumed)
    np.testing.assert_array_equal(resumed.point["object"], whole.point["object"])
    assert (np.diff(whole.misfits) < 0).all()
    monkeypatch.setattr("bh_solvers.fit.plane_steps.is_due", lambda *_: False)
    plain = run_of(scan, 32)
    list(plain)
    left = [np.abs(stretch(run.point["positions"], made()["true_positions"])).max() for run in (whole, plain)]
    assert left[0] < min(1e-3, left[1] / 2)


def test_ranks_rescale_as_one_process_does():
    def solve(comm):
        run = run_of(scan_of(made()), 21, comm=comm)
        list(run)
        return run.result().positions

    assert in_lockstep(dict.fromkeys(range(3), solve), Alone(), 1)[1] == pytest.approx(solve(None), abs=2e-3)


def test_a_leap_that_takes_several_steps_to_pay_is_one_iteration_and_a_false_one_is_undone(monkeypatch):
    def after(zoom):
        monkeypatch.setattr("bh_solvers.fit.plane_steps.zoom_of", lambda *_: zoom)
        run = run_of(scan_of(made()), 16)
        with patch.object(Loop, "_step", autospec=True, side_effect=Loop._step) as step:
            assert [progress.iteration for progress in run] == list(range(1, 17))
        assert (np.diff(run.misfits) < 0).all()
        return stretch(run.point["positions"], made()["true_positions"]), step.call_count

    (plain, _), (kept, steps), (undone, _) = map(after, (None, 2 * ZOOM, 20 * ZOOM))
    assert np.abs(kept - plain).max() > 3e-3 and steps > 16
    np.testing.assert_allclose(undone, plain, atol=1e-4)
