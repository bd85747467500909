"""From nothing to a volume: simulate a rotation series, reconstruct it, and compare δ with the truth.

python examples/volume.py [FOLDER]

The three commands are those that you would type. See docs/series.md.
"""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "volume-example").absolute()


def bh_ptycho(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "bh_solvers", *map(str, arguments)], check=True)


bh_ptycho("simulate", "-o", folder, "--angles", 36, "--size", 64, "--frames", 6)
scans = folder.glob("scan_*.cxi")  # in any order: `series` sorts them by their numbers
bh_ptycho("series", *scans, "--angles", folder / "angles.txt", "-o", folder / "series.h5")
bh_ptycho("tomo", folder / "series.h5", "-o", folder / "volume.h5", "--size", 64, "--rows", 64)

with h5py.File(folder / "volume.h5") as file:
    found = file["delta"][()]
true = np.load(folder / "truth.npz")["delta"]
inside = np.s_[12:-12, 22:-22, 22:-22]
print(f"Mean δ inside the pillar: {found[inside].mean():.3e}, and in truth {true[inside].mean():.3e}.")
print(f"Look at {folder / 'series.png'} and {folder / 'volume.png'}.")
