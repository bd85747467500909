"""A pillar with spheres, its exact projections, and 2D solutions of them with the usual faults."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from bh_solvers.fit.result import Result
from bh_solvers.io.outputs.series_file import write_series
from bh_solvers.settings import Settings

PIXEL, WAVELENGTH, DELTA_BETA = 3e-8, 7e-11, 25.0


@dataclass(frozen=True)
class Pillar:
    """spheres: rows of (z, y, x, radius, contrast); centre: the pillar's (y, x) from the axis."""

    radius: float
    spheres: np.ndarray
    centre: tuple[float, float] = (0.0, 0.0)

    @staticmethod
    def random(n, seed=0, radius=0.3, centre=(0.0, 0.0)):
        rng, count = np.random.default_rng(seed), 30
        reach, turn = 0.7 * radius * n * np.sqrt(rng.random(count)), rng.uniform(0, 7, count)
        y, x = centre[0] + reach * np.sin(turn), centre[1] + reach * np.cos(turn)
        z, sizes = np.linspace(-0.5, 0.5, count) * n, rng.uniform(0.04, 0.08, count) * n
        return Pillar(radius * n, np.stack([z, y, x, sizes, rng.choice([-0.6, 0.6], count)], 1), centre)

    def projection(self, shape, degrees, centre):
        """Line integrals in pixels, with the volume's centre at pixel `centre`."""
        z, u = np.ix_(*(np.arange(2 * n) / 2 - 0.25 - c for n, c in zip(shape, centre, strict=True)))
        across = np.array([-np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])
        total = 0 * z + np.sqrt((self.radius**2 - (u - across @ self.centre) ** 2).clip(0))
        for sz, sy, sx, radius, contrast in self.spheres:
            total += contrast * np.sqrt((radius**2 - (z - sz) ** 2 - (u - across @ (sy, sx)) ** 2).clip(0))
        return 2 * total.reshape(shape[0], 2, shape[1], 2).mean(axis=(1, 3))

    def density(self, rows, size):
        axes = (np.arange(2 * n, dtype=np.float32) / 2 - 0.25 - (n - 1) / 2 for n in (rows, size, size))
        z, y, x = np.ix_(*axes)
        total = 0 * z + (np.hypot(y - self.centre[0], x - self.centre[1]) < self.radius)
        for sz, sy, sx, radius, contrast in self.spheres.astype(np.float32):
            total += contrast * ((z - sz) ** 2 + (y - sy) ** 2 + (x - sx) ** 2 < radius**2)
        return total.reshape(rows, 2, size, 2, size, 2).mean(axis=(1, 3, 5))


def write_solutions(
    path, pillar, n, degrees, *, seed=0, jitter=1.5, axis=2.6, noise=0.01, slow=0.02, failed=(), spoil=None
):
    """Write a series for a detector of n × n. Returns where the volume's centre lies in the scan's frame,
    (angles, 2), and δ for a density of 1. spoil(index, object) may change an object."""
    rng, m = np.random.default_rng(seed), n + 8
    scan = 0.1 * n * np.array([[-1, -0.9], [-0.8, 1], [1, 0.9], [0.8, -1]]) + [500, -70]
    centres = scan.mean(axis=0) + (n - 1) / 2 + [0, axis] + rng.uniform(-jitter, jitter, (len(degrees), 2))
    lag = 2.5 / pillar.radius  # radians per pixel: 5 through the pillar, so the phase wraps
    names, probe = [f"scan_{i}.cxi" for i in range(len(degrees))], np.ones((1, m, m), np.complex64)
    with write_series(path, names=names, angles_deg=degrees, probe=probe) as writer:
        for index, angle in enumerate(degrees):
            if index in failed:
                writer.fail(index, "unreadable")
                continue
            origin = scan.min(axis=0) - rng.uniform(2, 5, 2)
            shape = tuple(int(size) for size in scan.max(axis=0) - origin + m + 4)
            grid = np.indices(shape)
            field = ndimage.gaussian_filter(rng.standard_normal(shape), n / 5, mode="wrap")
            phase = rng.uniform(0, 7) + np.tensordot(rng.uniform(-0.1, 0.1, 2), grid, 1)
            phase += slow * (field - field.mean()) / field.std()
            log = -lag * pillar.projection(shape, angle, centres[index] + 4 - origin) * (1j + 1 / DELTA_BETA)
            log += noise * (1j * rng.standard_normal(shape) + rng.standard_normal(shape) / 10)
            image = rng.uniform(0.5, 2) * np.exp(log + 1j * phase)
            lit = np.zeros(shape, bool)
            for row, column in np.rint(scan - origin).astype(int) + 4:
                lit[row : row + n, column : column + n] = True
            image = np.where(lit, image, np.exp(7j * rng.random(shape)))
            image = spoil(index, image) if spoil else image
            writer.add(index, _result(image, probe, scan - origin, n), scan)
    return centres, lag * WAVELENGTH / (2 * np.pi * PIXEL)


def _result(image, probe, positions, n):
    return Result(
        object=image,
        probe=probe,
        positions=positions,
        nominal_positions=positions,
        misfit=np.zeros(1),
        seconds=np.zeros(1),
        converged=True,
        detector_shape=(n, n),
        pixel_size_m=PIXEL,
        wavelength_m=WAVELENGTH,
        distance_m=1e-3,
        far_field=False,
        settings=Settings(),
    )


def compare(found, truth, margins):
    """(relative L2 error, scale, translation) inside `margins`, at the translation that fits best."""
    inside = tuple(slice(m, n - m) for m, n in zip(margins, truth.shape, strict=True))
    spectrum, shift = fft.fftn(found.astype(np.float32)), np.zeros(3)
    wanted = truth[inside].astype(float)
    for _ in range(8):
        moved = fft.ifftn(ndimage.fourier_shift(spectrum, shift)).real
        slopes = np.stack([slope[inside].ravel() for slope in np.gradient(moved)], axis=1)
        shift += 0.9 * np.linalg.lstsq(slopes, (moved[inside] - wanted).ravel(), rcond=None)[0]
    error = np.linalg.norm(moved[inside] - wanted) / np.linalg.norm(wanted)
    return error, np.vdot(moved[inside], wanted) / np.vdot(wanted, wanted), shift
