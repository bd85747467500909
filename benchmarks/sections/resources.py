"""The command as a user runs it: its peak memory under a budget, and how soon it gets going."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

import bh_solvers
from benchmarks import scans
from benchmarks.bench import Bench, Skip
from benchmarks.report import Plot, Table, against, targets

COMMAND = [sys.executable, "-m", "bh_solvers"]
BUDGET, ITERATIONS = "1GB", 4
# A child's peak starts at its parent's size, so a small process stands between this one and the command.
_PEAK = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))"""


def measure(bench: Bench) -> dict[str, Any]:
    repeats, threads = 1 if bench.quick else 5, ["--threads", str(bench.threads)]
    with tempfile.TemporaryDirectory(dir=bench.file("scans", "")) as name:
        folder = Path(name)
        raw = _memory(folder, *((36, 128) if bench.quick else (324, 512)), threads)
        raw["help"] = _until(["--help"], "Usage", repeats)
        try:
            scan = [bench.data(scans.P25), "--focus-distance", scans.FOCUS, "--iterations", "1", *threads]
            raw["first iteration"] = _until(
                ["reconstruct", *scan, "-o", folder / "p25.h5"], "iteration 1", repeats
            )
        except Skip as reason:
            raw["skipped"] = str(reason)
    return raw


def _memory(folder: Path, frames: int, size: int, options: list[str]) -> dict[str, Any]:
    scan, found, results = folder / "scan.cxi", {"frames": frames, "size": size}, []
    simulate = ["simulate", "-o", scan, "--size", str(size), "--frames", str(frames), "--position-error", "1"]
    subprocess.run([*COMMAND, *simulate], check=True, stdout=subprocess.DEVNULL)
    # The run without a budget goes first: it also compiles, which takes memory of its own.
    for name, budget in {"free": [], "budget": ["--memory", BUDGET]}.items():
        output = folder / f"{name}.h5"
        command = [
            *COMMAND,
            "reconstruct",
            scan,
            "-o",
            output,
            "--iterations",
            str(ITERATIONS),
            *options,
            *budget,
        ]
        peak = int(subprocess.check_output([sys.executable, "-c", _PEAK, *command]))
        results.append(bh_solvers.load_result(output))
        found[name] = {"peak": peak, "iteration": float(np.median(np.diff(results[-1].seconds)))}
    free, bound = (result.object for result in results)
    return found | {"difference": float(np.linalg.norm(free - bound) / np.linalg.norm(free))}


def _until(arguments: list[Any], line_start: str, repeats: int) -> float:
    """The median time from the command to such a line, after one run that warms the caches."""
    times = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        with subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.PIPE, text=True) as process:
            seen = [time.perf_counter() - began for line in process.stdout if line.startswith(line_start)]
        if process.returncode or not seen:
            raise RuntimeError(f"{arguments} ended with status {process.returncode} and no {line_start!r}")
        times.append(seen[0])
    return median(times[1:])


def present(raw: dict[str, Any]) -> list[Table | Plot]:
    runs = {"no --memory": raw["free"], f"--memory {BUDGET}": raw["budget"]}
    table = Table(
        f"{raw['frames']} frames of {raw['size']}², {ITERATIONS} iterations",
        ["bh-ptycho reconstruct", "peak resident size (GB)", "seconds per iteration"],
        [[name, run["peak"] / 1e9, run["iteration"]] for name, run in runs.items()],
        f"The start-up on P25 is skipped: {raw['skipped']}." if "skipped" in raw else "",
    )
    goals = [
        [f"peak resident size with --memory {BUDGET} (GB)", *against(raw["budget"]["peak"] / 1e9, most=1.15)],
        ["relative difference of the two objects", *against(raw["difference"], most=1e-5)],
        ["seconds to --help", *against(raw["help"], most=0.3)],
    ]
    if "first iteration" in raw:
        goals.append(
            ["seconds to the end of the first iteration on P25", *against(raw["first iteration"], most=2)]
        )
    return [table, *targets(goals)]
