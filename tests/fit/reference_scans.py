"""Scans with their best known positions for the tests of preprocessing, each made once."""

import tempfile
from dataclasses import replace
from functools import cache

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.io.loading import load
from bh_solvers.simulation.scans import measure, simulate


@cache
def p25(reference):
    return load(reference("measured").FILE, focus_distance=3.65e-3)


@cache
def star(reference, size, seed):
    scene = reference("scene").make(size, seed)
    lengths = {f"{name}_m": scene[name] for name in ("wavelength", "distance")}
    return Scan(
        scene["frames"], scene["true_positions"], flat=scene["flat"], pixel_size_m=scene["pixel"], **lengths
    )


@cache
def pillar(reference, positions, photons):
    with tempfile.TemporaryDirectory() as folder:
        reference("rotation").write(folder, angles=3, positions=positions, photons=photons)
        return [load(f"{folder}/scan_{i}.cxi") for i in range(3)]


def stage_errors(scan, limit, seed=0):
    return np.random.default_rng(seed).uniform(-limit, limit, scan.positions.shape)


@cache
def misleading_scans():
    """Rasters with exact positions whose frames cannot show them."""
    scan, truth = simulate(96)
    rows, columns = np.indices(truth.object.shape)
    raster = 5.0 * np.indices((5, 5)).reshape(2, -1).T + 8
    phases = {
        "empty": 0 * rows,
        "grid": 0.5 * (np.sin(0.7 * rows) > 0) * (np.sin(0.7 * columns) > 0),
        "lines": 0.5 * np.sin(0.5 * columns),
    }
    scans = {}
    for name, phase in phases.items():
        sample = replace(truth, object=np.exp(1j * phase), positions=raster)
        scans[name] = measure(sample, np.random.default_rng(0), scan.fresnel, 0, noisy=True, flat=True)
    drifting = [np.roll(frame, (k // 2, k // 9), (0, 1)) for k, frame in enumerate(scans["empty"].frames)]
    return scans | {"drifting beam": replace(scans["empty"], frames=np.stack(drifting))}
