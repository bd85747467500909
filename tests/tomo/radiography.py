"""Radiographs of a pillar and of a grainy tube, from exact line integrals, and what `tomo` makes of them."""

import h5py
import numpy as np

from bh_solvers.tomo.alignment import align
from bh_solvers.tomo.volume import doubts, reconstruct_slabs
from bh_solvers.tomo.workspace import Workspace
from bh_solvers.workflows.tomo.projections import opened_input
from bh_solvers.workflows.tomo.request import VolumeRequest

DARK = 100


def grainy_tube(n, rows, degrees, centres, seed=0, radius=0.8, grain=0.03):
    """Line integrals (angles, rows, n), of 1 or so, of a tube full of grains. centres: (angles, 2)."""
    rng, radius, grain = np.random.default_rng(seed), radius * n, grain * n
    height = rows / 2 + 2 * grain + 3
    count = int(0.3 * radius**2 * height / grain**3)
    reach, turn = 0.88 * radius * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
    heights, sizes = rng.uniform(-height, height, count), grain * rng.uniform(0.6, 1.4, count)
    patch = np.arange(-int(3 * grain) - 1, int(3 * grain) + 2)
    images = []
    for angle, (row, column) in zip(np.radians(degrees), centres, strict=True):
        # On a grid of half pixels.
        z, u = 2 * (heights + row) + 0.5, 2 * (reach * np.cos(turn + angle) + column) + 0.5
        i, j = np.broadcast_arrays(
            np.rint(z)[:, None, None] + patch[:, None], np.rint(u)[:, None, None] + patch
        )
        squared = ((i - z[:, None, None]) ** 2 + (j - u[:, None, None]) ** 2) / 4
        chords = 2 * np.sqrt((sizes[:, None, None] ** 2 - squared).clip(0))
        seen = (i >= 0) & (i < 2 * rows) & (j >= 0) & (j < 2 * n)
        image = np.bincount((2 * n * i + j)[seen].astype(int), chords[seen], 4 * rows * n).reshape(
            2 * rows, -1
        )
        across = np.arange(2 * n) / 2 - 0.25 - column
        outer, inner = (2 * np.sqrt(((f * radius) ** 2 - across**2).clip(0)) for f in (1, 0.92))
        images.append((image + outer - inner).reshape(rows, 2, n, 2).mean(axis=(1, 3)) / radius)
    return np.array(images)


def exposed(integrals, seed=0, photons=1e4, beam=1.0):
    """Projections, flats and darks as a detector counts them. beam: its strength in each projection."""
    rng, shape = np.random.default_rng(seed), integrals.shape[1:]
    flat = photons * rng.uniform(0.9, 1.1, shape) * (1 - 0.3 * np.linspace(-1, 1, shape[1]) ** 2)
    means = (
        np.reshape(beam, (-1, 1, 1)) * flat * np.exp(-integrals),
        np.tile(flat, (10, 1, 1)),
        np.zeros((5, *shape)),
    )
    return [np.rint(rng.poisson(mean) + rng.normal(DARK, 2, mean.shape)).astype(np.uint16) for mean in means]


def write_exchange(path, degrees, data, flats=None, darks=None):
    with h5py.File(path, "w") as file:
        for name, values in {"theta": degrees, "data": data, "data_white": flats, "data_dark": darks}.items():
            if values is not None:
                file[f"exchange/{name}"] = values
    return path


def reconstructed(path, shape=None, aligner=align):
    """The volume per pixel, the alignment, the notes and the warnings."""
    with opened_input(path, VolumeRequest(output=path)) as source, Workspace(10**9) as space:
        projections = source.project(space)
        alignment = aligner(projections, space)
        shape = shape or projections.detector_shape
        slabs = reconstruct_slabs(projections, alignment, shape, space, engine="builtin")
        volume = np.concatenate([slices for _, _, slices in slabs])
    return volume, alignment, list(projections.notes), doubts(projections, alignment, shape[0])


def rotated(path, sample, n, degrees, seed=0, tilt=(0, 0), jitter=1.0):
    """Write radiographs of a sample of `tests.reference`. Returns its centre in each, and its attenuation."""
    centres = np.random.default_rng(seed).uniform(-jitter, jitter, (len(degrees), 2)) + [0, 2.6]
    grid, per_pixel = (np.arange(2 * n) + 0.5) / 2 - n / 2, 2.4 / n
    fine = [
        sample.thickness(grid - y, grid - x, *np.radians([angle, *tilt]))
        for angle, (y, x) in zip(degrees, centres, strict=True)
    ]
    write_exchange(path, degrees, *exposed(per_pixel * np.reshape(fine, (-1, n, 2, n, 2)).mean((2, 4)), seed))
    return centres + (n - 1) / 2, per_pixel * sample.density(n)


def misplacement(alignment, centres):
    """The rms error of (rows, columns) in a volume's /alignment, a translation of the volume aside."""
    angles = np.radians(alignment["angles_deg"])
    rows, columns = (alignment["centre"] + alignment["shifts"] - centres).T
    path = np.column_stack([np.cos(angles), np.sin(angles), np.ones_like(angles)])
    rests = (
        each - basis @ np.linalg.lstsq(basis, each, rcond=None)[0]
        for each, basis in (
            (rows, path if alignment["tilt_deg"].any() else path[:, 2:]),
            (columns, path[:, :2]),
        )
    )
    return np.sqrt([np.mean(rest**2) for rest in rests])
