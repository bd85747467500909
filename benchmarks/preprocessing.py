"""Time and accuracy of the steps before a reconstruction: the table in docs/preprocessing.md.

python benchmarks/preprocessing.py [P25.cxi]
"""

import sys
import time
from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.geometry_check import check_geometry
from bh_solvers.acquisition.preprocess import Amplitudes, flat_counts
from bh_solvers.acquisition.registration import coarse_positions
from bh_solvers.acquisition.scan import Scan
from bh_solvers.io.loading import load
from bh_solvers.simulation.accuracy import position_error
from bh_solvers.simulation.scans import simulate


def cpu_seconds(work) -> float:
    """The best of three, which leaves out compilation."""
    times = []
    for _ in range(3):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def report(name: str, scan: Scan) -> None:
    stack, flat = Amplitudes(scan), flat_counts(scan)
    amplitudes = stack[:]
    off = scan.positions + np.random.default_rng(0).uniform(-8, 8, scan.positions.shape)
    steps = {
        "amplitudes": lambda: stack[:],
        "coarse positions, good stage": lambda: coarse_positions(amplitudes, scan.positions, flat),
        "coarse positions, off by 8 px": lambda: coarse_positions(amplitudes, off, flat),
        "geometry check": lambda: check_geometry(scan),
    }
    print(name)
    for step, work in steps.items():
        print(f"  {step}: {cpu_seconds(work):.3f} s")
    left = position_error(coarse_positions(amplitudes, off, flat), scan.positions)
    scale = check_geometry(replace(scan, positions=scan.positions / 300)).scale / 300
    print(f"  {stack.zingers.sum()} zingers; {left:.2f} px rms left of 8; scale off by {scale - 1:+.1%}")


if __name__ == "__main__":
    for size in (256, 1024):
        report(f"simulated, 16 frames of {size}²", simulate(size)[0])
    for path in sys.argv[1:]:
        report("P25", load(path, focus_distance="3.65mm"))
