"""The paper's comparison: five methods on the same kernels and from the same start, for 1000 iterations."""

from typing import Any

import numpy as np

from benchmarks import runs, scans
from benchmarks.bench import Bench
from benchmarks.curves import Curve, Limits, reached
from benchmarks.report import Panel, Plot, Table, against

METHODS = {"BH-GD": "bh-gd", "BH-CG": "bh-cg", "BH-QN": "bh-qn", "LSQML": "lsqml", "Adam": "adam"}
FIRST_ORDER = ("BH-GD", "LSQML", "Adam")
TUNED = "BH-CG, our defaults"


def measure(bench: Bench) -> dict[str, Any]:
    size, iterations = (128, 10) if bench.quick else (256, 1000)
    cases = {}
    for case, error in {"exact positions": 0.0, "positions off by up to 1 px": 1.0}.items():
        made = scans.scene(bench, size, error)
        scan, judge, curves = scans.scan_of(made), runs.phase_judge(bench, made), {}
        for name, method in METHODS.items():
            # BH-QN's inner solve grows with each iteration, so it gets the time of BH-CG.
            limits = Limits(seconds=curves["BH-CG"]["seconds"][-1]) if name == "BH-QN" else Limits(iterations)
            curves[name] = runs.ours(
                bench, scan, limits, judge, method=method, paper=True, refine_positions=error > 0
            )
        tuned = runs.ours(bench, scan, Limits(iterations), judge, refine_positions=error > 0)
        cases[case] = curves | {TUNED: tuned}
    return {"size": size, "iterations": iterations, "cases": cases}


def present(raw: dict[str, Any]) -> list[Table | Plot]:
    tables, panels, claims = [], [], []
    for case, curves in raw["cases"].items():
        rows = [
            [
                name,
                c["iteration"][-1],
                c["misfit"][-1],
                c["error"][-1],
                *(lead(curves["BH-CG"], c, m) for m in ("misfit", "error")),
            ]
            for name, c in curves.items()
        ]
        tables.append(
            Table(
                f"After {raw['iterations']} iterations at size {raw['size']}, {case}",
                ["method", "iterations", "misfit", "phase error", "BH-CG's lead in misfit", "in phase error"],
                rows,
                "All but the last run with --paper. A lead is the method's time over that of BH-CG to the "
                "least value that both reach, without the time for the start.",
            )
        )
        claims += [[case, *claim] for claim in _claims(curves)]
        for y, x in (("misfit", "iteration"), ("misfit", "seconds"), ("error", "seconds")):
            panels.append(Panel(case, curves, y, x))
    columns = ["case", "claim, as a lead in misfit", "measured", "claimed", "verdict"]
    return [*tables, Table("The paper's claims", columns, claims), Plot("methods", panels)]


def _claims(curves: dict[str, Curve]) -> list[list[Any]]:
    pairs = [(fast, slow, 8) for fast in ("BH-CG", "BH-QN") for slow in FIRST_ORDER]
    pairs += [("BH-GD", "LSQML", 1), ("LSQML", "Adam", 1), ("BH-CG", "BH-QN", 1)]
    found = []
    for fast, slow, factor in pairs:
        *cells, verdict = against(lead(curves[fast], curves[slow], "misfit"), least=factor)
        found.append([f"{fast} over {slow}", *cells, "holds" if verdict == "met" else "does not hold"])
    return found


def lead(first: Curve, second: Curve, measure: str) -> float | None:
    """None if one of them never improves on the start."""
    level = max(np.nanmin(first[measure]), np.nanmin(second[measure]))
    fast, slow = (reached(c, measure, level).seconds - c["seconds"][0] for c in (first, second))
    return slow / fast if fast > 0 and slow > 0 else None
