"""What compiling the kernels adds to a first run, beside a release: the figures in docs/performance.md.

python -m benchmarks.first_run [--release b61e0b5] [--functions 15]

`reconstruct` and then `joint` run on small simulated scans, on one thread, with an empty NUMBA_CACHE_DIR.
Each then runs again. The difference of the two runs' CPU seconds is the time to compile.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.bench import ROOT
from benchmarks.release import unpacked

COMMANDS = {
    "reconstruct": "reconstruct scan.cxi -o result.h5 --iterations 20",
    "joint": "joint scans/scan_*.cxi --angles scans/angles.txt -o joint.h5 --iterations 2",
}
SIMULATIONS = "simulate -o scan.cxi --size 128", "simulate -o scans --size 48 --angles 8 --frames 9"

# A command that also notes each function's time to compile, less that of the functions which it calls.
WORKER = """
import atexit, json, time
from numba.core import event
from bh_solvers.cli.main import main

class Timer(event.Listener):
    began, found = [], []
    def on_start(self, compiling):
        self.began.append([time.process_time(), 0])
    def on_end(self, compiling):
        began, callees = self.began.pop()
        seconds, function = time.process_time() - began, compiling.data["dispatcher"].py_func
        if self.began:
            self.began[-1][1] += seconds
        self.found.append((f"{function.__module__}.{function.__name__}", seconds - callees))

event.register("numba:compile", Timer())
atexit.register(lambda: json.dump(Timer.found, open("functions.json", "w")))
main()
"""


def cpu_seconds(tree: Path, command: str, folder: Path, cache: str) -> float:
    environment = os.environ | {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": str(folder / cache)}
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    words = [
        found
        for word in command.split()
        for found in (sorted(map(str, folder.glob(word))) if "*" in word else [word])
    ]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(
        [sys.executable, "-c", WORKER, *words], cwd=folder, env=environment, check=True, capture_output=True
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def compiling_seconds(tree: Path, folder: Path, cache: str, listed: int) -> dict[str, float]:
    found = {}
    for name, command in COMMANDS.items():
        command += " --threads 1 --no-picture --overwrite"
        first = cpu_seconds(tree, command, folder, cache)
        functions = json.loads((folder / "functions.json").read_text())
        found[name] = first - cpu_seconds(tree, command, folder, cache)
        seconds, versions = Counter[str](), Counter(function for function, _ in functions)
        for function, each in functions:
            seconds[function] += each
        print(f"{cache}, {name}: {len(functions)} functions in {seconds.total():.1f} s", file=sys.stderr)
        for function, each in seconds.most_common(listed):
            print(f"  {each:5.2f} s  {versions[function]:2} × {function}", file=sys.stderr)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="b61e0b5", help="a commit, or '' for none")
    parser.add_argument("--functions", type=int, default=0, help="list so many of the slowest to compile")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        trees = {"this version": ROOT}
        if options.release:
            trees[options.release] = unpacked(folder / "release", options.release)
        for command in SIMULATIONS:
            cpu_seconds(ROOT, command, folder, "simulation")
        found = {
            name: compiling_seconds(tree, folder, name, options.functions) for name, tree in trees.items()
        }
    print("| CPU seconds to compile | `reconstruct` | then `joint` |\n|---|---|---|")
    for name, seconds in found.items():
        print(f"| {name} | {seconds['reconstruct']:.1f} | {seconds['joint']:.1f} |")


if __name__ == "__main__":
    main()
