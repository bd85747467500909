import numpy as np
import pytest

from bh_solvers.errors import InputError
from bh_solvers.simulation.rotation import simulate_series
from bh_solvers.simulation.scans import simulate


@pytest.mark.parametrize("fresnel", [None, -15.0])
def test_frames_agree_with_the_textbook(reference, fresnel):
    scan, truth = simulate(64, 1, photons=None, fresnel=fresnel)
    model = reference("textbook").Model(
        np.sqrt(scan.frames), truth.probe.shape[-1], scan.fresnel, truth.positions, dtype=np.complex128
    )
    assert model.at((truth.object, truth.probe[0], truth.positions)).value < 1e-6 * scan.frames.sum()


def test_odd_frames_have_the_counts_and_errors_asked_for():
    scan, truth = simulate((45, 62), 2, frames=30, photons=50, position_error=2)
    assert scan.frames.shape == (30, 45, 62)
    assert scan.flat.mean() == pytest.approx(50, rel=0.02)
    assert 1.5 < np.abs(scan.positions - truth.positions).max() <= 2
    exact = 50 * simulate((45, 62), 2, frames=30, photons=None)[0].frames
    assert np.mean((scan.frames - exact) ** 2 / exact) == pytest.approx(1, rel=0.03)


def test_far_field_is_centred_and_keeps_the_photons():
    scan, truth = simulate((33, 40), far_field=True, frames=9, photons=None)
    mean = scan.frames.mean(0)
    centre = [np.average(axis, weights=mean) for axis in np.indices(mean.shape)]
    np.testing.assert_allclose(centre, [16, 20], atol=0.7)
    assert 0.9 < mean.sum() / (np.abs(truth.probe) ** 2).sum() < 1


def test_flux_and_background_act_as_the_truth_says():
    plain, _ = simulate(32, photons=None)
    scan, truth = simulate(32, photons=None, flux_drift=0.1, background=0.2)
    assert truth.flux.std() == pytest.approx(0.1, rel=0.2)
    assert truth.background.mean() == pytest.approx(0.2)
    np.testing.assert_allclose(scan.frames, plain.frames * truth.flux[:, None, None] + truth.background, 1e-5)


def test_modes_are_orthogonal_sorted_and_blur_the_frames():
    scan, truth = simulate(48, photons=None, modes=3)
    gram = np.einsum("mij,nij->mn", truth.probe.conj(), truth.probe)
    powers = gram.diagonal().real
    assert np.abs(gram - np.diag(powers)).max() < 1e-9 * powers[0]
    assert powers[0] > powers[1] > powers[2] > 0.03 * powers[0]
    assert scan.frames.std() < 0.9 * simulate(48, photons=None)[0].frames.std()


def test_probe_variation_changes_each_frame_by_its_weight():
    scan, truth = simulate(32, photons=None, probe_variation=0.02)
    change = (scan.frames - simulate(32, photons=None)[0].frames).std((1, 2))
    assert np.corrcoef(change, np.abs(truth.eigenprobe_weights[:, 0]))[0, 1] > 0.98


@pytest.mark.parametrize(
    "bad",
    [{"size": 3}, {"frames": 0}, {"photons": 0}, {"seed": -1}, {"position_error": np.nan}, {"fresnel": 0}],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        simulate(**({"size": 16} | bad))


def test_series_projects_its_volume_with_the_documented_axes():
    series = simulate_series(48, angles=2, frames=2, jitter=0, axis_offset=2)
    scan, delta = series.scan(0), series.delta()
    phase = -2 * np.pi * scan.pixel_size_m / scan.wavelength_m * delta
    for index, projection in enumerate([phase.sum(1), phase.sum(2)[:, ::-1]]):
        found = series.phase(index)
        first = (len(found) - 48) // 2
        assert np.std(found[first : first + 48, first + 2 : first + 50] - projection) < 0.04
        assert found.min() < -np.pi
    np.testing.assert_allclose(
        np.log(np.abs(series.truth(0).object)).min() / series.phase(0).min(),
        series.beta().max() / delta.max(),
        1e-5,
    )


def test_series_gives_the_same_scan_in_any_order():
    series = simulate_series(24, angles=3, frames=2)
    np.testing.assert_array_equal(series.scan(2).frames, list(series)[2].frames)
