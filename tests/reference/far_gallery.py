"""Far-field scans of several optics and samples, with no probe in the file.

python -m tests.reference.far_gallery CASE out.cxi [--seed 0]      # the truth goes to out.npz

Reconstruct it with --far-field.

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

from tests.reference.gallery import (
    band_limited,
    cells,
    clipped,
    code,
    dead_rows,
    grating,
    odd_frames,
    texture,
)
from tests.reference.scene import PIXEL, _field, write_cxi
from tests.reference.textbook import Model

WAVELENGTH, DETECTOR_PIXEL = 1.5e-10, 75e-6


def _focused(rng, n, pupil, widths, aberration):
    """The wave of a lens whose pupil has radius 1, defocused to these shares of the window."""
    fy, fx = np.meshgrid(*[fft.fftshift(fft.fftfreq(n))] * 2, indexing="ij")
    na = 0.16
    phase = -np.pi * n / (2 * na) * (widths[0] * fy**2 + widths[1] * fx**2) + aberration * _field(
        rng, (n, n), n / 25
    )
    lit = ndimage.gaussian_filter(pupil(fy / na, fx / na).astype(float), 0.6)
    return fft.fftshift(fft.ifft2(fft.ifftshift(lit * np.exp(1j * phase))))


def zone_plate(rng, n, widths=(0.35, 0.35), aberration=0.3):
    return _focused(rng, n, lambda y, x: (np.hypot(y, x) < 1) & (np.hypot(y, x) > 0.35), widths, aberration)


def mirrors(rng, n, widths=(0.25, 0.25), aberration=0.6):
    return _focused(rng, n, lambda y, x: (abs(y) < 0.8) & (abs(x) < 0.55), widths, aberration)


def pinhole(rng, n):
    y, x = np.mgrid[:n, :n] - n / 2
    hole = ndimage.gaussian_filter(
        (np.hypot(y, x) < 0.17 * n + _field(rng, (n, n), 3) * 0.5).astype(float), 0.6
    )
    f = fft.fftfreq(n)
    return fft.ifft2(fft.fft2(hole) * np.exp(-1j * np.pi * 0.3 * n * (f[:, None] ** 2 + f**2)))


def make(
    n=64, seed=0, sample=texture, strength=0.5, probe=zone_plate, optics=None, photons=1e7, count=200,
    step=0.09,
    raster=False, position_error=0.3, turn=0.0, stretch=1.0, beamstop=0, centre=(0, 0), swap=False, gap=0.0,
    spoil=None,
):  # fmt: skip
    """photons: in a frame. step: between positions / n. turn (degrees), stretch: of the stated positions.
    beamstop: its radius in pixels. centre: the beam from the frame's middle. swap: the stated axes.
    gap: λ z / pixel² to a second layer of the sample; the truth is then the product of both.
    spoil: changes the counts.
    """
    rng = np.random.default_rng(seed)
    if raster:
        grid = np.arange(round(count**0.5)) - round(count**0.5) / 2
        pos = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2) * round(step * n)
    else:
        k = np.arange(count) + 0.5
        pos = step * n * np.sqrt(k / np.pi)[:, None] * np.stack([np.sin(2.39996 * k), np.cos(2.39996 * k)], 1)
    stated = pos + rng.uniform(-position_error, position_error, pos.shape)
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    stated = stretch * stated[:, :: -1 if swap else 1] @ [[cos, sin], [-sin, cos]]
    size = n + 2 * (int(np.abs(pos).max()) + 12)
    obj, beam = band_limited(sample(rng, size, 2 * n, strength)), probe(rng, n, **(optics or {}))
    beam *= (photons / (np.abs(beam) ** 2).sum()) ** 0.5
    pos, stated = pos + (size - n) / 2, stated + (size - n) / 2
    between = Model(np.zeros((len(pos), n, n)), n, gap, pos)
    waves = beam * between.shift(obj, pos)
    if gap:
        layer = band_limited(code(rng, size, 2 * n, 0.8))
        waves, obj = between.propagate(waves) * between.shift(layer, pos), obj * layer
    intensity = np.abs(fft.fftshift(fft.fft2(waves, norm="ortho"), (1, 2))) ** 2
    frames = rng.poisson(np.roll(intensity, centre, (1, 2))).astype(np.uint32)
    stopped = np.hypot(*(np.mgrid[:n, :n] - n // 2)) < beamstop
    frames[:, stopped] = 0
    return {
        "frames": (spoil or np.asarray)(frames), "stopped": stopped, "positions": stated,
        "true_object": obj.astype(np.complex64), "true_probe": beam.astype(np.complex64),
        "true_positions": pos,
    }  # fmt: skip


def write(path, made):
    n = made["frames"].shape[-1]
    distance = PIXEL * n * DETECTOR_PIXEL / WAVELENGTH
    write_cxi(
        path,
        made | {"flat": made["frames"][0], "pixel": PIXEL, "wavelength": WAVELENGTH, "distance": distance},
    )
    with h5py.File(path, "r+") as f:
        detector = f["entry_1/instrument_1/detector_1"]
        del detector["data_white"]
        detector["x_pixel_size"][()] = detector["y_pixel_size"][()] = DETECTOR_PIXEL
        detector["basis_vectors"][()] *= DETECTOR_PIXEL / PIXEL
        detector["mask"] = made["stopped"].astype(np.uint32)


def error(obj, positions, made):
    """RMS phase error in radians inside the scanned area, less a plane and a translation."""
    truth, true_pos, n = made["true_object"], made["true_positions"], made["frames"].shape[-1]
    size, pad = len(truth), 128
    corner = np.rint(np.median(positions - true_pos, 0)).astype(int) + pad
    obj = np.pad(obj, pad, "edge")[corner[0] : corner[0] + size, corner[1] : corner[1] + size]
    middle = true_pos.mean(0) + n / 2
    radius = 0.8 * np.abs(true_pos - true_pos.mean(0)).max()
    region = np.hypot(*(np.mgrid[:size, :size] - middle[:, None, None])) < radius
    weight = ndimage.gaussian_filter(region.astype(float), 4)

    def wrong_phase(shift):
        moved = fft.ifft2(ndimage.fourier_shift(fft.fft2(obj), shift))
        phase = np.ma.masked_array(np.angle(moved * truth.conj()), ~region)
        wrong = np.asarray(unwrap_phase(phase, rng=0))[region]
        plane = np.column_stack([np.ones(len(wrong)), *np.nonzero(region)])
        return float(np.std(wrong - plane @ np.linalg.lstsq(plane, wrong, rcond=None)[0]))

    slopes = [
        np.angle(o * np.roll(o, 1, 0).conj()) + np.angle(o * np.roll(o, 1, 1).conj()) for o in (truth, obj)
    ]
    slopes = [(s - s[region].mean()) * weight for s in slopes]
    return min(
        wrong_phase(s)
        for s in (phase_cross_correlation(*slopes, upsample_factor=50, normalization=None)[0], (0, 0))
    )


CASES = {
    "zone-plate": {},
    "in-focus": {"optics": {"widths": (0.0, 0.0)}, "step": 0.03},
    "upstream": {"optics": {"widths": (-0.35, -0.35)}},
    "mirrors": {"probe": mirrors},
    "astigmatic": {"probe": mirrors, "optics": {"widths": (0.3, -0.2)}},
    "aberrated": {"optics": {"aberration": 1.5}},
    "pinhole": {"probe": pinhole},
    "weak": {"strength": 0.05},
    "thick": {"strength": 2.0},
    "thick-cells": {"sample": cells, "strength": 12.0},
    "grating": {"sample": grating, "strength": 0.8},
    "raster": {"raster": True, "position_error": 0.0},
    "sparse": {"step": 0.16},
    "loose-stage": {"position_error": 3.0},
    "turned": {"turn": 3.0},
    "stretched": {"stretch": 1.05},
    "beamstop": {"beamstop": 6},
    "off-centre": {"centre": (5, -8)},
    "dim": {"photons": 1e4},
    "steep": {"sample": code, "strength": 2.8},
}
CLEAN = tuple(CASES)
CASES |= {
    "odd-frames": {"spoil": odd_frames},
    "clipped": {"spoil": clipped},
    "dead-rows": {"spoil": dead_rows},
    "swapped-axes": {"swap": True},
    "turned-far": {"turn": 25.0},
    "two-layers": {"gap": 40.0},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("out")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    scan = make(seed=args.seed, **CASES[args.case])
    write(args.out, scan)
    np.savez(Path(args.out).with_suffix(".npz"), **scan)
