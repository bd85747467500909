"""Far-field jobs of several scans, on a grid twice as fine as the result's and with pixels that integrate.

python -m tests.reference.far_beamline CASE FOLDER [--seed 0]  # scan_N.cxi and truth.npz; give --far-field

`pillar` is a rotation series whose β matters, `tiles` a mosaic, `exposures` one region at two doses, of which
the long one saturates, and `energies` a scan across an absorption edge. Each has its error function here.
"""

import argparse
from pathlib import Path

import h5py
import numpy as np
from scipy import fft, ndimage
from skimage.registration import phase_cross_correlation

from tests.reference import far_gallery, gallery, volumes
from tests.reference.beamline import FINE, coarse
from tests.reference.far_gallery import WAVELENGTH
from tests.reference.scene import PIXEL
from tests.reference.specimens import metal_of

N = 64


def zone_plate(width=0.35, astigmatism=0.0):
    """On the fine grid, with a norm of one. width: the beam's, as a share of the window."""
    f = fft.fftfreq(FINE * N, 1 / (FINE * N)) / 9
    y, x, r = f[:, None], f, np.hypot(f[:, None], f)
    pupil = (1 + 0.15 * x) * (1 - 0.9 * (r < 0.25)) / (1 + np.exp(np.minimum(22 * (r - 1), 50)))
    phase = (
        4.5 * np.pi * width * r**2
        + astigmatism * (x**2 - y**2)
        + 0.5 * x * r**2
        + 0.4 * np.sin(12 * x + 6 * y)
    )
    wave = fft.fftshift(fft.ifft2(pupil * np.exp(-1j * phase)))
    return (wave / np.linalg.norm(wave)).astype(np.complex64)


def spiral(height, width, step=6.0):
    k = np.arange(5000) + 0.5
    points = step * np.sqrt(k / np.pi)[:, None] * np.stack([np.sin(2.39996 * k), np.cos(2.39996 * k)], 1)
    return points[(np.abs(points) <= [height / 2, width / 2]).all(1)]


def patterns(rng, obj, probe, middles, photons):
    """obj: on the fine grid. middles: of the window, in pixels from the object's."""
    side, spectrum, light = FINE * N, fft.fft2(probe), []
    centring = np.exp(0.5j * np.pi * np.arange(side) / side).astype(np.complex64)
    for corner in FINE * middles + (np.array(obj.shape) - side) / 2:
        y, x = whole = np.rint(corner).astype(int)
        wave = fft.ifft2(ndimage.fourier_shift(spectrum, corner - whole)) * obj[y : y + side, x : x + side]
        far = fft.fftshift(fft.fft2(wave * np.outer(centring, centring), (2 * side, 2 * side), norm="ortho"))
        light.append(
            (np.abs(far[side - N : side + N, side - N : side + N]) ** 2).reshape(N, 2, N, 2).sum((1, 3))
        )
    return rng.poisson(photons * np.array(light)).astype(np.uint32)


def write_scan(path, frames, positions, energy=1.0):
    """positions: in pixels of the usual energy. energy: over the usual one; it shrinks the pixel."""
    far_gallery.write(path, {"frames": frames, "positions": positions, "stopped": np.zeros((N, N))})
    with h5py.File(path, "r+") as f:
        f["entry_1/instrument_1/source_1/energy"][()] *= energy


def pillar(folder, rng, angles=60, drift=1.0):
    """The beam's focus and flux change over the series, and the sample wanders by a few pixels."""
    n, per_pixel, degrees = 96, 0.06, np.arange(angles) * 180 / angles
    sample, positions = volumes.Pillar(rng, n, 0.3), spiral(40, 96)
    rows, columns = ((np.arange(FINE * side) + 0.5) / FINE - side / 2 for side in (112, 168))
    for i, (angle, time) in enumerate(zip(np.radians(degrees), np.linspace(-0.5, 0.5, angles), strict=False)):
        y, x = rng.normal(0, [0.8, 2]) + [3 * time, 2 * np.sin(5 * time)]
        phase, metal = (
            per_pixel * part.thickness(rows + y, columns + x, angle) for part in (sample, metal_of(sample))
        )
        obj = np.exp(-phase * (1 / 50 + 1j) - metal / 25).astype(np.complex64)
        probe = zone_plate(0.35 * (1 + 0.05 * drift * time), 0.3 * drift * time)
        frames = patterns(
            rng, obj, probe, positions + rng.normal(0, 0.1, positions.shape), 1e6 * (1 - 0.05 * drift * time)
        )
        write_scan(folder / f"scan_{i}.cxi", frames, positions)
    np.savetxt(folder / "angles.txt", degrees, "%.4f")
    delta, metal = (
        per_pixel * WAVELENGTH / (2 * np.pi * PIXEL) * part.density(n) for part in (sample, metal_of(sample))
    )
    return {"delta": delta, "beta": delta / 50 + metal / 25}


def pillar_error(delta, beta, truth):
    """In the scanned slices: the relative L2 error of δ, and how far the mean β of the matter is off."""
    n = len(truth["delta"])
    z, y, x = np.ogrid[:n, :n, :n]
    inside = (np.hypot(y - (n - 1) / 2, x - (n - 1) / 2) < 0.38 * n) & (abs(z - (n - 1) / 2) < 12)
    delta, beta = (
        np.pad(v, n // 2)[tuple(slice(s // 2, s // 2 + n) for s in v.shape)] for v in (delta, beta)
    )
    window = ndimage.gaussian_filter(inside.astype(np.float32), 2)
    edges = (ndimage.gaussian_laplace(v, 1) * window for v in (truth["delta"], delta))
    shift = phase_cross_correlation(*edges, upsample_factor=20, normalization=None)[0]
    delta, beta = (ndimage.shift(v, shift, order=3) for v in (delta, beta))
    matter = inside & ndimage.binary_erosion(truth["delta"] > 0.2 * truth["delta"].max(), iterations=2)
    wrong = np.linalg.norm((delta - truth["delta"])[inside].astype(float)) / np.linalg.norm(
        truth["delta"][inside]
    )
    return float(wrong), float(beta[matter].mean() / truth["beta"][matter].mean() - 1)


def _one_object(folder, rng, scans):
    """scans: (stated positions, the stage's error, the beam's width, photons, the highest count) of each."""
    size = N + 2 * (int(max(np.abs(scan[0]).max() for scan in scans)) + 16)
    obj, true = gallery.texture(rng, FINE * size, FINE * N, 0.5), []
    obj *= np.abs(obj) ** 9
    for i, (positions, error, width, photons, limit) in enumerate(scans):
        true.append(positions + error + rng.normal(0, 0.1, positions.shape))
        write_scan(
            folder / f"scan_{i}.cxi",
            np.minimum(patterns(rng, obj, zone_plate(width), true[-1], photons), limit),
            positions,
        )
    return {
        "true_object": coarse(obj),
        "true_positions": np.concatenate(true) + (size - N) / 2,
        "frames": np.zeros((0, N, N)),
    }


def tiles(folder, rng, stage_error=6.0):
    middles = 24 * np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]])
    errors = rng.uniform(-stage_error, stage_error, (4, 2))
    scans = [
        (spiral(64, 64) + middles[i], errors[i], 0.33 + 0.01 * i, 1e6 * (1 - 0.1 * i), 2**31)
        for i in range(4)
    ]
    return _one_object(folder, rng, scans)


def exposures(folder, rng):
    return _one_object(folder, rng, [(spiral(64, 64), 0, 0.33, photons, 1023) for photons in (1e5, 3e6)])


image_error = far_gallery.error  # Of `tiles` and `exposures`, with the positions of all scans in their order.


def _particles(items, grid, moved):
    """Thickness of balls (row, column, radius), over that of the largest."""
    y, x = grid[:, None] - moved[0], grid - moved[1]
    return sum(np.sqrt(np.maximum(r**2 - (y - cy) ** 2 - (x - cx) ** 2, 0)) for cy, cx, r in items) / 6


def energies(folder, rng, count=9):
    """Two compounds whose edges differ by 0.3%. Below an edge the phase advances. The sample drifts."""
    ratios = 1 + 0.04 * np.linspace(0, 1, count) ** 1.5
    compounds = [np.column_stack([rng.uniform(-18, 18, (9, 2)), rng.uniform(2, 6, 9)]) for _ in range(2)]
    resonances = [0.004 / (ratios - edge + 0.004j) for edge in (1.012, 1.015)]
    spectra = np.array([-0.03 - 0.3j - 0.08 * (ratios > 1.013) - 0.55j * each for each in resonances])
    grid, positions = (np.arange(FINE * 160) + 0.5) / FINE - 80, spiral(64, 64)
    for i, ratio in enumerate(ratios):
        moved = 0.6 * i * np.array([0.8, -0.5]) + rng.normal(0, 0.5, 2)
        obj = np.exp(
            sum(
                s * _particles(c, grid / ratio, moved) for s, c in zip(spectra[:, i], compounds, strict=False)
            )
        )
        frames = patterns(rng, obj, zone_plate(0.33 + 0.004 * i), positions * ratio, 1e6 * (1 - 0.03 * i))
        write_scan(folder / f"scan_{i}.cxi", frames, positions, ratio)
    return {"compounds": compounds, "spectra": spectra}


def stack_error(optical_density, pixel_size_m, truth):
    """Relative L2 error of a registered stack of −ln |transmission|², one common translation aside."""
    stack = np.nan_to_num(optical_density)
    side = max(stack.shape[1:]) + 64
    stack = np.pad(stack, [(0, 0)] + [((side - s) // 2, (side - s + 1) // 2) for s in stack.shape[1:]])
    grid = ((np.arange(FINE * side) + 0.5) / FINE - side / 2) * pixel_size_m / PIXEL
    maps = [coarse(_particles(c, grid, (0, 0))).real for c in truth["compounds"]]
    true = np.einsum("ce,cyx->eyx", -2 * truth["spectra"].real, maps)
    inside = np.maximum(*np.abs(np.indices((side, side)) - side / 2)) < 24 * PIXEL / pixel_size_m
    near = ndimage.gaussian_filter(ndimage.binary_dilation(inside, iterations=6).astype(float), 2)
    shift = phase_cross_correlation(true.sum(0), stack.sum(0) * near, upsample_factor=20, normalization=None)[
        0
    ]
    wrong = ndimage.shift(stack, [0, *shift], order=3) - true
    return float(np.linalg.norm(wrong[:, inside]) / np.linalg.norm(true[:, inside]))


CASES = {"pillar": pillar, "tiles": tiles, "exposures": exposures, "energies": energies}


def write(case, folder, seed=0, **changes):
    Path(folder).mkdir(parents=True, exist_ok=True)
    np.savez(Path(folder) / "truth.npz", **CASES[case](Path(folder), np.random.default_rng(seed), **changes))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("folder")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    write(args.case, args.folder, args.seed)
