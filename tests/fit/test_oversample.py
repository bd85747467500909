"""Waves that are sampled more finely than the detector, on scans whose pixels integrate."""

import numpy as np
import pytest

import bh_solvers
from bh_solvers import load, reconstruct
from bh_solvers.simulation.scans import simulate
from tests.fit.test_detection import scan_of
from tests.reference import beamline, far_gallery, specimens, troubles

pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")


def near_field():
    return scan_of(beamline.make(48, 2, side=7, distance=3.0, **beamline.IDEAL))


def test_a_far_field_probe_gets_a_window_that_holds_it(tmp_path):
    made = troubles.undersampled(tmp_path / "scan.cxi")[1]
    scan, errors = load(tmp_path / "scan.cxi", far_field=True, bin=2), []
    for count in (1, 2):
        result = reconstruct(scan, oversample=count, threads=1)
        corners = result.positions + (result.probe.shape[-1] - made["frames"].shape[-1]) / 2
        errors.append(far_gallery.error(result.object, corners, made))
    assert errors[1] < 0.01 < errors[0] / 3 and result.pixel_size_m == scan.pixel_size_m
    assert "recommends --oversample 2" in reconstruct(scan, auto=True, iterations=1, threads=1).notes[0]


def test_a_near_field_fit_ends_at_the_noise_on_a_finer_grid():
    scan = near_field()
    coarse, fine = (reconstruct(scan, oversample=count, threads=1) for count in (1, 2))
    assert 4 * fine.misfit[-1] * scan.frames.mean() < 1.3 and fine.misfit[-1] < coarse.misfit[-1] / 3
    assert fine.pixel_size_m == scan.pixel_size_m / 2 and fine.detector_shape == (96, 96)
    np.testing.assert_allclose(
        np.ptp(fine.positions, axis=0), 2 * np.ptp(coarse.positions, axis=0), rtol=0.02
    )


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("far_field", [False, True])
def test_a_result_on_the_detectors_grid_is_a_start_and_its_probe_a_guess(count, far_field):
    scan = simulate(48, far_field=far_field, frames=36)[0]
    coarse = reconstruct(scan, iterations=30, threads=1)
    assert reconstruct(scan, start=coarse, oversample=count, iterations=0).misfit[0] < coarse.misfit[0] / 4
    guessed = reconstruct(scan, probe=coarse, oversample=count, iterations=0)
    assert guessed.probe.shape[1] == count * coarse.probe.shape[1]


def test_a_series_and_a_ring_correlation_take_it(tmp_path):
    scan, options = near_field(), {"oversample": 2, "iterations": 15, "threads": 1}
    both = [scan] * 2, [0, 90], tmp_path / "out.h5"
    with bh_solvers.reconstruct_series(*both, probe_iterations=15, picture=False, **options) as series:
        assert series.pixel_size_m == scan.pixel_size_m / 2
        np.testing.assert_allclose(series.scan_positions(1), 2 * scan.positions)
    found = bh_solvers.resolution(scan, **options)
    assert found.pixel_size_m == scan.pixel_size_m / 2 and found.cutoff > 0.2


def test_joint_gives_voxels_of_half_the_size(tmp_path):
    specimens.write(tmp_path, 32, 24, seed=2, faults=beamline.IDEAL, strength=0.5, axis=1.0)
    inputs = sorted(tmp_path.glob("*.cxi")), tmp_path / "angles.txt", tmp_path / "volume.h5"
    options = {"size": 64, "rows": 64, "iterations": 20, "picture": False}
    with bh_solvers.reconstruct_joint(*inputs, oversample=2, **options) as volume:
        delta = volume.delta[()].reshape(32, 2, 32, 2, 32, 2).mean((1, 3, 5))
        assert volume.pixel_size_m == pytest.approx(specimens.PIXEL / 2)
    assert specimens.error(delta, np.load(tmp_path / "truth.npz")) < 0.2


def test_p25_is_fitted_twice_as_closely(shared):
    scan = load(shared / "data" / "p25_near_field.cxi", focus_distance="3.65mm")
    coarse = reconstruct(scan, fit_background=True)
    assert (
        reconstruct(scan, start=coarse, oversample=2, iterations=28).misfit[-1] < 6e-4 < coarse.misfit[-1] / 2
    )
