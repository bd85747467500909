"""The reference's scans as `Scan`s with their best known positions, each made once."""

import tempfile
from functools import cache

import numpy as np

from bh_solvers.io.loading import load
from bh_solvers.ptycho.scan import Scan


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
