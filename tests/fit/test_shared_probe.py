from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from bh_solvers.fit.angle import Fit, outliers, solve_angle
from bh_solvers.fit.setup import set_up
from bh_solvers.fit.shared_probe import _mean_flat, fit_shared_probe, spread_angles
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.lockstep import in_lockstep
from bh_solvers.settings import Settings
from bh_solvers.simulation.accuracy import accuracy
from bh_solvers.simulation.rotation import simulate_series

SERIES = simulate_series(64, angles=12, frames=9, position_error=0.7)
SETTINGS = Settings(threads=1)


def dimmed(index):
    scan = SERIES.scan(index)
    return replace(scan, frames=scan.frames * (1 - index / 20))


@pytest.fixture(scope="module")
def probe():
    setups = {index: set_up(dimmed(index), SETTINGS, None, Alone()) for index in (0, 3, 6, 9)}
    return fit_shared_probe(setups, None, Alone(), 1).probe


def test_the_probe_serves_another_angle_despite_stage_errors_and_a_fading_beam(probe):
    result = solve_angle(dimmed(11), SETTINGS, probe)
    errors = accuracy(result, SERIES.truth(11))
    assert result.converged and errors.phase < 0.025 and errors.position < 0.05
    np.testing.assert_array_equal(result.probe, probe)


@pytest.mark.parametrize(("seed", "stage_scale"), [(1, 1.0), (0, 1.02)])
def test_the_images_have_their_true_size_whether_or_not_the_stage_tells_it(seed, stage_scale):
    series = simulate_series(64, seed, angles=12, frames=9)
    scans = [
        replace(scan, positions=stage_scale * scan.positions) for scan in map(series.scan, (0, 3, 6, 9, 11))
    ]
    setups = {index: set_up(scan, SETTINGS, None, Alone()) for index, scan in enumerate(scans[:4])}
    result = solve_angle(scans[4], SETTINGS, fit_shared_probe(setups, None, Alone(), 1).probe)
    true, found = (x - x.mean(0) for x in (series.truth(11).positions, result.positions))
    np.testing.assert_allclose(np.linalg.lstsq(true, found, rcond=None)[0].diagonal(), 1, atol=2.2e-3)
    assert accuracy(result, series.truth(11)).phase < 0.02


def test_flats_that_are_too_noisy_alone_serve_together():
    series = simulate_series(48, angles=8, frames=9, photons=10)
    setups = [set_up(scan, SETTINGS, None, Alone()) for scan in series]
    found = in_lockstep({i: partial(_mean_flat, setup) for i, setup in enumerate(setups)}, Alone(), 1)
    assert all(setup.flat.counts is None for setup in setups)
    assert found[0].counts is not None and found[0].shots == 8


def test_an_angles_own_probe_follows_a_beam_that_has_changed(probe):
    stale = probe * np.linspace(0.9, 1.1, probe.shape[-1], dtype=np.float32)
    settings = replace(SETTINGS, iterations=41)
    held, own = (solve_angle(SERIES.scan(1), settings, stale, own_probe=free) for free in (False, True))
    assert len(own.misfit) == len(held.misfit) == 42 and own.misfit[-1] < held.misfit[-1] / 2


def test_the_probes_angles_are_spread_over_directions_whatever_their_order():
    degrees = np.random.default_rng(0).permutation(360)
    runs = spread_angles(degrees, 4)
    assert [degrees[run[0]] % 180 for run in runs] == [22, 67, 112, 157]
    assert sorted(sum(runs, [])) == list(range(360))


def test_a_bad_fit_is_an_outlier_and_a_dim_or_bright_angle_is_not():
    usual = dict.fromkeys(range(9), Fit(1e-3, 250, 30))
    odd = {9: Fit(5e-2, 5, 30), 10: Fit(1.1e-3, 25_000, 30), 11: Fit(5e-2, 250, 30)}
    assert outliers(usual | odd) == {11: pytest.approx(50)}
