"""Each option for real beams, on a simulated scan with its effect and on one without."""

from functools import cache

import numpy as np
import pytest

from bh_solvers import reconstruct
from bh_solvers.model.stages.modes import source_tilts
from bh_solvers.settings import Settings
from bh_solvers.simulation.accuracy import accuracy
from bh_solvers.simulation.scans import simulate

OPTIONS = {
    "modes": ({"modes": 2}, {"probe_modes": 2}),
    "varying probe": ({"probe_variation": 0.1}, {"varying_probe": 1}),
    "flux": ({"flux_drift": 0.05}, {"fit_flux": True}),
    "background": ({"background": 0.2}, {"fit_background": True}),
}
FIELDS = {"near": {"size": 64}, "far": {"size": 32, "far_field": True, "frames": 64}}


def error(scan, truth, **settings):
    errors = accuracy(reconstruct(scan, threads=1, **{"iterations": 150} | settings), truth)
    return np.hypot(errors.phase, errors.amplitude)


@cache
def plain(field):
    scan, truth = simulate(seed=1, **FIELDS[field])
    return scan, truth, error(scan, truth)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("option", OPTIONS)
def test_an_option_halves_the_error_that_its_effect_causes(option, field):
    effect, settings = OPTIONS[option]
    # Small near-field frames can hardly tell a background from a weaker sample.
    shape = {"size": 128} if (option, field) == ("background", "near") else FIELDS[field]
    scan, truth = simulate(seed=1, **shape, **effect)
    assert (
        error(scan, truth, **settings)
        < error(scan, truth, **{name: getattr(Settings, name) for name in settings}) / 2
    )


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("settings", [*(s for _, s in OPTIONS.values()), {"noise": "poisson"}], ids=str)
def test_an_option_does_no_harm_without_its_effect(settings, field, monkeypatch):
    scan, truth, without = plain(field)
    if field == "near" and "varying_probe" in settings:
        # Eigenprobes undo what the flat gave to the start, so compare with a plain run that has no flat term.
        with monkeypatch.context() as patch:
            patch.setattr("bh_solvers.fit.run.steps_in_detector_plane", lambda setup: False)
            without = error(scan, truth)
    assert error(scan, truth, **settings) < without + 0.005


def test_poisson_noise_is_better_at_one_photon_per_pixel():
    scan, truth = simulate(48, 1, frames=100, photons=1.0)
    assert (scan.frames == 0).mean() > 0.3
    assert error(scan, truth, noise="poisson", iterations=60) < 0.85 * error(scan, truth, iterations=60)


def test_modes_come_orthogonal_and_sorted_with_their_true_powers():
    scan, truth = simulate(seed=1, modes=2, **FIELDS["far"])
    modes = reconstruct(scan, probe_modes=3, iterations=150, threads=1).probe.reshape(3, -1)
    products = np.abs(modes @ modes.conj().T) / np.vdot(modes, modes).real
    powers = (np.abs(truth.probe) ** 2).sum((1, 2))
    np.testing.assert_allclose(products, np.diag([*powers / powers.sum(), 0]), atol=0.02)
    assert np.abs(products - np.diag(np.diag(products))).max() < 1e-5


def test_flux_and_background_are_those_of_the_truth():
    scan, truth = simulate(seed=1, flux_drift=0.05, background=0.2, **FIELDS["far"])
    result = reconstruct(scan, fit_flux=True, fit_background=True, iterations=150, threads=1)
    # In the far field, a flux that grows along the scan looks just like a ramp in the absorption.
    plane, ratio = np.c_[np.ones(len(truth.flux)), truth.positions], np.log(result.flux / truth.flux)
    assert np.abs(ratio - plane @ np.linalg.lstsq(plane, ratio, rcond=None)[0]).max() < 0.005
    assert np.median(np.abs(result.background / truth.background - 1)) < 0.05


@pytest.mark.parametrize("fresnel", [40.0, -40.0])
def test_a_second_image_of_the_sample_shows_its_tilt(fresnel):
    images = np.random.default_rng(0).uniform(1, 2, (8, 64, 70))
    doubled = 0.8 * images + 0.2 * np.roll(images, (3, -2), (1, 2))
    tilts = source_tilts(zip(np.sqrt(images), np.sqrt(doubled), strict=True), fresnel)
    np.testing.assert_allclose(tilts * fresnel, [[3, -2]], atol=0.05)
    assert not len(source_tilts(zip(np.sqrt(images), np.sqrt(images), strict=True), fresnel))
