"""Near-field scans unlike the star of scene.py: other samples, beams, distances and detectors.

python -m tests.reference.gallery CASE out.cxi [--size 128] [--seed 0]      # the truth goes to out.npz

A case changes one thing of `make`; those in CLEAN obey the plain model.
`error` scores a result's arrays against the truth.
"""

import argparse
from pathlib import Path

import h5py
import numpy as np
from scipy import fft, ndimage
from skimage.registration import phase_cross_correlation
from skimage.restoration import unwrap_phase

from tests.reference.scene import DELTA_BETA, PIXEL, WAVELENGTH, _field, kb_probe, star, taper, write_cxi
from tests.reference.textbook import Model


def _material(phase, delta_beta=DELTA_BETA):
    return np.exp(phase * (1 / delta_beta + 1j))


def cells(rng, size, n, strength):
    """Domes with organelles: mostly slow phase, `strength` radians at their highest."""
    y, x = np.mgrid[:size, :size]
    height = np.zeros((size, size))
    for radius, density, count in (0.3 * n, 1.0, 1.5), (0.08 * n, 1.0, 12), (0.02 * n, 1.5, 80):
        for _ in range(round(count * (size / n) ** 2)):
            (cy, cx), r = rng.uniform(0, size, 2), radius * rng.uniform(0.6, 1.2)
            height += density * np.sqrt(np.maximum(r**2 - (y - cy) ** 2 - (x - cx) ** 2, 0))
    height = ndimage.gaussian_filter(height, 0.7)
    return _material(-strength * height / height.max(), 300)


def code(rng, size, n, strength):
    """A binary mask like the paper's coded aperture, with steps of `strength` radians."""
    cell = max(n // 16, 4)
    bits = rng.random((size // cell + 1,) * 2) < 0.5
    mask = np.kron(bits, np.ones((cell, cell)))[:size, :size]
    return _material(-strength * ndimage.gaussian_filter(mask, 0.8), 10)


def grating(rng, size, n, strength):
    """Periodic, with a few defects, as in a chip."""
    y, x = np.mgrid[:size, :size]
    lines = 0.6 * (np.sin(2 * np.pi * x / 9.3) > 0) + 0.4 * (np.sin(2 * np.pi * y / 13.7) > 0)
    lines *= _field(rng, (size, size), 3) < 2
    return _material(-strength * ndimage.gaussian_filter(lines, 0.8))


def texture(rng, size, n, strength):
    """Structure at every scale, as in a rock or a tissue; `strength` radians rms."""
    field = sum(s**0.7 * _field(rng, (size, size), s) for s in (1, 3, 9, 27))
    return _material(strength * (field - field.max()) / field.std(), 100)


def band_limited(obj):
    """Without detail near the Nyquist frequency, so that no one way of shifting is favoured."""
    window = np.cos(np.pi / 2 * np.clip((np.abs(fft.fftfreq(len(obj))) - 0.2) / 0.2, 0, 1)) ** 2
    return fft.ifft2(fft.fft2(obj) * np.outer(window, window))


def make(
    n=128, seed=0, sample=star, strength=1.0, probe=kb_probe, distance=1.0, photons=1e5, side=4, reach=0.08,
    position_error=0.5, flat=True, blur=0.0, stated_distance=1.0, travel=0.0, spoil=None,
):  # fmt: skip
    """distance: over the star's. side, reach: positions a side, and the scan's half-width / n.
    blur: σ of the detector's point spread, in pixels. stated_distance: the file's over the true one.
    travel: pixels that the sample moves along the columns during an exposure. spoil: changes the counts.
    """
    rng = np.random.default_rng(seed)
    z = distance * 4.3e-3 * n / 1024
    fresnel = WAVELENGTH * z / PIXEL**2
    m = n + 2 * max(n // 16, round(0.4 * fresnel))
    size = m + 2 * (int(1.3 * reach * n) + 16 + int(travel))
    obj, beam = band_limited(sample(rng, size, n, strength)), probe(rng, m, n)
    grid = np.linspace(-1, 1, side)
    pos = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2) + rng.uniform(-0.9, 0.9, (side**2, 2)) / (
        side - 1
    )
    pos = np.clip(pos, -1.3, 1.3) * reach * n + (size - m) / 2
    exact = Model(np.zeros((len(pos), n, n)), m, fresnel, pos)
    empty = np.abs(exact.propagate(beam[None])) ** 2
    beam, empty = beam * (photons / empty.mean()) ** 0.5, empty * photons / empty.mean()
    moves = np.linspace(-0.5, 0.5, 9) * travel * 8 / 9 if travel else [0.0]
    frames = np.mean([np.abs(exact.propagate(beam * exact.shift(obj, pos + [0, d]))) ** 2 for d in moves], 0)

    def measure(intensity):
        return rng.poisson(ndimage.gaussian_filter(intensity, (0, blur, blur))).astype(np.uint32)

    return {
        "frames": (spoil or np.asarray)(measure(frames)), "flat": measure(empty)[0], "has_flat": flat,
        "positions": pos + rng.uniform(-position_error, position_error, pos.shape),
        "wavelength": WAVELENGTH, "pixel": PIXEL, "distance": z * stated_distance,
        "true_object": obj.astype(np.complex64), "true_probe": beam.astype(np.complex64),
        "true_positions": pos, "true_distance": z,
    }  # fmt: skip


def write(path, made):
    write_cxi(path, made)
    if not made["has_flat"]:
        with h5py.File(path, "r+") as f:
            del f["entry_1/instrument_1/detector_1/data_white"]


def error(obj, probe_side, positions, made):
    """RMS phase error in radians where a quarter of the frames or more see the sample, less a plane."""
    truth, true_pos = made["true_object"], made["true_positions"]
    n, m, size, pad = made["frames"].shape[-1], len(made["true_probe"]), len(truth), 128
    offset = np.median(positions - true_pos, 0) + (probe_side - m) / 2 + pad
    corner = np.rint(offset).astype(int)
    obj = np.pad(obj, pad, "edge")[corner[0] : corner[0] + size, corner[1] : corner[1] + size]
    seen = np.zeros((size, size))
    for y, x in np.rint(true_pos + (m - n) / 2).astype(int):
        seen[y + n // 16 : y + n - n // 16, x + n // 16 : x + n - n // 16] += 1
    region = seen >= max(seen.max() / 4, 3)
    weight = ndimage.gaussian_filter(ndimage.binary_erosion(region, iterations=6).astype(float), 3)
    obj = fft.ifft2(ndimage.fourier_shift(fft.fft2(obj), corner - offset))
    slopes = [
        np.angle(o * np.roll(o, 1, 0).conj()) + np.angle(o * np.roll(o, 1, 1).conj()) for o in (truth, obj)
    ]
    rest = phase_cross_correlation(*(s * weight for s in slopes), upsample_factor=50, normalization=None)[0]
    if np.abs(rest).max() < 4:
        obj = fft.ifft2(ndimage.fourier_shift(fft.fft2(obj), rest))
    wrong = np.asarray(unwrap_phase(np.ma.masked_array(np.angle(obj * truth.conj()), ~region), rng=0))[region]
    plane = np.column_stack([np.ones(len(wrong)), *np.nonzero(region)])
    return float(np.std(wrong - plane @ np.linalg.lstsq(plane, wrong, rcond=None)[0]))


def plain_probe(rng, size, n):
    """A beam with a fifth of the usual structure."""
    beam, edge = kb_probe(rng, size, n), taper(size, (size - n) // 2)
    return edge * np.abs(beam / edge) ** 0.2 * np.exp(0.2j * np.angle(beam))


def diffuser(rng, size, n):
    """Speckle from a sheet of paper in the beam."""
    return np.exp(1.2j * _field(rng, (size, size), 2.5)) * taper(size, (size - n) // 2)


def odd_frames(frames):
    """The shutter closes early in one frame, and a readout fails in part of another."""
    frames[3] //= 4
    frames[9, : frames.shape[1] // 4] = 10 * frames.max()
    return frames


def clipped(frames):
    """A counter that is full below its type's maximum."""
    return np.minimum(frames, np.quantile(frames, 0.96).astype(frames.dtype))


def dead_rows(frames):
    """A gap between modules that reads zero and is in no mask."""
    frames[:, frames.shape[1] // 2 + 5 :][:, :3] = 0
    return frames


def camera_units(frames):
    """No fault: an integrating camera, whose units are not photons."""
    return (frames * 0.07).astype(np.float32)


CASES = {
    "star": {},
    "thick-star": {"strength": 4.0},
    "cells": {"sample": cells, "strength": 2.0},
    "thick-cells": {"sample": cells, "strength": 12.0},
    "code": {"sample": code, "strength": 1.2},
    "thick-code": {"sample": code, "strength": 2.6},
    "grating": {"sample": grating, "strength": 0.8},
    "texture": {"sample": texture, "strength": 0.5},
    "thick-texture": {"sample": texture, "strength": 2.0},
    "near": {"distance": 0.25},
    "far": {"distance": 4.0},
    "diffuser": {"probe": diffuser},
    "plain-beam": {"probe": plain_probe},
    "no-flat": {"flat": False},
    "wide": {"sample": code, "strength": 1.2, "side": 8, "reach": 0.8, "position_error": 3.0},
    "loose-stage": {"position_error": 10.0},
    "camera-units": {"spoil": camera_units},
}
CLEAN = tuple(CASES)
CASES |= {
    "dim": {"photons": 100},
    "very-dim": {"photons": 10},
    "dim-cells": {"sample": cells, "strength": 2.0, "photons": 100},
    "odd-frames": {"spoil": odd_frames},
    "clipped": {"spoil": clipped},
    "dead-rows": {"spoil": dead_rows},
    "scintillator": {"blur": 1.0},
    "wrong-distance": {"stated_distance": 1.1},
    "fly": {"travel": 4.0},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("out")
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    scan = make(args.size, args.seed, **CASES[args.case])
    write(args.out, scan)
    np.savez(Path(args.out).with_suffix(".npz"), **scan)
