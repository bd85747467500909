"""Find the baselines' best step sizes, the constants of bh_solvers/fit/baselines.py.

    python -m benchmarks.step_sizes [--iterations N] [--threads N] [lsqml] [adam]

One constant is varied at a time, the others stay as they are set. The best value has the least geometric mean
of the last misfits on the simulated star (256², positions off by up to 1 px) and on P25.
Run it again after setting one, until each is the best of its table.
"""

import argparse
import math
import sys
from functools import partial
from unittest.mock import patch

import bh_solvers
from benchmarks import scans
from benchmarks.bench import Bench, Skip
from benchmarks.report import Table
from bh_solvers.fit import baselines

GRIDS = {
    "lsqml": {
        ("step", "LSQML_STEP"): (0.7, 1.0, 1.4, 2.0, 2.8),
        ("position_step", "LSQML_POSITION_STEP"): (0.5, 1.0, 2.0, 4.0),
    },
    "adam": {
        ("rate", "ADAM_RATE"): (0.03, 0.06, 0.12, 0.24),
        ("position_rate", "ADAM_POSITION_RATE"): (0.01, 0.03, 0.1, 0.3),
    },
}


def last_misfit(scan: bh_solvers.Scan, method: str, sizes: dict[str, float], **settings: int) -> float:
    with patch.dict(baselines.BASELINES, {method: partial(getattr(baselines, method), **sizes)}):
        return float(bh_solvers.reconstruct(scan, method=method, **settings).misfit[-1])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("methods", nargs="*", metavar="METHOD")
    parser.add_argument("--iterations", type=int, default=60)
    parser.add_argument("--threads", type=int, default=2)
    args, bench = parser.parse_args(), Bench()
    if unknown := set(args.methods) - set(GRIDS):
        parser.error(f"there is no baseline {unknown.pop()!r}")
    try:
        cases = {"star": scans.scan_of(scans.scene(bench, 256, 1.0)), "P25": scans.p25(bench)}
    except Skip as reason:
        print(f"skipped: {reason}", file=sys.stderr)
        return
    settings = {"iterations": args.iterations, "threads": args.threads}
    for method in args.methods or GRIDS:
        for (argument, constant), values in GRIDS[method].items():
            rows = []
            for value in values:
                misfits = [
                    last_misfit(scan, method, {argument: value}, **settings) for scan in cases.values()
                ]
                rows.append([value, *misfits, math.prod(misfits) ** (1 / len(misfits))])
            best = min(rows, key=lambda row: row[-1])[0]
            edge = " That is the grid's edge: widen it." if best in (values[0], values[-1]) else ""
            note = f"The best is {best:g}, and {getattr(baselines, constant):g} is set.{edge}"
            title = f"{constant}: misfit after {args.iterations} iterations"
            print(
                Table(title, ["value", *cases, "geometric mean"], rows, note).markdown(),
                end="\n\n",
                flush=True,
            )


if __name__ == "__main__":
    main()
