"""One object from several scans: the figures of docs/several-scans.md.

python -m benchmarks.several_scans [--seeds 20 23] [--groups far near p25 growth]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import bh_solvers
from tests.reference import beamline, gallery
from tests.several_scans import Scene, cut_in_two, far_case, far_mosaic, near_mosaic

P25 = Path(__file__).resolve().parents[2] / "shared" / "data" / "p25_near_field.cxi"
FAR: dict[str, Callable[[Path, int], Scene]] = {
    "tiles": lambda folder, seed: far_case(folder, seed, "tiles"),
    "tiles, stage errors up to 14 pixels": lambda folder, seed: far_case(
        folder, seed, "tiles", stage_error=14
    ),
    "exposures": lambda folder, seed: far_case(folder, seed, "exposures"),
    "tiles of 1 and 1/30 of the photons": lambda folder, seed: far_mosaic(folder, seed, photons=(1e6, 3e4)),
    "tiles of other defocus": lambda folder, seed: far_mosaic(folder, seed, widths=(0.25, 0.33, 0.42, 0.3)),
}
NEAR: dict[str, dict[str, Any]] = {
    "two tiles": {},
    "two tiles, no flats": {"flats": False},
    "four tiles of cells, usual faults": {
        "shape": (2, 2), "sample": gallery.cells, "strength": 6.0, "faults": beamline.USUAL
    },
    "two tiles, the beam jumps by 3 pixels": {"jump": 3.0},
    "two tiles, another beam": {"other_beam": 0.5},
}  # fmt: skip


def solved(scene: Scene) -> tuple[float, float, float, bool]:
    """The error, the stated error, the CPU seconds, and whether each scan got its own probe."""
    began = time.process_time()
    result = bh_solvers.reconstruct(scene.scans, threads=1)
    seconds = time.process_time() - began
    return scene.error(result), result.phase_error_rad or np.nan, seconds, result.settings.probe_per_scan


def report(name: str, rows: list[tuple[float, float, float, bool]]) -> None:
    errors, stated, seconds, own = np.array(rows).T
    print(
        f"{name}: error {errors.min():.3f} to {errors.max():.3f} rad, stated {np.median(stated):.3f}, "
        f"{np.median(seconds):.1f} s, own probes in {own.sum():.0f} of {len(rows)}",
        flush=True,
    )


def p25() -> None:
    scan = bh_solvers.load(P25, focus_distance="3.65mm")
    whole, numbers = bh_solvers.reconstruct(scan, threads=1), np.arange(len(scan.positions))
    cuts = {"in time": numbers < 100, "odd and even": numbers % 2 == 0}
    cuts["left and right"] = scan.positions[:, 1] < np.median(scan.positions[:, 1])
    print(f"P25 whole: stated {whole.phase_error_rad:.3f} rad")
    for name, first in cuts.items():
        report(f"P25 cut {name}", [solved(cut_in_two(scan, first, whole))])


def growth(seed: int, memory: str = "400MB") -> None:
    """The whole command, in a process of its own."""
    for shape in ((2, 2), (5, 8)):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            scene = far_mosaic(folder, seed, shape)
            paths = [folder / f"scan_{i}.cxi" for i in range(len(scene.scans))]
            options = ["--far-field", "--threads", "1", "--memory", memory, "-o", folder / "out.h5"]
            before = resource.getrusage(resource.RUSAGE_CHILDREN)
            command = [sys.executable, "-m", "bh_solvers", "reconstruct", *paths, *options]
            subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)
            after, result = (
                resource.getrusage(resource.RUSAGE_CHILDREN),
                bh_solvers.load_result(folder / "out.h5"),
            )
            seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
            print(
                f"{len(paths)} tiles: {seconds:.1f} s, {len(result.misfit) - 1} iterations, "
                f"{after.ru_maxrss * 1024e-6:.0f} MB of {memory}, "
                f"positions within {(result.positions - scene.positions).std(0).mean():.2f} pixels",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(20, 23), metavar=("FIRST", "END"))
    parser.add_argument("--groups", nargs="+", default=["growth", "far", "near", "p25"])
    given = parser.parse_args()
    seeds = range(*given.seeds)
    warnings.simplefilter("ignore", bh_solvers.ResultWarning)
    if "growth" in given.groups:  # First, since a child's peak memory begins at this process's.
        growth(seeds[0])
    for name, make in FAR.items() if "far" in given.groups else ():
        rows = []
        for seed in seeds:
            with tempfile.TemporaryDirectory() as folder:
                rows.append(solved(make(Path(folder), seed)))
        report(name, rows)
    for name, options in NEAR.items() if "near" in given.groups else ():
        report(name, [solved(near_mosaic(seed, **options)) for seed in seeds])
    if "p25" in given.groups:
        p25() if P25.exists() else print("P25 is skipped: it needs ../shared/data")


if __name__ == "__main__":
    main()
