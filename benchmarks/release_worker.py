"""One side of release.py: whichever `bh_solvers` is on the path, through the API that both versions have.

Each line that it reads names a scan's file and the options. It answers with a line that holds the curve.
"""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np

import bh_solvers

_SPACING = 1.2  # of the judged iterations; judging one costs more than running it


def scan_of(made: dict[str, Any]) -> bh_solvers.Scan:
    return bh_solvers.Scan(
        made["frames"],
        made["positions"],
        flat=made["flat"] if made["has_flat"] else None,
        pixel_size_m=made["pixel"],
        wavelength_m=made["wavelength"],
        distance_m=made["distance"],
    )


def curve(made: dict[str, Any], error: Any, **options: Any) -> dict[str, Any]:
    """CPU seconds from the call on, without those for judging."""
    rows, seconds, due = [], [], 0.0

    def judge() -> None:
        result = run.result()
        rows.append(
            (
                len(seconds) - 1,
                seconds[-1],
                error(result.object, result.probe.shape[-1], result.positions, made),
            )
        )

    began = time.process_time()
    run = bh_solvers.iterate(scan_of(made), threads=1, **options)
    seconds.append(time.process_time() - began)
    judge()
    began = time.process_time()
    for progress in run:
        seconds.append(seconds[-1] + time.process_time() - began)
        if progress.iteration >= due:
            judge()
            due = max(_SPACING * progress.iteration, progress.iteration + 2)
        began = time.process_time()
    if rows[-1][0] < len(seconds) - 1:
        judge()
    end = run.result()
    doubts = getattr(end, "warnings", ())
    return {
        "rows": rows,
        "iteration": float(np.median(np.diff(seconds))),
        "misfit": end.misfit[-1],
        "warnings": doubts,
    }


def main() -> None:
    sys.path.append(sys.argv[1])  # the checkout, whose own package comes after PYTHONPATH's
    from tests.reference import gallery

    warnings.simplefilter("ignore")
    curve(gallery.make(64), gallery.error, iterations=3)  # loads the kernels
    for line in sys.stdin:
        path, options = json.loads(line)
        with np.load(path) as stored:
            made = {name: stored[name][()] for name in stored}
        print(json.dumps(curve(made, gallery.error, **options)), flush=True)


if __name__ == "__main__":
    main()
