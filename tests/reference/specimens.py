"""Rotation data through beamline.py's instrument: two materials, a loose stage, a foil, a sample that
deforms.

python -m tests.reference.specimens CASE FOLDER [--size 80] [--angles 100] [--seed 0]

The files and axes are those of volumes.py. Scans are numbered in the order in which they were taken.
`error(delta, truth)` scores a volume against the loaded truth.npz.
"""

import argparse
import copy
from pathlib import Path

import numpy as np
from scipy import fft, ndimage
from skimage.registration import phase_cross_correlation

from tests.reference import beamline, volumes
from tests.reference.beamline import FINE, IDEAL, USUAL
from tests.reference.scene import PIXEL, WAVELENGTH
from tests.reference.volumes import FOCUS_TO_DETECTOR, PEAK_PHASE, PLANES, Pillar

METAL_DELTA_BETA = 12.0


class Foil(Pillar):
    """The beads and lumps of a plate that is normal to the axis and far wider than the field.

    The plate's own matter adds the same to every ray, so it is left out.
    """

    def __init__(self, rng, n, radius):
        def scattered(count, sizes, contrasts):
            centres = rng.uniform(-1, 1, (count, 3)) * n * [0.1, 1.0, 1.0]
            return np.column_stack([centres, rng.uniform(*sizes, count) * n, contrasts])

        self.radius = 0.0
        self.beads = scattered(260, (0.025, 0.06), rng.choice([-1.0, -0.5, 0.5, 1.0], 260))
        self.lumps = scattered(900, (0.012, 0.03), rng.normal(0, 0.3, 900))


def metal_of(sample):
    """The densest beads, which absorb far more than the rest."""
    metal = copy.copy(sample)
    metal.radius, metal.beads, metal.lumps = 0.0, sample.beads[sample.beads[:, 4] == 1], sample.lumps[:0]
    return metal


def deformed(sample, n, amount):
    """The sample and the factor on its density. At amount 1 it has shrunk by 12% and is wrung by up to 5
    pixels in 80.
    """
    moved, scale = copy.copy(sample), 1 - 0.12 * amount
    moved.radius = scale * sample.radius
    for name in "beads", "lumps":
        items = getattr(sample, name).copy()
        across = items[:, 2] + 1j * items[:, 1]
        across *= np.exp(0.2j * amount * np.sin(5 * items[:, 0] / n + 3 * np.abs(across) / n))
        items[:, 2], items[:, 1] = across.real, across.imag
        items[:, :4] *= scale
        setattr(moved, name, items)
    return moved, scale**-3


def stage_errors(rng, n, degrees, loose):
    """Jitter; with `loose` also a vertical drift and a runout, in the proportions seen at ESRF's ID16A."""
    time, turn = np.linspace(0, 1, len(degrees)), np.radians(degrees)
    runout = sum(np.sin(k * turn + rng.uniform(0, 2 * np.pi)) / k for k in (2, 3, 4))
    drift = 0.03 * n * rng.uniform(0.3, 1) * (1 - np.exp(-3 * time))
    return rng.uniform(-0.5, 0.5, (len(degrees), 2)) + loose * np.column_stack([drift, runout])


def write(
    folder,
    n=80,
    angles=100,
    seed=0,
    planes=0,
    body=Pillar,
    pitch=0.0,
    span=180,
    sweeps=1,
    damage=0.0,
    loose=False,
    photons=1e4,
    axis=2.6,
    faults=USUAL,
    radius=0.3,
    distance=1.0,
    strength=1.0,
    delta_beta=100.0,
):
    """planes: of a holotomography; 0 gives a scan of 9 positions at each angle. sweeps: interlaced turns.
    damage: the `deformed` amount at the end. loose: see `stage_errors`; planes are then offset by up to 0.08
    n.
    distance, strength: factors on the usual propagation and phase.
    """
    rng, folder = np.random.default_rng(seed), Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    sample, per_pixel = body(rng, n, radius), strength * PEAK_PHASE / (0.6 * n)
    degrees = np.concatenate([np.arange(first, angles, sweeps) for first in range(sweeps)]) * span / angles
    times = np.linspace(0, 1, angles)
    fresnel = distance * (1.2 if planes else 0.4) * n
    camera, distance = beamline.Instrument(rng, n, fresnel, photons, faults), fresnel * PIXEL**2 / WAVELENGTH
    m = camera.side
    beam = beamline.Beam(rng, FINE * m, n, 3 * faults["drift"])  # A whole series takes longer than one scan.

    def transmission(i, middle, side, step=1.0):
        """At angle i, on the fine grid of `side` detector pixels, each `step` voxels wide."""
        now, denser = deformed(sample, n, damage * (1 - np.exp(-2 * times[i])) / (1 - np.exp(-2)))
        grid = ((np.arange(FINE * side) + 0.5) / FINE - side / 2) * step
        rays = grid + middle[0], grid + middle[1], *np.radians([degrees[i], 0, pitch])
        phase, metal = (-per_pixel * denser * part.thickness(*rays) for part in (now, metal_of(now)))
        return np.exp(phase * (1 / delta_beta + 1j) + 2 * metal / METAL_DELTA_BETA).astype(np.complex64)

    if planes:
        first = FOCUS_TO_DETECTOR / 2 * (1 - (1 - 4 * distance / FOCUS_TO_DETECTOR) ** 0.5)
        for j, z in enumerate(first * PLANES[:planes], 1):
            to_detector = WAVELENGTH * first**2 * (1 / z - 1 / FOCUS_TO_DETECTOR) / PIXEL**2

            def shot(time, matter=1, z=z, to_detector=to_detector):
                wave = camera.propagated(beam.at(time), fresnel - to_detector) * matter
                return camera.frame(wave, to_detector, time, first / z) - 100 * bool(faults["read_noise"])

            windows = rng.uniform(-0.08, 0.08, (angles, 2)) * n
            offset = rng.uniform(-1, 1, 2) * (0.08 * n if loose else 3) * (j > 1)
            true = windows + stage_errors(rng, n, degrees, loose) + offset - [0, axis]
            shots = [shot(times[i], transmission(i, true[i], m, z / first)) for i in range(angles)]
            flats = np.array([shot(time) for time in np.repeat([0.0, 1.0], 5)])
            volumes._nxtomo(folder / f"plane_{j}.nx", np.array(shots), flats, windows, degrees, z, first, rng)
    else:
        k, rim = np.arange(9), int(0.12 * n) + 1
        steps = np.rint(
            FINE * 0.12 * n * (np.sqrt((k + 0.5) / 9) * np.array([np.sin(2.4 * k), np.cos(2.4 * k)])).T
        )
        for i, middle in enumerate(stage_errors(rng, n, degrees, loose) - [0, axis]):
            whole, moments = transmission(i, middle, m + 2 * rim), (i + np.linspace(0, 1, 11)) / angles
            views = [whole[y : y + FINE * m, x : x + FINE * m] for y, x in (steps + FINE * rim).astype(int)]
            shots = np.array(
                [
                    camera.frame(beam.at(t) * v, fresnel, t)
                    for t, v in zip(moments, [1, *views, 1], strict=False)
                ]
            )
            scan = {
                "frames": shots[1:-1],
                "flats": shots[[0, -1]],
                "darks": np.array([camera.dark() for _ in range(4)]),
            }
            geometry = {"wavelength": WAVELENGTH, "pixel": PIXEL, "distance": distance}
            beamline.write(
                folder / f"scan_{i}.cxi",
                scan | geometry | {"positions": steps / FINE + rng.normal(0, 0.1, (9, 2))},
            )
        np.savetxt(folder / "angles.txt", degrees, "%.4f")
    states = (deformed(sample, n, amount) for amount in np.unique(damage * np.linspace(0, 0.12, 3)))
    deltas = [
        per_pixel * WAVELENGTH / (2 * np.pi * PIXEL) * denser * now.density(n) for now, denser in states
    ]
    np.savez(folder / "truth.npz", deltas=deltas, pitch=pitch, by_detail=body is Foil or sweeps > 1)


def error(delta, truth):
    """That of volumes.py for a rigid pillar. Else `detail_error`, against the sample as it was early on."""
    if truth["by_detail"]:
        return min(detail_error(delta, state, float(truth["pitch"])) for state in truth["deltas"])
    return volumes.error(delta, truth["deltas"][0])


def detail_error(delta, truth, pitch):
    """Relative L2 error of δ's detail in the field's middle, a translation and the cone that no view measures
    aside.
    """
    n = len(truth)
    delta = np.pad(delta, n // 2)
    delta = delta[tuple(slice((s - n) // 2, (s - n) // 2 + n) for s in delta.shape)]
    z, y, x = np.ogrid[:n, :n, :n]
    inside = (np.hypot(y - (n - 1) / 2, x - (n - 1) / 2) < 0.18 * n) & (abs(z - (n - 1) / 2) < 0.25 * n)
    window = ndimage.gaussian_filter(inside.astype(np.float32), n / 40)
    fz, fy, fx = np.meshgrid(*[fft.fftfreq(n)] * 3, indexing="ij", sparse=True)
    measured = np.hypot(fy, fx) > np.tan(np.radians(abs(pitch))) * np.abs(fz) + 3 / n

    def seen(volume):
        return fft.ifftn(fft.fftn((volume - np.average(volume, weights=window)) * window) * measured).real

    shift = phase_cross_correlation(seen(truth), seen(delta), upsample_factor=20, normalization=None)[0]
    return float(
        np.linalg.norm(seen(ndimage.shift(delta, shift, order=3) - truth)) / np.linalg.norm(seen(truth))
    )


CASES = {
    "ideal-series": {"faults": IDEAL},
    "usual-series": {"loose": True},
    "ideal-planes": {"planes": 4, "faults": IDEAL},
    "usual-planes": {"planes": 4},
    "loose-planes": {"planes": 4, "loose": True},
    "foil": {"body": Foil, "pitch": 30.0, "span": 360, "faults": IDEAL},
    "foil-planes": {"body": Foil, "pitch": 20.0, "span": 360, "planes": 4, "faults": IDEAL},
    "deforming": {"damage": 1.0, "sweeps": 4, "faults": IDEAL},
    "rigid-sweeps": {"sweeps": 4, "faults": IDEAL},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("folder")
    for name, default in {"size": 80, "angles": 100, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    write(args.folder, args.size, args.angles, args.seed, **CASES[args.case])
