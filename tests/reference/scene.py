"""A simulated near-field scan shaped like the paper's: Siemens star, KB-mirror probe.

python -m tests.reference.scene 256 star256.cxi [--seed 0] [--position-error 1.0]

The truth goes beside it, in star256.npz.

At size 1024 the geometry is that of the authors' demonstration (33.35 keV, 20 nm
pixels, 4.3 mm, 16 positions); other sizes scale the distance with the frame.
"""

import argparse
from pathlib import Path

import h5py
import numpy as np
from scipy import fft, ndimage

from tests.reference.textbook import Model

WAVELENGTH, PIXEL, DELTA_BETA = 1.23984198e-9 / 33.35, 20e-9, 30.0


def _field(rng, shape, sigma):
    field = ndimage.gaussian_filter(rng.standard_normal(shape), sigma, mode="wrap")
    return field / field.std()


def star(rng, size, n, strength):
    y, x = np.mgrid[:size, :size] - size / 2
    radius = np.hypot(y, x) / n
    spokes = (np.sin(24 * np.arctan2(y, x)) > -0.2) & (radius < 0.41)
    for ring in (0.14, 0.24, 0.34):
        spokes &= np.abs(radius - ring) > 0.006
    height = spokes.astype(float)
    for _ in range(600):
        (top, left), (h, w) = rng.integers(0, size, 2), rng.integers(2, max(3, n // 60) + 1, 2)
        height[top : top + h, left : left + w] *= 0.65
    phase = -0.6 * ndimage.gaussian_filter(height, 0.8) - 0.3 + 0.07 * _field(rng, (size, size), n / 90)
    return np.exp(strength * phase * (1 / DELTA_BETA + 1j))


def kb_probe(rng, size, n):
    def stripes(scales):
        return sum(a * _field(rng, size, max(s * n / 1024, 0.8)) for s, a in scales)

    def mirror():
        amplitude = stripes([(1.5, 0.10), (5, 0.10), (25, 0.06)])
        return np.exp(amplitude + 1j * stripes([(1.5, 0.08), (6, 0.15), (30, 0.40)]))

    grain = 0.04 * (_field(rng, (size, size), 1.5) + 1j * _field(rng, (size, size), 1.5))
    return np.outer(mirror(), mirror()) * np.exp(grain) * taper(size, (size - n) // 2)


def taper(size, width):
    edge = np.sin(np.pi / 2 * np.clip((np.arange(size) + 0.5) / width, 0, 1))
    return np.outer(edge * edge[::-1], edge * edge[::-1])


def make(n=256, seed=0, position_error=0.0, strength=1.0, snr_db=60.0, reach=0.04):
    """Truth, data and the paper's starting point; reach is the scan's half-width / n."""
    rng = np.random.default_rng(seed)
    m = n + n // 8
    size = m + 2 * (int(1.3 * reach * n) + 16)
    distance = 4.3e-3 * n / 1024
    fresnel = WAVELENGTH * distance / PIXEL**2
    obj, probe = star(rng, size, n, strength), kb_probe(rng, m, n)
    grid = np.linspace(-1, 1, 4)
    pos = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2) + rng.uniform(-0.3, 0.3, (16, 2))
    pos = pos * reach * n + (size - m) / 2
    exact = Model(np.zeros((16, n, n)), m, fresnel, pos, dtype=np.complex128)

    def measure(wave):
        clean = np.abs(exact.propagate(wave)) ** 2
        sigma = np.sqrt(np.mean(clean**2)) * 10 ** (-snr_db / 20)
        return np.maximum(clean + sigma * rng.standard_normal(clean.shape), 0)

    frames, flat = measure(probe * exact.shift(obj, pos)), measure(probe[None])[0]
    nominal = pos + rng.uniform(-position_error, position_error, pos.shape)
    back = exact.backpropagate(np.sqrt(flat)[None])[0]
    rim = 3 * (m - n) // 4
    back = np.pad(back[rim:-rim, rim:-rim], rim, "symmetric") * taper(m, (m - n) // 2)
    return {
        "frames": frames.astype(np.float32),
        "flat": flat.astype(np.float32),
        "positions": nominal,
        "wavelength": WAVELENGTH,
        "pixel": PIXEL,
        "distance": distance,
        "object_start": paganin(frames / flat, nominal + (m - n) // 2, size, fresnel).astype(np.complex64),
        "probe_start": back.astype(np.complex64),
        "true_object": obj.astype(np.complex64),
        "true_probe": probe.astype(np.complex64),
        "true_positions": pos,
    }


def paganin(ratios, corners, size, fresnel):
    n = ratios.shape[-1]
    total, count = np.zeros((size, size)), np.zeros((size, size))
    for ratio, (y, x) in zip(ratios, np.rint(corners).astype(int), strict=False):
        total[y : y + n, x : x + n] += ratio
        count[y : y + n, x : x + n] += 1
    mean = np.where(count > 0, total / np.maximum(count, 1), ratios.mean())
    f = fft.fftfreq(size)
    contact = fft.ifft2(fft.fft2(mean) / (1 + np.pi * fresnel * DELTA_BETA * (f[:, None] ** 2 + f**2)))
    return np.exp(0.5j * DELTA_BETA * np.log(contact.real))


def model_of(scene, dtype=np.complex64):
    fresnel = scene["wavelength"] * scene["distance"] / scene["pixel"] ** 2
    amplitude = np.sqrt(scene["frames"]).astype(np.zeros(0, dtype).real.dtype)
    return Model(amplitude, len(scene["probe_start"]), float(fresnel), scene["positions"], dtype=dtype)


def phase_error(obj, scene):
    """RMS phase error in radians over the central three quarters of a frame, less a plane."""
    truth, half = scene["true_object"], 3 * scene["frames"].shape[-1] // 8
    window = (slice(len(truth) // 2 - half, len(truth) // 2 + half),) * 2
    ratio = obj[window] * truth[window].conj()
    error = np.angle(ratio * ratio.sum().conj()).ravel().astype(float)
    plane = np.stack([np.ones(error.size), *np.mgrid[: 2 * half, : 2 * half].reshape(2, -1)], 1)
    return float(np.std(error - plane @ np.linalg.lstsq(plane, error, rcond=None)[0]))


def write_cxi(path, scene):
    """A parallel-beam CXI file: the detector's pixel is the object's."""
    pixel, (rows, columns) = scene["pixel"], scene["positions"].T
    with h5py.File(path, "w") as f:
        f["cxi_version"] = 160
        f["entry_1/instrument_1/source_1/energy"] = 1.98644586e-25 / scene["wavelength"]
        f["entry_1/sample_1/geometry_1/translation"] = np.stack([columns, rows, 0 * rows], 1) * pixel
        detector = f.create_group("entry_1/instrument_1/detector_1")
        detector["data"], detector["data_white"] = scene["frames"], scene["flat"][None]
        detector["distance"] = scene["distance"]
        detector["x_pixel_size"] = detector["y_pixel_size"] = pixel
        detector["basis_vectors"] = np.array([[0, -pixel], [-pixel, 0], [0, 0]])
        f["entry_1/data_1/data"] = h5py.SoftLink(detector["data"].name)
        f["entry_1/data_1/translation"] = h5py.SoftLink("/entry_1/sample_1/geometry_1/translation")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", type=int)
    parser.add_argument("out")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--position-error", type=float, default=0.0)
    args = parser.parse_args()
    made = make(args.size, args.seed, args.position_error)
    write_cxi(args.out, made)
    np.savez(Path(args.out).with_suffix(".npz"), **made)
