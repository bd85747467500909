"""Time to a correct image of the simulated star, judged by the phase error against the truth."""

from typing import Any

import numpy as np

from benchmarks import runs, scans
from benchmarks.bench import Bench
from benchmarks.curves import Curve, Limits, reached
from benchmarks.report import Panel, Plot, Table, against, ran, remarks, targets

TARGET = 0.02
"""Radians."""
CAPS = {256: 8.0, 512: 20.0, 1024: 40.0}
"""The seconds that each program gets, by size."""
OURS = {"BH-CG": {}, "BH-QN": {"method": "bh-qn"}}
SLOWER = {
    "BH-CG --paper": {"paper": True},
    "LSQML baseline": {"method": "lsqml"},
    "Adam baseline": {"method": "adam"},
}


def measure(bench: Bench) -> dict[str, Any]:
    sizes = []
    for size, cap in ({128: 1.0} if bench.quick else CAPS).items():
        made = scans.scene(bench, size)
        scan, judge = scans.scan_of(made), runs.phase_judge(bench, made)
        limits = Limits(seconds=cap, error=0.6 * TARGET)
        curves = {name: runs.ours(bench, scan, limits, judge, **settings) for name, settings in OURS.items()}
        if size <= 512:
            # The positions are exact, and only our defaults go to the trouble of refining them.
            for name, settings in SLOWER.items():
                curves[name] = runs.ours(bench, scan, limits, judge, refine_positions=False, **settings)
            curves["textbook"] = runs.textbook(bench, made, limits)
        sizes.append({"size": size, "cap": cap, "curves": curves})
    return {"sizes": sizes}


def present(raw: dict[str, Any]) -> list[Table | Plot]:
    tables, panels, goals = [], [], []
    for entry in raw["sizes"]:
        size, curves = entry["size"], entry["curves"]
        best = reached(curves["BH-CG"], "error", TARGET)
        tables.append(
            Table(
                f"Time to a phase error of {TARGET} rad, size {size}",
                ["program", "iterations", "seconds", "over BH-CG", "least error", "last misfit"],
                [[name, *_row(curve, best and best.seconds)] for name, curve in ran(curves).items()],
                f"reference/scene.py, seed 0, at most {entry['cap']:g} s each. Our seconds include making "
                "the start; the textbook is given the paper's. '>' is where a run ended short "
                "of the target." + remarks(curves),
            )
        )
        panels.append(Panel(f"16 frames of {size}²", curves, "error", target=TARGET))
        if size == 512:
            one = float(np.median(np.diff(curves["textbook"]["seconds"])))
            goals += [
                ["iterations to 0.02 rad, size 512", *against(best and best.iteration, most=50)],
                ["that time in textbook iterations", *against(best and best.seconds / one, most=2)],
            ]
    return [*tables, *targets(goals), Plot("image", panels)]


def _row(curve: Curve, ours: float | None) -> list[Any]:
    there, last = reached(curve, "error", TARGET), curve["seconds"][-1]
    if there:
        cells = [there.iteration, there.seconds, ours and there.seconds / ours]
    else:
        cells = [f"> {curve['iteration'][-1]}", f"> {last:.3g}", ours and f"> {last / ours:.3g}"]
    return [*cells, float(np.nanmin(curve["error"])), curve["misfit"][-1]]
