import numpy as np
import pytest

from bh_solvers.acquisition.geometry import doubt_about_range, focus_distance_for, parallel_beam


@pytest.mark.parametrize("focus", [0.02, -0.02])
def test_a_cone_beam_gives_the_frames_of_its_parallel_beam(focus):
    """Against the Fresnel integral itself, in one dimension, with the cone's curvature written out."""
    wavelength, distance, pitch = 1e-10, 0.2, 4e-6

    def intensity(at, z, curvature):
        x = np.linspace(-60e-6, 60e-6, 12001)
        wave = np.exp(-((x / 20e-6) ** 2) + 1j * np.exp(-(((x - 5e-6) / 1e-6) ** 2)))
        phase = np.pi / wavelength * (curvature * x**2 + (at[:, None] - x) ** 2 / z)
        values = np.abs(np.exp(1j * phase) @ wave) ** 2
        return values / values.sum()

    beam, pixels = parallel_beam(pitch, distance, focus), np.arange(-30, 31)
    cone = intensity(pixels * pitch, distance, 1 / focus)
    upright = cone[::-1] if beam.magnification < 0 else cone
    np.testing.assert_allclose(upright, intensity(pixels * beam.pixel_size_m, beam.distance_m, 0), rtol=1e-6)
    assert focus_distance_for(beam.magnification, distance) == pytest.approx(focus)


def test_long_lines_and_shuffled_or_repeated_scans_are_plausible():
    line = np.arange(500)[:, None] * [20.0, 20.0]
    for positions in (line, np.random.default_rng(0).permutation(line), np.repeat(line, 3, axis=0)):
        assert doubt_about_range(positions, 64, None) is None
    assert "overlap" in doubt_about_range(np.repeat(line, 3, axis=0) * 1e3, 64, None)
