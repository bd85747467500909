"""A thick sample, whose frames come from plain NumPy."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bh_solvers import Scan
from bh_solvers.analysis.matching import match
from tests.reference.far_gallery import zone_plate

SIDE, GAP, SPACING_M = 32, 16.0, 16e-6
LENGTHS = {"pixel_size_m": 1e-8, "wavelength_m": 1e-10}


def propagated(waves, fresnel):
    f = np.fft.fftfreq(waves.shape[-1])
    return np.fft.ifft2(np.fft.fft2(waves) * np.exp(-1j * np.pi * fresnel * (f[:, None] ** 2 + f**2)))


class Layers(NamedTuple):
    scan: Scan
    slices: np.ndarray
    probe: np.ndarray

    def phase_error(self, obj, positions):
        """In the middle of the slices' product. positions: those of the probe's first pixel on `obj`."""
        first = len(self.probe) // 2 + 5
        truth = self.slices.prod(0)[first:, first:][:24, :24]
        found = match(obj, (positions - self.scan.positions).mean(0) + first, truth)
        return np.std(np.angle(found * truth.conj()))


@cache
def layers(strengths, far_field=True, centre=(0, 0)):
    """Two layers with these rms phases."""
    rng = np.random.default_rng(0)
    fields = ndimage.gaussian_filter(rng.standard_normal((2, 100, 100)), (0, 1.3, 1.3))
    first, second = np.exp(1j * fields / fields.std() * np.array(strengths)[:, None, None])
    positions = 4 * np.indices((8, 8)).reshape(2, -1).T + rng.integers(2, 5, (64, 2))
    if far_field:
        probe = zone_plate(rng, SIDE)
    else:
        probe = np.exp(4j * ndimage.gaussian_filter(rng.standard_normal((64, 64)), 1.5))
    side = len(probe)
    first_seen, second_seen = (
        np.stack([o[y:, x:][:side, :side] for y, x in positions]) for o in (first, second)
    )
    waves = propagated(probe * first_seen, GAP) * second_seen
    if far_field:
        counts = np.roll(abs(np.fft.fftshift(np.fft.fft2(waves), (1, 2))) ** 2, centre, (1, 2))
    else:
        counts = abs(propagated(waves, 8.0)[:, 16:48, 16:48]) ** 2
    frames = rng.poisson(1e5 * counts / counts.mean()).astype(np.uint32)
    scan = Scan(frames, positions, far_field=far_field, distance_m=1.0 if far_field else 8e-6, **LENGTHS)
    return Layers(scan, np.stack([first, second]), probe * np.sqrt(1e5 * SIDE**2) / np.linalg.norm(probe))
