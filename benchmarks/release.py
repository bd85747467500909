"""This version against release 4ec9d9e in the near field: the table in docs/performance.md.

python -m benchmarks.release [CASE ...] [--size 256] [--seed 1] [--reuse]

The two take turns on each scan of tests/reference/gallery.py, on one thread, in CPU seconds from the call
on. The status is 1 if a target is missed.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.bench import ROOT, Bench
from benchmarks.report import Table, against, targets
from tests.reference import gallery

RELEASE = "4ec9d9e"
COLUMNS = [
    "case",
    "seconds to the aim",
    "release",
    "seconds in all",
    "release",
    "error",
    "release",
    "one iteration",
]


def unpacked(folder: Path, commit: str = RELEASE) -> Path:
    if not (folder / "bh_solvers").is_dir():
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder


def worker(tree: Path) -> subprocess.Popen[str]:
    """It ends when its input does."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("release_worker.py")), str(ROOT)]
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def curve(process: subprocess.Popen[str], scan: Path, kept: Path, reuse: bool) -> dict[str, Any]:
    if not (reuse and kept.exists()):
        assert process.stdin and process.stdout
        print(json.dumps([str(scan), {}]), file=process.stdin, flush=True)
        if not (answer := process.stdout.readline()):
            raise RuntimeError(f"the run on {scan} failed")
        kept.write_text(answer)
    return json.loads(kept.read_text())


def seconds_to(aim: float, rows: list[list[float]]) -> float:
    """Until the error first falls to the aim, interpolated. rows: iteration, seconds, error."""
    _, seconds, errors = np.array(rows).T
    if not (errors <= aim).any():
        return np.inf
    i = int(np.argmax(errors <= aim))
    return float(np.interp(np.log(aim), np.log(errors[[i, i - 1]]), seconds[[i, i - 1]]) if i else seconds[0])


def compared(new: dict[str, Any], old: dict[str, Any]) -> list[float]:
    (_, ends, error), (_, ended, old_error) = new["rows"][-1], old["rows"][-1]
    arrivals = [seconds_to(max(0.02, 1.5 * old_error), each["rows"]) for each in (new, old)]
    return [*arrivals, ends, ended, error, old_error, new["iteration"] / old["iteration"]]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=gallery.CLEAN, metavar="CASE")
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--reuse", action="store_true", help="keep the release's curves from an earlier run")
    asked, bench, rows = parser.parse_args(), Bench(), []
    if unknown := [case for case in asked.cases if case not in gallery.CASES]:
        parser.error(f"there is no case {unknown[0]}: choose from {', '.join(gallery.CASES)}")
    with ExitStack() as stack:
        new, old = (stack.enter_context(worker(tree)) for tree in (ROOT, unpacked(bench.out / RELEASE)))
        for case in asked.cases:
            scan = bench.file("release", f"{case}-{asked.size}-{asked.seed}.npz")
            if not scan.exists():
                np.savez(scan, **gallery.make(asked.size, asked.seed, **gallery.CASES[case]))
            before = curve(old, scan, scan.with_suffix(".release.json"), asked.reuse)
            rows.append([case, *compared(curve(new, scan, scan.with_suffix(".new.json"), False), before)])
    arrives, arrived, ends, ended, error, old_error, _ = np.array([row[1:] for row in rows]).T
    figures = [
        ["times sooner at the aim", *against(float(np.exp(np.log(arrived / arrives).mean())), least=2.5)],
        ["times sooner at the end", *against(float(np.exp(np.log(ended / ends).mean())), least=3)],
        [
            "worst error over its limit",
            *against(float((error / np.maximum(1.3 * old_error, 0.01)).max()), most=1),
        ],
    ]
    for table in (Table(f"Against {RELEASE} at {asked.size}²", COLUMNS, rows), *targets(figures)):
        print(table.markdown(), end="\n\n")
    return int(any(figure[-1] == "MISSED" for figure in figures))


if __name__ == "__main__":
    sys.exit(main())
