"""Rotations of the reference's pillar with one fault each, computed without the model that fits them."""

import h5py
import numpy as np
from scipy import fft, ndimage

from tests.reference import volumes
from tests.reference.scene import DELTA_BETA, PIXEL, WAVELENGTH, kb_probe, write_cxi
from tests.reference.textbook import Model

BLUR, BACKGROUND, DOUBLING, TRAVEL = (0.8, 1.1), 0.3, 1.5, 4.0


def blurred(counts, plane):
    return ndimage.gaussian_filter(counts, (0, *BLUR))


def with_background(counts, plane):
    """A patch of stray light, whose peak is that share of the beam."""
    y, x = np.indices(counts.shape[1:]) / len(counts[0]) - 0.5
    return counts + BACKGROUND * counts[-1].mean() * np.exp(-(y**2 + (x - 0.1) ** 2) / 0.1)


def from_two_sources(counts, plane):
    """Each casts the same image. The two lie closer as the sample leaves the focus."""
    moves = DOUBLING / volumes.PLANES[plane], 0
    padded = fft.fft2(np.pad(counts, ((0, 0), (0, 0), (8, 8)), "edge"))
    images = [fft.ifft2(ndimage.fourier_shift(padded, (0, 0, move))).real for move in moves]
    return (0.3 * images[0] + 0.7 * images[1])[..., 8:-8]


def planes(folder, fault, n=48, angles=30, seed=1):
    """The fault acts on frames and flats of next to no noise, which are then counted."""
    volumes.write(folder, n, angles, seed=seed, planes=4, photons=1e7)
    rng = np.random.default_rng(seed)
    for plane, path in enumerate(sorted(folder.glob("plane_*.nx"))):
        with h5py.File(path, "r+") as file:
            [entry] = file.values()
            data = entry["instrument/detector/data"]
            data[5:] = 100 + rng.poisson(fault((data[5:] - 100.0) / 1e3, plane).clip(0))
    return sorted(folder.glob("plane_*.nx"))


def fly_scans(folder, n=48, angles=24, seed=1):
    """Three lines of three exposures, in each of which the sample moves by TRAVEL columns."""
    rng, fresnel, degrees = np.random.default_rng(seed), 0.4 * n, np.arange(angles) * 180 / angles
    m, per_pixel = n + 2 * round(0.3 * fresnel), volumes.PEAK_PHASE / (0.6 * n)
    sample, probe = volumes.Pillar(rng, n, 0.3), kb_probe(rng, m, n)
    propagate, grid = Model(np.zeros((1, n, n)), m, fresnel, np.zeros((1, 2))).propagate, np.arange(2 * m) / 2
    windows = np.array([(y, x) for y in (-5, 0, 5) for x in (-5, 0, 5)]) + rng.uniform(-0.7, 0.7, (9, 2))
    geometry = {"positions": windows, "wavelength": WAVELENGTH, "pixel": PIXEL}
    geometry["distance"] = fresnel * PIXEL**2 / WAVELENGTH

    def counts(y, x, angle):
        rays = (grid + 0.25 - m / 2 + middle for middle in (y, x))
        phase = -per_pixel * sample.thickness(*rays, np.radians(angle), 0, 0).reshape(m, 2, m, 2).mean((1, 3))
        return 1e4 * abs(propagate(probe * np.exp(phase * (1 / DELTA_BETA + 1j))[None])[0]) ** 2

    moves = (np.arange(7) - 3) * TRAVEL / 7
    for i, angle in enumerate(degrees):
        frames = [np.mean([counts(y, x + move, angle) for move in moves], 0) for y, x in windows]
        flat = 1e4 * abs(propagate(probe[None])[0]) ** 2
        write_cxi(
            folder / f"scan_{i}.cxi", {"frames": rng.poisson(frames), "flat": rng.poisson(flat)} | geometry
        )
    np.savetxt(folder / "angles.txt", degrees)
    np.savez(folder / "truth.npz", delta=per_pixel * WAVELENGTH / (2 * np.pi * PIXEL) * sample.density(n))
    return [folder / f"scan_{i}.cxi" for i in range(angles)]
