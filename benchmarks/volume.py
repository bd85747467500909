"""How close `series` and `tomo` come to a simulated volume.

python -m benchmarks.volume FOLDER [--engine NAME]

FOLDER holds scan_N.cxi, angles.txt and truth.npz, from rotation.py or `bh-ptycho simulate --angles`.
The status is 1 if δ is off by over 10%, or its scale by over 3%.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from benchmarks.ranks import BH_PTYCHO, timed
from tests.tomo.phantom import compare

MARGINS = np.array([24, 20, 20]) / 128  # of the volume's side, left out at either end
MOST_ERROR, MOST_SCALE_ERROR = 0.1, 0.03


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--engine", default="builtin")
    arguments = parser.parse_args()
    folder = arguments.folder
    truth = np.load(folder / "truth.npz")["delta"]
    with tempfile.TemporaryDirectory() as scratch:
        series, volume = f"{scratch}/series.h5", f"{scratch}/volume.h5"
        scans = [*map(str, folder.glob("scan_*.cxi")), f"--angles={folder}/angles.txt"]
        grid = [f"--rows={len(truth)}", f"--size={len(truth)}", f"--engine={arguments.engine}"]
        _, series_seconds = timed([*BH_PTYCHO, "series", *scans, "-o", series, "--threads=1"])
        _, tomo_seconds = timed([*BH_PTYCHO, "tomo", series, "-o", volume, "--threads=1", *grid])
        with h5py.File(volume) as file:
            error, scale, _ = compare(file["delta"][()], truth, np.rint(MARGINS * len(truth)).astype(int))
    print("| error of δ | scale | CPU seconds of series | of tomo |")
    print(f"| {error:.1%} | {scale:.3f} | {series_seconds:.0f} | {tomo_seconds:.0f} |")
    return int(error > MOST_ERROR or abs(scale - 1) > MOST_SCALE_ERROR)


if __name__ == "__main__":
    sys.exit(main())
