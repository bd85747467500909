"""From nothing to a volume: simulate a rotation series, reconstruct it, and compare δ with the truth.

python examples/volume.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

import bh_solvers

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "volume-example")

scans = bh_solvers.simulate(folder, angles=36, size=64, frames=6)
series = bh_solvers.reconstruct_series(scans, folder / "angles.txt", folder / "series.h5", progress=True)
volume = bh_solvers.reconstruct_volume(series, folder / "volume.h5", size=64, rows=64, progress=True)

inside = np.s_[12:-12, 22:-22, 22:-22]
found, true = volume.delta[inside], np.load(folder / "truth.npz")["delta"][inside]
print(f"Mean δ inside the pillar: {found.mean():.3e}, and in truth {true.mean():.3e}.")
print(f"Look at {folder / 'series.png'} and {folder / 'volume.png'}.")
