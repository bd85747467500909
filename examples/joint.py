"""A volume from little light: simulate a dim rotation series, and compare the joint fit with tomography.

python examples/joint.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

import bh_solvers

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "joint-example")

scans = bh_solvers.simulate(folder, angles=24, size=48, frames=9, photons=25, seed=1)
angles = folder / "angles.txt"
series = bh_solvers.reconstruct_series(scans, angles, folder / "series.h5", picture=False)
volumes = {
    "tomo": bh_solvers.reconstruct_volume(series, folder / "tomo.h5", size=48, rows=48),
    # Without a start, it would solve a short series of its own.
    "joint": bh_solvers.reconstruct_joint(scans, angles, folder / "joint.h5", start=series, size=48, rows=48),
}

inside = np.s_[9:-9, 8:-8, 8:-8]
true = np.load(folder / "truth.npz")["delta"][inside]
for name, volume in volumes.items():
    error = np.linalg.norm(volume.delta[inside] - true) / np.linalg.norm(true)
    print(f"{name}: δ is off by {error:.0%}, any offset of the volume included. See {folder / name}.png.")
