"""Errors, times and memory on the planes of tests/reference/volumes.py: the tables in docs/holotomography.md.

The status is 1 if a target is missed. A seed takes about 10 CPU minutes. HoToPy is under the GPL, and runs in
an environment of its own: python -m benchmarks.peers.environments hotopy.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from scipy import ndimage
from skimage.transform import iradon

from benchmarks.bench import ROOT
from benchmarks.report import Table, against, targets
from bh_solvers.fit.beamline import Beamline
from bh_solvers.io.holograms import read_holograms
from bh_solvers.tomo.volume import per_voxel_to_index
from tests.reference import volumes

RUNS = {
    "joint": ("four-planes", 0.08, ()),
    "series": ("four-planes", 0.12, ()),
    "dim": ("four-planes-dim", 0.12, ()),
    "one-plane": ("one-plane", 0.2, ("--fix-delta-beta", 30)),
}


class Cost(NamedTuple):
    cpu_seconds: float
    seconds: float
    peak_bytes: int


def command(*words: object, tree: Path = ROOT, launcher: Sequence[str] = ()) -> Cost:
    """tree: the source to run. The peak is that of the largest process."""
    began = time.perf_counter()
    child = subprocess.Popen(
        [*launcher, sys.executable, "-P", "-m", "bh_solvers", *map(str, words)],
        stdout=sys.stderr,
        env=os.environ | {"PYTHONPATH": str(tree)},
    )
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        sys.exit(f"bh-ptycho {words[0]} failed")
    return Cost(usage.ru_utime + usage.ru_stime, time.perf_counter() - began, 1024 * usage.ru_maxrss)


def simulated(root: Path, case: str, size: int, angles: int, seed: int) -> Path:
    folder = root / f"{case}-{size}-{angles}-{seed}"
    if not (folder / "truth.npz").exists():
        volumes.write(folder, size, angles, seed, **volumes.CASES[case])
    return folder


def ours(folder: Path, run: str, threads: int) -> tuple[float, Cost]:
    planes, volume = sorted(folder.glob("plane_*.nx")), folder / f"{run}-volume.h5"
    if run == "series":
        first = command("series", *planes, "-o", folder / "series.h5", "--threads", threads)
        then = command("tomo", folder / "series.h5", "-o", volume, "--threads", threads)
        cost = Cost(first[0] + then[0], first[1] + then[1], max(first[2], then[2]))
    else:
        cost = command("joint", *planes, "-o", volume, "--threads", threads, *RUNS[run][2])
    with h5py.File(volume) as file:
        return volumes.error(file["delta"][()], np.load(folder / "truth.npz")["delta"]), cost


def hotopy(folder: Path, python: Path) -> list[list[object]]:
    """It is given δ/β and every frame's true place. The times are of its phase retrieval alone."""
    holograms, truth = read_holograms(sorted(folder.glob("plane_*.nx"))), dict(np.load(folder / "truth.npz"))
    beamline, darks, first = Beamline.of(holograms), holograms.darks(), holograms.planes[0]
    size = len(truth["delta"])
    side = 2 * math.ceil(size * beamline.pitches[-1] / 2)
    images = np.empty((len(holograms.angles), len(darks), side, side), np.float32)
    for angle, planes in enumerate(images):
        contrasts, wider = holograms.counts(angle, darks) / beamline.flats, None
        for j in reversed(range(len(planes))):  # Beyond its own field, a plane shows what a wider one does.
            corner = (size - 1) / 2 - (side // 2 + truth["windows"][j, angle]) / beamline.pitches[j]
            mode = "nearest" if wider is None else "constant"
            own = ndimage.affine_transform(
                contrasts[j], np.eye(2) / beamline.pitches[j], corner, (side, side), mode=mode, cval=np.nan
            )
            wider = planes[j] = own if wider is None else np.where(np.isnan(own), wider, own)
    given, found = folder / "holograms.npz", folder / "hotopy.npz"
    np.savez(
        given, holograms=images, fresnel_numbers=1 / beamline.voxel_fresnels, delta_beta=volumes.DELTA_BETA
    )
    subprocess.run([python, ROOT / "benchmarks" / "peers" / "run_hotopy.py", given, found], check=True)
    rows, results, field = [], np.load(found), slice((side - size) // 2, (side + size) // 2)
    for name in ("Tikhonov", "CTF"):
        lags = -results[name][:, field, field]
        lags -= lags[:, :, np.r_[: size // 10, -size // 10 : 0]].mean((1, 2), keepdims=True)  # the air
        delta = np.array([iradon(row.T, holograms.angles) for row in lags.swapaxes(0, 1)])
        delta *= per_voxel_to_index(first.wavelength_m, first.pixel_size_m)
        rows.append(
            [f"HoToPy's {name}", volumes.error(delta, truth["delta"]), float(results[f"{name} seconds"])]
        )
    return rows


def figures(args: argparse.Namespace, root: Path) -> list[Table]:
    rows, verdicts, note = [], [], ""
    for seed in args.seeds:
        for run in (run for run in RUNS if run in args.runs):
            case, target, _ = RUNS[run]
            error, cost = ours(simulated(root, case, args.size, args.angles, seed), run, args.threads)
            how = "series, tomo" if run == "series" else "joint"
            rows.append([case, seed, how, error, cost.cpu_seconds, cost.peak_bytes / 1e6])
            verdicts.append([f"{case}, seed {seed}, {how}", *against(error, most=target)])
        if "hotopy" in args.runs and args.hotopy.exists():
            folder = simulated(root, "four-planes", args.size, args.angles, seed)
            rows += [["four-planes", seed, *row] for row in hotopy(folder, args.hotopy)]
        elif "hotopy" in args.runs:
            note = f"Skipped HoToPy: there is no {args.hotopy}."
    columns = ["case", "seed", "by", "error of δ", "CPU seconds", "peak MB"]
    return [Table("Holotomography", columns, rows, note), *targets(verdicts)]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.holotomography", description=__doc__)
    parser.add_argument("--runs", nargs="+", choices=[*RUNS, "hotopy"], default=[*RUNS, "hotopy"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--size", type=int, default=96)
    parser.add_argument("--angles", type=int, default=120)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument(
        "--hotopy", type=Path, default=ROOT / ".venv-hotopy" / "bin" / "python", metavar="PYTHON"
    )
    parser.add_argument("--folder", type=Path, help="keeps the simulated planes and the volumes")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        tables = figures(args, args.folder or Path(scratch))
    print(*(table.markdown() for table in tables), sep="\n\n")
    return int(any("MISSED" in row for row in tables[-1].rows))


if __name__ == "__main__":
    sys.exit(main())
