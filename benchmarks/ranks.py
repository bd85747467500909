"""How `bh-ptycho series` gains from a second core, as a rank and as a thread: the table in docs/series.md.

python benchmarks/ranks.py [--size 128] [--angles 90] [--frames 16]

It needs two idle cores. The status is 1 if two ranks take over 0.6 of the time of one, or if results differ.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from bh_solvers.io.outputs.series_file import load_series

BH_PTYCHO = [sys.executable, "-m", "bh_solvers"]
LAYOUTS = [(1, 1), (2, 1), (1, 2)]  # ranks, threads
MOST = 0.6


def timed(command: list[str]) -> tuple[float, float]:
    """Seconds on the clock and on the CPUs, start-up included."""
    began, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - began, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def largest_difference(first: Path, second: Path) -> float:
    with load_series(first) as one, load_series(second) as other:
        return max(float(np.abs(one.object(index) - other.object(index)).max()) for index in one.done)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"size": 128, "angles": 90, "frames": 16}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = [f"--{name}={value}" for name, value in vars(parser.parse_args()).items()]
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if not mpiexec:
        parser.error("there is no mpiexec: pip install mpi4py mpich")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        timed([*BH_PTYCHO, "simulate", "-o", name, *options])
        series = [*BH_PTYCHO, "series", *map(str, folder.glob("*.cxi")), f"--angles={folder}/angles.txt"]
        timed([*series, f"--output={folder}/compiled.h5", "--iterations=2", "--probe-iterations=2"])
        print("| ranks | threads | seconds | CPU seconds | share of the first | largest difference |")
        print("|---|---|---|---|---|---|")
        seconds, differences = [], []
        for ranks, threads in LAYOUTS:
            output = folder / f"{ranks}x{threads}.h5"
            clock, cpu = timed(
                [mpiexec, "-n", str(ranks), *series, f"--output={output}", f"--threads={threads}"]
            )
            seconds.append(clock)
            differences.append(largest_difference(folder / "1x1.h5", output))
            print(
                f"| {ranks} | {threads} | {clock:.1f} | {cpu:.1f} "
                f"| {clock / seconds[0]:.2f} | {differences[-1]:.1g} |"
            )
    return int(seconds[1] > MOST * seconds[0] or max(differences) > 1e-5)


if __name__ == "__main__":
    sys.exit(main())
