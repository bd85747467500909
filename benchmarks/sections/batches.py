"""Scans of thousands of frames: the time to a correct image with and without a first batch."""

from typing import Any

from benchmarks import runs
from benchmarks.bench import Bench
from benchmarks.curves import Limits, reached
from benchmarks.report import Panel, Plot, Table
from bh_solvers.simulation.accuracy import accuracy
from bh_solvers.simulation.scans import simulate

TARGET = 0.015
"""Radians."""
RUNS = {"--batches": True, "--no-batches": False}


def measure(bench: Bench) -> dict[str, Any]:
    frames, cases = 300 if bench.quick else 2000, {}
    for field, size in {"near": 64, "far": 32}.items():
        scan, truth = simulate(size, frames=frames, far_field=field == "far", position_error=1.0, photons=1e3)
        task = (bench, scan, Limits(60, error=TARGET), lambda r, truth=truth: accuracy(r, truth).phase)
        cases[f"{frames} frames of {size}², {field} field"] = {
            name: runs.ours(*task, batches=on) for name, on in RUNS.items()
        }
    return {"cases": cases}


def present(raw: dict[str, Any]) -> list[Table | Plot]:
    rows = []
    for case, curves in raw["cases"].items():
        ends = [reached(curves[name], "error", TARGET) for name in RUNS]
        rows.append([case, *(end and end.seconds for end in ends)])
    panels = [Panel(case, curves, "error", target=TARGET) for case, curves in raw["cases"].items()]
    return [
        Table(f"Seconds to a phase error of {TARGET} rad", ["scan", *RUNS], rows),
        Plot("batches", panels),
    ]
