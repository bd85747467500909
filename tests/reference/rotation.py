"""A simulated rotation series: a pillar with inclusions, one near-field scan per angle.

python -m tests.reference.rotation FOLDER [--size 128] [--angles 90] [--positions 16]
    [--seed 0] [--photons 10000]

Writes FOLDER/scan_N.cxi, FOLDER/angles.txt (degrees) and FOLDER/truth.npz. Projections
are exact line integrals, so no projector under test shares their errors. The phase wraps,
the axis is off centre, the stage jitters between angles, and the counts are Poisson.

A volume is indexed [z, y, x], z along the axis and down the frames' rows. A point at (y, x)
from the axis lands on column x cos(angle) - y sin(angle) from the axis.
"""

import argparse
from pathlib import Path

import numpy as np

from tests.reference.scene import DELTA_BETA, PIXEL, WAVELENGTH, kb_probe, write_cxi
from tests.reference.textbook import Model

PEAK_PHASE = 4.0  # radians through the pillar's diameter


def inclusions(rng, n):
    """Rows of (z, y, x, radius, contrast): spheres inside the pillar that do not touch."""
    found = []
    while len(found) < 40:
        centre, radius = rng.uniform(-1, 1, 3) * n * [0.45, 0.25, 0.25], rng.uniform(0.025, 0.07) * n
        inside = np.hypot(*centre[1:]) + radius < 0.28 * n
        if inside and all(np.linalg.norm(centre - s[:3]) > radius + s[3] for s in found):
            found.append(np.array([*centre, radius, rng.choice([-1.0, -0.5, 0.5, 1.0])]))
    return np.array(found)


def thickness(spheres, n, size, angle, offset):
    """Line integral of the density (1 in the pillar), in pixels, averaged over each pixel."""
    grid = (np.arange(2 * size) + 0.5) / 2 - size / 2
    z, u = grid[:, None] - offset[0], grid[None, :] - offset[1]
    total = 2 * np.sqrt(np.maximum((0.3 * n) ** 2 - u**2, 0)) + 0 * z
    for sz, sy, sx, radius, contrast in spheres:
        su = sx * np.cos(angle) - sy * np.sin(angle)
        total += 2 * contrast * np.sqrt(np.maximum(radius**2 - (z - sz) ** 2 - (u - su) ** 2, 0))
    return total.reshape(size, 2, size, 2).mean((1, 3))


def density(spheres, n):
    grid = (np.arange(2 * n, dtype=np.float32) + 0.5) / 2 - n / 2
    z, y, x = grid[:, None, None], grid[:, None], grid
    total = (np.hypot(y, x) < 0.3 * n) + 0 * z
    for sz, sy, sx, radius, contrast in spheres.astype(np.float32):
        total += contrast * ((z - sz) ** 2 + (y - sy) ** 2 + (x - sx) ** 2 < radius**2)
    return total.reshape(n, 2, n, 2, n, 2).mean((1, 3, 5))


def write(folder, n=128, angles=90, positions=16, seed=0, photons=1e4, jitter=1.5):
    rng, folder = np.random.default_rng(seed), Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    m, size, distance = n + n // 8, n + n // 8 + 2 * (n // 8 + 16), 4.3e-3 * n / 1024
    fresnel = WAVELENGTH * distance / PIXEL**2
    spheres, probe = inclusions(rng, n), kb_probe(rng, m, n)
    degrees = np.arange(angles) * 180 / angles
    offsets = rng.uniform(-jitter, jitter, (angles, 2)) + [0, 2.6]
    phase_per_pixel = PEAK_PHASE / (0.6 * n)
    k = np.arange(positions)
    spiral = np.sqrt((k + 0.5) / positions) * np.array([np.sin(2.4 * k), np.cos(2.4 * k)])
    pos = 0.12 * n * spiral.T + (size - m) / 2
    exact = Model(np.zeros((positions, n, n)), m, fresnel, pos)

    def measure(wave):
        return rng.poisson(photons * np.abs(exact.propagate(wave)) ** 2).astype(np.uint32)

    for i, (angle, offset) in enumerate(zip(np.radians(degrees), offsets, strict=False)):
        phase = -phase_per_pixel * thickness(spheres, n, size, angle, offset)
        frames = measure(probe * exact.shift(np.exp(phase * (1 / DELTA_BETA + 1j)), pos))
        scan = {"frames": frames, "flat": measure(probe[None])[0], "positions": pos}
        geometry = {"wavelength": WAVELENGTH, "pixel": PIXEL, "distance": distance}
        write_cxi(folder / f"scan_{i}.cxi", scan | geometry)
    np.savetxt(folder / "angles.txt", degrees, "%.4f")
    delta = phase_per_pixel * WAVELENGTH / (2 * np.pi * PIXEL) * density(spheres, n)
    np.savez(folder / "truth.npz", delta=delta, offsets=offsets, probe=probe)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    for name, default in {"size": 128, "angles": 90, "positions": 16, "seed": 0, "photons": 10000}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    write(args.folder, args.size, args.angles, args.positions, args.seed, args.photons)
