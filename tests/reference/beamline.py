"""Near-field scans as an instrument gives them: every small imperfection at once.

python -m tests.reference.beamline CASE out.cxi [--size 128] [--seed 0]      # the truth goes to out.npz

Unlike gallery.py, nothing here is computed with the model that reconstructs it. The wave lives on a grid
twice
as fine as the detector, the beam is far wider than the frame, and each pixel integrates the light on it.
`IDEAL` has no more than that. `USUAL` adds amounts that a good instrument has on a good day.
"""

import argparse
from pathlib import Path

import h5py
import numpy as np
from scipy import fft, ndimage

from tests.reference import gallery
from tests.reference.scene import PIXEL, WAVELENGTH, _field, star, write_cxi

FINE = 2

USUAL = {
    "source": 0.4,  # σ of the blur from the source's size and vibration, in pixels
    "scintillator": 0.6,  # σ of the point spread's core; it blurs the noise too
    "glare": 0.05,  # the share of the light in the point spread's tail, whose σ is 8 pixels
    "gain": 0.02,  # rms of the pixels' fixed gains; the flats have it too
    "read_noise": 3.0,  # in photons, over an offset of 100 that the dark frames show
    "flux": 0.01,  # rms from frame to frame, with a top-up of thrice that in mid-scan
    "drift": 0.4,  # pixels that the mirrors' stripes move from the first flat to the last; the dust stays
    "stage_scale": 0.005,
    "distortion": 0.3,  # pixels by which the detector's optics move a corner outwards
}
IDEAL = dict.fromkeys(USUAL, 0.0)


class Beam:
    """A Kirkpatrick-Baez beam on the fine grid: stripes from each mirror's figure, and dust on a window."""

    def __init__(self, rng, size, n, drift):
        def stripes(scales):
            return sum(a * _field(rng, size, FINE * s) for s, a in scales)

        def mirror():
            return np.exp(
                stripes([(1, 0.08), (3, 0.10), (n / 12, 0.06)])
                + 1j * stripes([(1, 0.08), (3, 0.15), (n / 10, 0.4)])
            )

        dust = 0.04 * (_field(rng, (size, size), FINE * 1.5) + 1j * _field(rng, (size, size), FINE * 1.5))
        self.mirrors, self.drift, self.turns = (mirror(), mirror()), drift, rng.uniform(0, 2 * np.pi)
        self.dust = np.exp(dust) / np.sqrt(np.mean(np.abs(np.outer(*self.mirrors) * np.exp(dust)) ** 2))

    def at(self, time):
        """time: 0 at the first flats and 1 at the last. The path is not straight."""
        moves = FINE * self.drift * np.array([0.8 * (time - 0.5), 0.3 * np.sin(7 * time + self.turns)])
        moved = (
            fft.ifft(ndimage.fourier_shift(fft.fft(m), move))
            for m, move in zip(self.mirrors, moves, strict=False)
        )
        return (np.outer(*moved) * self.dust).astype(np.complex64)


class Instrument:
    """Turns exit waves on the fine grid into a camera's frames of n × n pixels."""

    def __init__(self, rng, n, fresnel, photons, faults):
        self.rng, self.n, self.photons, self.faults = rng, n, photons, faults
        self.side = fft.next_fast_len(n + 2 * round(0.7 * fresnel) + 32)
        self.side += (self.side - n) % 2
        self.frequencies = fft.fftfreq(FINE * self.side, 1 / FINE)
        self.gains = 1 + faults["gain"] * _field(rng, (n, n), 0.7)

    def propagated(self, wave, fresnel):
        chirp = np.exp(-1j * np.pi * fresnel * self.frequencies**2).astype(np.complex64)
        return fft.ifft2(fft.fft2(wave.astype(np.complex64)) * np.outer(chirp, chirp))

    def frame(self, wave, fresnel, time, source=1.0):
        """source: a factor on the source's blur, which falls as the sample leaves the focus."""
        faults, rng, n, rim = self.faults, self.rng, self.n, 16
        light = np.abs(self.propagated(wave, fresnel)) ** 2
        first, wide = FINE * ((self.side - n) // 2 - rim), n + 2 * rim
        light = light[first : first + FINE * wide, first : first + FINE * wide]
        light = ndimage.gaussian_filter(light, FINE * source * faults["source"])
        if faults["distortion"]:
            grid = np.indices(light.shape) - (FINE * wide - 1) / 2
            outwards = faults["distortion"] / (n / 2**0.5) * (grid**2).sum(0) / (FINE * n) ** 2 * 2
            light = ndimage.map_coordinates(
                light, grid * (1 - outwards) + (FINE * wide - 1) / 2, order=3, mode="nearest"
            )
        flux = 1 + faults["flux"] * (rng.standard_normal() + 3 * (time > 0.55))
        counts = rng.poisson(self.photons * flux / FINE**2 * light.clip(0)).astype(np.float32)
        counts = ndimage.gaussian_filter(counts, FINE * faults["scintillator"])
        counts = counts.reshape(wide, FINE, wide, FINE).sum((1, 3))
        counts += faults["glare"] * (ndimage.gaussian_filter(counts, 8) - counts)
        return counts[rim:-rim, rim:-rim] * self.gains + self.dark()

    def dark(self):
        noise = self.faults["read_noise"]
        return (
            self.rng.normal(100, noise, (self.n, self.n)) if noise else np.zeros((self.n, self.n))
        ).astype(np.float32)


def coarse(image):
    """What the detector's grid can hold of an image on the fine one, with the same pixel centres."""
    side = len(image) // FINE
    spectrum = ndimage.fourier_shift(fft.fft2(image), -(FINE - 1) / 2)
    kept = np.r_[: (side + 1) // 2, -(side // 2) : 0]
    return fft.ifft2(spectrum[np.ix_(kept, kept)]) / FINE**2


def make(n=128, seed=0, sample=star, strength=1.0, distance=1.0, photons=2e4, side=4, reach=0.08, **faults):
    """distance, side, reach: as in gallery.py. Each fault that is not given has its USUAL amount."""
    rng, faults = np.random.default_rng(seed), USUAL | faults
    z = distance * 4.3e-3 * n / 1024
    fresnel = WAVELENGTH * z / PIXEL**2
    camera = Instrument(rng, n, fresnel, photons, faults)
    m = camera.side
    size = m + 2 * (int(1.3 * reach * n) + 16)
    obj, beam = sample(rng, FINE * size, FINE * n, strength), Beam(rng, FINE * m, n, faults["drift"])
    grid = np.linspace(-1, 1, side)
    moves = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2) + rng.uniform(-0.9, 0.9, (side**2, 2)) / (
        side - 1
    )
    moves = np.clip(moves, -1.3, 1.3) * reach * n
    spectrum, frames = fft.fft2(obj.astype(np.complex64)), []
    for move, time in zip(moves + (size - m) / 2, np.linspace(0.1, 0.9, len(moves)), strict=False):
        window = fft.ifft2(ndimage.fourier_shift(spectrum, -FINE * move))[: FINE * m, : FINE * m]
        frames.append(camera.frame(beam.at(time) * window, fresnel, time))
    flats = [camera.frame(beam.at(time), fresnel, time) for time in (0, 0.02, 0.04, 0.96, 0.98, 1)]
    stated = moves * (1 + faults["stage_scale"]) + rng.uniform(-0.5, 0.5, moves.shape)
    return {
        "frames": np.array(frames),
        "flats": np.array(flats),
        "darks": np.array([camera.dark() for _ in range(10)]),
        "positions": stated + (size - m) / 2,
        "wavelength": WAVELENGTH,
        "pixel": PIXEL,
        "distance": z,
        "true_object": coarse(obj).astype(np.complex64),
        "true_probe": coarse(beam.at(0.5)).astype(np.complex64),
        "true_positions": moves + (size - m) / 2,
    }


def write(path, made):
    write_cxi(path, made | {"flat": made["flats"][0]})
    with h5py.File(path, "r+") as f:
        detector = f["entry_1/instrument_1/detector_1"]
        del detector["data_white"]
        detector["data_white"], detector["data_dark"] = made["flats"], made["darks"]


error = gallery.error

CASES = {
    "ideal": IDEAL,
    "usual": {},
    "usual-cells": {"sample": gallery.cells, "strength": 6.0},
    "usual-code": {"sample": gallery.code, "strength": 1.2},
    "usual-texture": {"sample": gallery.texture, "strength": 0.5},
    "usual-far": {"distance": 3.0},
    "restless": {"drift": 1.5, "flux": 0.03},
    "large-source": {"source": 1.3},
} | {f"only-{name}": IDEAL | {name: amount} for name, amount in USUAL.items()}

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
