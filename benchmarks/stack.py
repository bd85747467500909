"""The figures of docs/stack.md: `python -m benchmarks.stack FOLDER SCANS:SEED...`, such as 9:0 9:1 30:0."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import bh_solvers
from tests.reference import far_beamline
from tests.stacks import spectrum_errors

_MEMORY = "500MB"


def measure(folder: Path, count: int, seed: int) -> str:
    """A row of the table, for `far_beamline.energies` on one thread."""
    far_beamline.write("energies", folder, seed, count=count)
    scans, output = [folder / f"scan_{index}.cxi" for index in range(count)], folder / "stack.h5"
    options = ["--far-field", "--threads", "1", "--memory", _MEMORY, "--overwrite", "-o", output]
    command = [sys.executable, "-m", "bh_solvers", "stack", *scans, *options]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise RuntimeError(f"the stack of {folder} failed")
    with bh_solvers.load_stack(output) as stack, np.load(folder / "truth.npz") as truth:
        found = stack.optical_density[:], stack.pixel_size_m, truth
        error, spectra = far_beamline.stack_error(*found), spectrum_errors(*found)
        cost = f"{usage.ru_utime + usage.ru_stime:.1f} s | {usage.ru_maxrss / 1e3:.0f} MB"
        return f"| {count} | {seed} | {error:.3f} | {spectra.max():.1%} | {cost} | {len(stack.warnings)} |"


if __name__ == "__main__":
    print("| scans | seed | image error | spectrum error | CPU time | memory | warnings |")
    for case in sys.argv[2:]:
        count, seed = map(int, case.split(":"))
        print(measure(Path(sys.argv[1]) / f"energies_{count}_{seed}", count, seed), flush=True)
