"""A volume from little light: simulate a dim rotation series, and compare `joint` with `series` and `tomo`.

python examples/joint.py [FOLDER]

The commands are those that you would type. See docs/joint.md.
"""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "joint-example").absolute()


def bh_ptycho(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "bh_solvers", *map(str, arguments)], check=True)


bh_ptycho("simulate", "-o", folder, "--angles", 24, "--size", 48, "--frames", 9, "--photons", 25)
scans = [*folder.glob("scan_*.cxi"), "--angles", folder / "angles.txt"]
shape = ["--size", 48, "--rows", 48]
bh_ptycho("series", *scans, "-o", folder / "series.h5", "--no-picture")
bh_ptycho("tomo", folder / "series.h5", "-o", folder / "tomo.h5", *shape)
# Without --start, joint would solve a short series of its own.
bh_ptycho("joint", *scans, "--start", folder / "series.h5", "-o", folder / "joint.h5", *shape)

inside = np.s_[9:-9, 8:-8, 8:-8]
true = np.load(folder / "truth.npz")["delta"][inside]
for name in ("tomo", "joint"):
    with h5py.File(folder / f"{name}.h5") as file:
        error = np.linalg.norm(file["delta"][inside] - true) / np.linalg.norm(true)
    print(f"{name}: δ is off by {error:.0%}, any offset of the volume included. See {folder / name}.png.")
