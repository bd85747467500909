"""Truths for stacks: how far a spectrum is off, and a near-field sample that changes from scan to scan."""

import numpy as np
from scipy import optimize

from tests.reference import far_beamline, gallery
from tests.reference.scene import PIXEL


def spectrum_errors(optical_density, pixel_size_m, truth):
    """For `far_beamline.energies`: each compound's largest error over its peak, fitted with the true maps."""
    side = max(optical_density.shape[1:])
    rims = [((side - n) // 2, (side - n + 1) // 2) for n in optical_density.shape[1:]]
    images = np.pad(np.nan_to_num(optical_density), [(0, 0), *rims]).reshape(len(optical_density), -1)
    grid = ((np.arange(2 * side) + 0.5) / 2 - side / 2) * pixel_size_m / PIXEL

    def fit(moved, values):
        maps = [
            far_beamline.coarse(far_beamline._particles(each, grid, moved)).real
            for each in truth["compounds"]
        ]
        return np.linalg.lstsq(np.reshape(maps, (2, -1)).T, values.T, rcond=None)[:2]

    moved = optimize.minimize(lambda x: fit(x, images.mean(0))[1][0], [0.1, 0.1], method="Powell", tol=1e-2).x
    true = -2 * truth["spectra"].real
    return abs(fit(moved, images)[0] - true).max(1) / true.max(1)


def balls(rows, columns, items):
    """The thickness of balls (row, column, radius), each 1 at its middle."""
    return sum(np.sqrt(np.maximum(1 - ((rows - y) ** 2 + (columns - x) ** 2) / r**2, 0)) for y, x, r in items)


def write_near_scan(path, constant, moved, *, growth=0.0, energy=1.0, n=64, seed=0):
    """Three balls stay, and a fourth grows. constant: ln of the transmission through a ball's middle.

    energy: over the usual one. Returns the mean of the thickness over a frame's area.
    """
    items = np.array([(-14, -10, 6), (12, -13, 5), (-9, 14, 4), (10, 9, 3 + growth)]) * n / 64

    def sample(rng, size, n, strength):
        rows, columns = np.indices((size, size)) - size / 2 - np.reshape(moved, (2, 1, 1))
        return np.exp(constant * balls(rows, columns, items))

    made = gallery.make(n, seed, sample, distance=1 / energy)
    gallery.write(
        path, made | {"wavelength": made["wavelength"] / energy, "distance": made["distance"] * energy}
    )
    return 2 / 3 * np.pi * np.square(items[:, 2]).sum() / n**2
