"""Rotation data harder than rotation.py's: holotomography, a crooked axis, a sample wider than the field.

python -m tests.reference.volumes CASE FOLDER [--size 96] [--angles 120] [--seed 0]

A ptychographic case writes scan_N.cxi and angles.txt, as rotation.py does. A holotomographic case writes
plane_J.nx, one NXtomo file for each sample plane as ESRF's ID16A does, with one frame for each angle.
Both write truth.npz, whose `delta` has rotation.py's axes and the pixel of the first plane. Projections are
exact line integrals, taken where each detector pixel looks, so no resampler or projector shares their errors.
"""

import argparse
from pathlib import Path

import h5py
import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

from tests.reference.scene import DELTA_BETA, PIXEL, WAVELENGTH, kb_probe, write_cxi
from tests.reference.textbook import Model

PEAK_PHASE = 4.0  # radians through 0.6 of a frame's width
PLANES = np.array([1.0, 1.0429, 1.2145, 1.5708])  # from the focus, over the first's
FOCUS_TO_DETECTOR = 1.213


class Pillar:
    """A cylinder of density 1 with sharp beads and smooth lumps. Lengths are in pixels from its centre."""

    def __init__(self, rng, n, radius):
        self.radius, beads = radius * n, []
        while len(beads) < round(40 * (radius / 0.3) ** 2):
            centre, r = rng.uniform(-1, 1, 3) * n * [0.5, radius, radius], rng.uniform(0.025, 0.07) * n
            if np.hypot(*centre[1:]) + r < 0.95 * self.radius and all(
                np.linalg.norm(centre - b[:3]) > r + b[3] for b in beads
            ):
                beads.append(np.array([*centre, r, rng.choice([-1.0, -0.5, 0.5, 1.0])]))
        lumps = np.column_stack([rng.uniform(-1, 1, (len(beads) * 8, 3)) * n * [0.5, radius, radius]])
        lumps = lumps[np.hypot(*lumps[:, 1:].T) < 0.8 * self.radius]
        self.beads = np.array(beads)
        self.lumps = np.column_stack(
            [lumps, rng.uniform(0.012, 0.03, len(lumps)) * n, rng.normal(0, 0.3, len(lumps))]
        )

    def thickness(self, rows, columns, angle, roll=0.0, pitch=0.0):
        """Line integrals on a grid. The axis is turned by `roll` about the beam, by `pitch` towards it."""
        z = rows[:, None] * np.cos(roll) + columns * np.sin(roll)
        u = columns * np.cos(roll) - rows[:, None] * np.sin(roll)

        def seen(items):
            depth = items[:, 2] * np.sin(angle) + items[:, 1] * np.cos(angle)
            across = items[:, 2] * np.cos(angle) - items[:, 1] * np.sin(angle)
            for down, over, (r, contrast) in zip(
                items[:, 0] * np.cos(pitch) + depth * np.sin(pitch), across, items[:, 3:], strict=False
            ):
                row, column = (
                    down * np.cos(roll) - over * np.sin(roll),
                    over * np.cos(roll) + down * np.sin(roll),
                )
                near = np.s_[slice(*np.searchsorted(rows, [row - 4 * r, row + 4 * r])),
                             slice(*np.searchsorted(columns, [column - 4 * r, column + 4 * r]))]  # fmt: skip
                yield near, (z[near] - down) ** 2 + (u[near] - over) ** 2, r, contrast

        total = 2 * np.sqrt(np.maximum(self.radius**2 - u**2, 0)) / np.cos(pitch)
        for near, squared, r, contrast in seen(self.beads):
            total[near] += 2 * contrast * np.sqrt(np.maximum(r**2 - squared, 0))
        for near, squared, r, contrast in seen(self.lumps):
            total[near] += contrast * r * (2 * np.pi) ** 0.5 * np.exp(-squared / (2 * r**2))
        return total

    def density(self, n):
        grid = ((np.arange(2 * n) + 0.5) / 2 - n / 2).astype(np.float32)
        total = np.repeat((np.hypot(grid[:, None], grid) < self.radius).astype(np.float32)[None], 2 * n, 0)
        for items, profile in (self.beads, lambda q: q < 1), (self.lumps, lambda q: np.exp(-q / 2)):
            for *centre, r, contrast in items:
                near = tuple(slice(*np.searchsorted(grid, [c - 4 * r, c + 4 * r])) for c in centre)
                z, y, x = ((grid[s] - c) ** 2 for s, c in zip(near, centre, strict=False))
                total[near] += contrast * profile((z[:, None, None] + y[:, None] + x) / r**2)
        return total.reshape(n, 2, n, 2, n, 2).mean((1, 3, 5))


def write(
    folder, n=96, angles=120, seed=0, planes=0, photons=1e4, radius=0.3, axis=2.6, span=180,
    roll=0.0, pitch=0.0,
    jitter=1.0, flux=0.0,
):  # fmt: skip
    """planes: of a holotomography; 0 gives a scan of 9 positions at each angle. radius: the sample's / n.
    axis: pixels from the field's middle. roll, pitch: degrees. flux: its rms change from frame to frame.
    """
    rng, folder = np.random.default_rng(seed), Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    sample, degrees = Pillar(rng, n, radius), np.arange(angles) * span / angles
    fresnel = (0.8 if planes else 0.4) * n
    m, per_pixel = n + 2 * round(0.3 * fresnel), PEAK_PHASE / (0.6 * n)
    probe, distance = kb_probe(rng, m, n), fresnel * PIXEL**2 / WAVELENGTH

    def frames(beam, plane_fresnel, windows, angle, step=1.0):
        """windows: (K, 2), the middle of each frame from the sample's. step: a pixel on the sample."""
        grid = ((np.arange(2 * m) + 0.5) / 2 - m / 2) * step
        tilts = np.radians([angle, roll, pitch])
        phase = [-per_pixel * sample.thickness(grid + y, grid + x, *tilts) for y, x in windows]
        phase = np.reshape(phase, (-1, m, 2, m, 2)).mean((2, 4))
        return counted(beam * np.exp(phase * (1 / DELTA_BETA + 1j)), plane_fresnel)

    def counted(waves, plane_fresnel):
        model = Model(np.zeros((1, n, n)), m, plane_fresnel, np.zeros((1, 2)))
        gain = photons * (1 + flux * rng.standard_normal((len(waves), 1, 1)))
        return rng.poisson(gain * np.abs(model.propagate(waves)) ** 2).astype(np.uint32)

    true_windows = []
    if planes:
        first = FOCUS_TO_DETECTOR / 2 * (1 - (1 - 4 * distance / FOCUS_TO_DETECTOR) ** 0.5)
        for j, z in enumerate(first * PLANES[:planes], 1):
            to_detector = WAVELENGTH * first**2 * (1 / z - 1 / FOCUS_TO_DETECTOR) / PIXEL**2
            beam = Model(np.zeros((1, m, m)), m, fresnel - to_detector, np.zeros((1, 2))).propagate(
                probe[None]
            )
            windows = rng.uniform(-0.08, 0.08, (angles, 2)) * n
            errors = (
                rng.uniform(-jitter, jitter, (angles, 2))
                + (rng.uniform(-3, 3, 2) if j > 1 else 0)
                - [0, axis]
            )
            shots = [
                frames(beam, to_detector, [w], a, z / first)
                for w, a in zip(windows + errors, degrees, strict=False)
            ]
            true_windows.append(windows + errors)
            flats = counted(np.repeat(beam, 10, 0), to_detector)
            _nxtomo(folder / f"plane_{j}.nx", np.concatenate(shots), flats, windows, degrees, z, first, rng)
    else:
        k = np.arange(9)
        windows = 0.12 * n * (np.sqrt((k + 0.5) / 9) * np.array([np.sin(2.4 * k), np.cos(2.4 * k)])).T
        for i, angle in enumerate(degrees):
            moved = windows + rng.uniform(-jitter, jitter, 2) - [0, axis]
            true_windows.append(moved)
            scan = {"frames": frames(probe, fresnel, moved, angle), "flat": counted(probe[None], fresnel)[0]}
            geometry = {"positions": windows, "wavelength": WAVELENGTH, "pixel": PIXEL, "distance": distance}
            write_cxi(folder / f"scan_{i}.cxi", scan | geometry)
        np.savetxt(folder / "angles.txt", degrees, "%.4f")
    delta = per_pixel * WAVELENGTH / (2 * np.pi * PIXEL) * sample.density(n)
    np.savez(folder / "truth.npz", delta=delta, probe=probe, windows=true_windows)


def _nxtomo(path, shots, flats, windows, degrees, z, first, rng):
    """Five darks, five flats, the frames, five flats; all with the detector's offset of 100 counts."""
    keys = np.repeat([2, 1, 0, 1], [5, 5, len(shots), 5])
    stack = np.concatenate([0 * flats[:5], flats[:5], shots, flats[5:]])
    stack = np.rint(stack + rng.normal(100, 1.5, stack.shape)).astype(np.uint32)

    def per_frame(values):
        return np.concatenate([np.zeros(10), values, np.zeros(5)])

    pixel = PIXEL * FOCUS_TO_DETECTOR / first * 1e6
    with h5py.File(path, "w") as f:
        entry = f.create_group("entry0000")
        entry.attrs["NX_class"], entry["definition"] = "NXentry", "NXtomo"
        entry["instrument/detector/data"] = stack
        entry["instrument/detector/image_key"] = entry["instrument/detector/image_key_control"] = keys
        for name, (value, unit) in {
            "instrument/beam/incident_energy": (1.23984198e-9 / WAVELENGTH, "keV"),
            "instrument/source/distance": (-z * 1e3, "mm"),
            "instrument/detector/distance": ((FOCUS_TO_DETECTOR - z) * 1e3, "mm"),
            "instrument/detector/x_pixel_size": (pixel, "um"),
            "instrument/detector/y_pixel_size": (pixel, "um"),
            "sample/rotation_angle": (per_frame(degrees), "degree"),
            "sample/x_translation": (per_frame(-windows[:, 1] * PIXEL * 1e3), "mm"),
            "sample/y_translation": (per_frame(windows[:, 0] * PIXEL * 1e3), "mm"),
        }.items():
            entry[name] = value
            entry[name].attrs["units"] = unit


def error(delta, truth, level=False):
    """Relative L2 error of δ inside the field, a translation aside. level: a constant aside too."""
    n = len(truth)
    delta = np.pad(delta, n // 2)
    delta = delta[tuple(slice((s - n) // 2, (s - n) // 2 + n) for s in delta.shape)]
    z, y, x = np.ogrid[:n, :n, :n]
    inside = (np.hypot(y - (n - 1) / 2, x - (n - 1) / 2) < 0.35 * n) & (abs(z - (n - 1) / 2) < 0.3 * n)
    window = ndimage.gaussian_filter(inside.astype(np.float32), 3)
    edges = (ndimage.gaussian_laplace(v, 1) * window for v in (truth, delta))
    shift = phase_cross_correlation(*edges, upsample_factor=20, normalization=None)[0]
    wrong = (ndimage.shift(delta, shift, order=3) - truth)[inside].astype(float)
    return float(np.linalg.norm(wrong - level * wrong.mean()) / np.linalg.norm(truth[inside]))


CASES = {
    "plain": {},
    "crooked": {"roll": 2.0, "pitch": 2.0},
    "wide": {"radius": 0.8},
    "half-turned": {"radius": 0.6, "axis": 35.0, "span": 360},
    "four-planes": {"planes": 4, "flux": 0.02},
    "four-planes-dim": {"planes": 4, "photons": 100},
    "one-plane": {"planes": 1},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("folder")
    for name, default in {"size": 96, "angles": 120, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    write(args.folder, args.size, args.angles, args.seed, **CASES[args.case])
