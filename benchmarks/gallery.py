"""Is each image right, or is it doubted? Both galleries, through the command, against their truths.

python -m benchmarks.gallery [--auto] [--seeds 1 2 3] [near/CASE far/CASE ...]

The status is 1 if any case misses its figure.
"""

import argparse
import contextlib
import io
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.cli.main import run as command
from bh_solvers.fit.result import Result
from bh_solvers.io.outputs.result_file import load_result
from bh_solvers.settings import EFFECTS, Settings
from tests.reference import far_gallery, gallery

GALLERIES: dict[str, Any] = {"near": gallery, "far": far_gallery}
CLEAN, RIGHT, CURED = 0.03, 0.015, 0.02  # radians: without a fault; with one; with one and --auto
NOISY = {"near/far": 0.045, "far/dim": 0.045}
UNBLURRED = {"near/scintillator": 0.03}
WITH_AUTO = UNBLURRED | {"near/dim": 0.045, "near/very-dim": 0.10}
NAMED_BY = {
    "wrong-distance": "--refine-distance",
    "fly": "--fly-scan",
    "swapped-axes": "--auto-geometry",
    "turned-far": "--auto-geometry",
    "astigmatic": "astigmatic",
    "two-layers": "--slices",
}
"""What a warning or a refusal must hold. The faults that are not here are to be repaired."""


def reconstructed(name: str, made: dict[str, Any], options: list[str]) -> tuple[Result | None, str]:
    """The result unless the command refused, and all that it said."""
    field, said = name.partition("/")[0], io.StringIO()
    with tempfile.TemporaryDirectory() as folder:
        scan, output = Path(folder, "scan.cxi"), Path(folder, "result.h5")
        GALLERIES[field].write(scan, made)
        arguments = ["reconstruct", str(scan), "-o", str(output), "--threads", "1", "--no-picture", *options]
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            command(arguments + ["--far-field"] * (field == "far"))
        return load_result(output) if output.exists() else None, said.getvalue()


def phase_error(name: str, result: Result, made: dict[str, Any]) -> float:
    if name.startswith("near/"):
        return gallery.error(result.object, result.probe.shape[-1], result.positions, made)
    error = far_gallery.error(result.object, result.positions, made)
    if NAMED_BY.get(name.partition("/")[2]) != "--auto-geometry":
        return error
    # Axes that were found are known only up to the twin.
    mirrored = [
        n - m for n, m in zip(result.object.shape, result.probe.shape[1:], strict=True)
    ] - result.positions
    return min(error, far_gallery.error(result.object[::-1, ::-1].conj(), mirrored, made))


def misses(name: str, result: Result, error: float, made: dict[str, Any], auto: bool) -> list[str]:
    field, case = name.split("/")
    clean = case in GALLERIES[field].CLEAN
    if not clean and "dim" in case:
        limit = WITH_AUTO.get(name) if auto else None
        return [f"over {limit} rad"] if limit and error > limit else []
    limit = (
        NOISY.get(name, CLEAN)
        if clean
        else WITH_AUTO.get(name, CURED)
        if auto
        else UNBLURRED.get(name, RIGHT)
    )
    named = not auto and any(NAMED_BY.get(case, "\0") in text for text in result.warnings)
    effects = [n for n in EFFECTS if n != "smoothing" and getattr(result.settings, n) != getattr(Settings, n)]
    found = {
        f"over {limit} rad": error > limit and not named,
        "a warning": clean and bool(result.warnings),
        f"turned on {', '.join(effects)}": clean and bool(effects),
    }
    if auto and case == "wrong-distance" and result.distance_m:
        found["the distance is off by over 1%"] = abs(result.distance_m / made["true_distance"] - 1) > 0.01
    if auto and case == "scintillator":
        width = result.fitted.get("blur_width", np.zeros(2)) / gallery.CASES[case]["blur"]
        found["the blur's width is off by over 10%"] = bool(abs(width - 1).max() > 0.1)
    return [miss for miss, applies in found.items() if applies]


def judged(name: str, seed: int, auto: bool) -> bool:
    """Print one row."""
    field, case = name.split("/")
    made = GALLERIES[field].make(seed=seed, **GALLERIES[field].CASES[case])
    began = time.process_time()
    result, said = reconstructed(name, made, ["--auto"] * auto)
    seconds = time.process_time() - began
    if result is None:
        missed = [] if not auto and NAMED_BY.get(case, "\0") in said else [said.strip().splitlines()[-1]]
        figures = "refused | | |"
    else:
        assert result.verdict
        error = phase_error(name, result, made)
        missed = misses(name, result, error, made, auto)
        cause = result.verdict.causes[0].name if result.verdict.warnings and result.verdict.causes else ""
        figures = f"{error:.4f} | {result.verdict.excess:.3g} | {len(result.warnings)} | {cause}"
    print(f"| {name} | {seed} | {figures} | {seconds:.1f} | {'; '.join(missed)} |", flush=True)
    return not missed


def main() -> int:
    names = [f"{field}/{case}" for field, module in GALLERIES.items() for case in module.CASES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="such as near/fly  [default: all]")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--auto", action="store_true")
    asked = parser.parse_args()
    if unknown := set(asked.cases) - set(names):
        parser.error(f"there is no case {unknown.pop()}. Choose from {', '.join(names)}")
    print("| case | seed | rad | excess | warnings | cause | CPU s | missed |\n" + "|---" * 8 + "|")
    met = [judged(name, seed, asked.auto) for name in asked.cases or names for seed in asked.seeds]
    print(f"\n{sum(met)} of {len(met)} meet their figures.")
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
