"""Near-field peers at their best settings: the time to each error, on a clean scan and on an instrument's."""

from typing import Any

import numpy as np

from benchmarks import runs, scans
from benchmarks.bench import Bench
from benchmarks.curves import Curve, Limits, reached
from benchmarks.peers.launch import peer
from benchmarks.report import Panel, Plot, Table, number, ran, remarks

SIZE, SECONDS, SEED = 256, 25.0, 1
ERRORS = 0.15, 0.1, 0.07, 0.05, 0.03, 0.02
"""Radians."""
OURS = "BH-CG"
_ENDLESS = 10**6

PEERS: dict[str, tuple[str, list[dict[str, Any]]]] = {
    "CDTools Adam": (
        "cdtools",
        [{"method": "adam", "stages": [[_ENDLESS, rate, batch]]} for rate, batch in ((0.015, 2), (0.03, 4))],
    ),
    "Pty-Chi BH-CG": ("ptychi", [{"method": "bh-cg", "rho": rho} for rho in (1, 2)]),
    "Pty-Chi LSQML": (
        "ptychi",
        [{"method": "lsqml", "batch": 1}, {"method": "lsqml", "batch": 4, "whole": False}],
    ),
    "Pty-Chi rPIE": ("ptychi", [{"method": "rpie", "batch": 1, "step": 0.5}]),
}
"""The best of 18 settings on seed 0 of both scans at 128². The race is on another seed."""


def measure(bench: Bench) -> dict[str, Any]:
    size, limits = (128, Limits(seconds=1.0)) if bench.quick else (SIZE, Limits(seconds=SECONDS))
    limits = limits._replace(error=0.6 * min(ERRORS))
    clean = bench.reference("scene").make(size, SEED)
    usual, usual_scan = scans.usual(bench, size, SEED)
    cases = {
        "clean": (clean, scans.scan_of(clean), scans.scene_for_peers(clean)),
        "usual": (usual, usual_scan, scans.usual_for_peers(bench, usual)),
    }
    found = {}
    for case, (made, scan, arrays) in cases.items():
        curves = {OURS: [runs.ours(bench, scan, limits, runs.phase_judge(bench, made), to_the_end=True)]}
        for name, (program, candidates) in PEERS.items():
            # A peer refines the positions only where they are wrong. Rounded ones stay as they are.
            curves[name] = [
                peer(
                    bench, program, f"{case}-{size}-{index}", arrays, limits, **each,
                    positions=case == "usual" and not each.get("whole", each["method"] in ("rpie", "lsqml")),
                )
                for index, each in enumerate(candidates)
            ]  # fmt: skip
        found[case] = curves
    return {"size": size, "seconds": limits.seconds, "cases": found}


def present(raw: dict[str, Any]) -> list[Table | Plot]:
    tables, panels = [], []
    for case, programs in raw["cases"].items():
        best = {name: min(curves, key=_least_error) for name, curves in programs.items()}
        tables.append(
            Table(
                f"Seconds to each phase error in radians, 16 frames of {raw['size']}², {case}",
                ["program", *map(number, ERRORS), "least error"],
                [[name, *seconds_to_each(programs[name]), _least_error(best[name])] for name in ran(best)],
                f"Seed {SEED}, at most {raw['seconds']:g} s a run. We run with our defaults, and our "
                "seconds include the checks and the start. A peer is given the paper's start for free, and "
                "each cell is the best of its settings. A dash is an error that was not reached."
                + remarks(best),
            )
        )
        panels.append(Panel(case, best, "error"))
    return [*tables, Plot("peers", panels)]


def seconds_to_each(curves: list[Curve]) -> list[float | None]:
    """By whichever of the curves is there first."""
    arrivals = ([reached(curve, "error", error) for curve in curves] for error in ERRORS)
    return [min((there.seconds for there in each if there), default=None) for each in arrivals]


def _least_error(curve: Curve) -> float:
    return float(np.nanmin(curve.get("error", np.inf)))
