"""What `bh-ptycho joint` costs and gains on reference/rotation.py: the tables in docs/joint.md.

The status is 1 if a target is missed. With one thread, a seed takes about 4 minutes at the low dose and 10 at
the default one. --folder keeps the scans and volumes, and what it already holds is not computed again.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import h5py  # noqa: E402
import numpy as np  # noqa: E402
from skimage.restoration import denoise_tv_chambolle  # noqa: E402

from benchmarks.bench import Bench  # noqa: E402
from benchmarks.report import Table, against, targets  # noqa: E402
from benchmarks.volume import MARGINS  # noqa: E402
from bh_solvers.fit.run import Run  # noqa: E402
from bh_solvers.fit.volume.placement import Placement  # noqa: E402
from bh_solvers.fit.volume.run import JointRun, Prior  # noqa: E402
from bh_solvers.fit.volume.start import Start  # noqa: E402
from bh_solvers.io.loading import find_scans  # noqa: E402
from bh_solvers.parallel.communicator import Alone  # noqa: E402
from bh_solvers.settings import Settings
from bh_solvers.tomo.volume import per_voxel_to_index  # noqa: E402
from tests.tomo.phantom import compare  # noqa: E402

DOSES = {"low": {"positions": 4, "photons": 100}, "default": {"positions": 16, "photons": 10000}}
UNPENALISED_ITERATIONS = 40


def errors(folder: Path, threads: int, ablate: bool) -> dict[str, float]:
    """The relative L2 error of δ in the middle of the volume, a translation aside."""
    truth = np.load(folder / "truth.npz")["delta"]
    scans = [*folder.glob("scan_*.cxi"), "--angles", folder / "angles.txt"]

    def made(name: str, *arguments: object) -> Path:
        if not (path := folder / f"{name}.h5").exists():
            command = [sys.executable, "-m", "bh_solvers", *arguments, "-o", path, "--threads", threads]
            subprocess.run(list(map(str, command)), check=True, stdout=sys.stderr)
        return path

    def delta(name: str, *arguments: object) -> np.ndarray:
        with h5py.File(made(name, *arguments, "--size", len(truth), "--rows", len(truth))) as file:
            return file["delta"][()]

    def error(found: np.ndarray) -> float:
        return float(compare(found, truth, np.rint(MARGINS * len(truth)).astype(int))[0])

    series = made("series", "series", *scans)
    plain = delta("tomo", "tomo", series)
    found = {"series, tomo": error(plain), "joint": error(delta("joint", "joint", *scans))}
    if ablate:
        unit = float(truth.max())
        denoised = (
            unit * denoise_tv_chambolle(plain / unit, weight)
            for weight in (0.01, 0.03, 0.06, 0.1, 0.15, 0.25)
        )
        unpenalised = "--start", series, "--smoothing", 0, "--iterations", UNPENALISED_ITERATIONS
        found |= {
            "tomo --filter hann": error(delta("hann", "tomo", series, "--filter", "hann")),
            "tomo, best denoised": min(map(error, denoised)),
            "joint --smoothing 0": error(delta("unpenalised", "joint", *scans, *unpenalised)),
        }
    return found


def cpu_seconds(run: Iterable, count: int = 5) -> float:
    """The median of an iteration, once the first two have compiled the kernels and taken the memory."""
    return float(np.median(np.diff([time.process_time() for _ in islice(run, count + 2)][1:])))


def costs(folder: Path) -> list[float]:
    """Of a joint iteration, of one 2D iteration at every angle, and of one on all frames as a single scan."""
    series = find_scans(list(folder.glob("scan_*.cxi")), folder / "angles.txt")
    scans, settings = (
        list(map(series.scan, range(len(series)))),
        Settings(threads=1, memory=2**34, iterations=99),
    )
    with h5py.File(folder / "joint.h5") as file:
        probe, positions = file["probe"][()], file["positions"][()]
        slices = np.stack([file["delta"], file["beta"]], 1)
        centres = file["alignment/centre"][()] + file["alignment/shifts"][()]
    slices /= per_voxel_to_index(scans[0].wavelength_m, scans[0].pixel_size_m)
    frames, size = np.array([len(scan.positions) for scan in scans]), len(slices)
    placement = Placement(
        np.arange(len(scans)), series.angles, frames, centres, positions, (size, size), size
    )
    start = Start(placement, probe, lambda rows: slices[rows], size)
    single = replace(scans[0], frames=np.concatenate([scan.frames[:] for scan in scans]), positions=positions)
    settings = replace(settings, coarse_positions=False)
    return [
        cpu_seconds(JointRun(scans.__getitem__, settings, Prior(), start, Alone())),
        len(scans) * float(np.mean([cpu_seconds(Run(scan, settings, probe=probe)) for scan in scans[::15]])),
        cpu_seconds(Run(single, settings, probe=probe)),
    ]


def measure(args: argparse.Namespace, root: Path) -> list[Table]:
    accuracy, cost, verdicts = {}, [], []
    for dose in args.doses:
        for seed in args.seeds:
            folder, name = root / f"{dose}-{args.size}-{seed}", f"{dose} dose, seed {seed}"
            if not (folder / "truth.npz").exists():
                rotation = Bench().reference("rotation")
                rotation.write(folder, args.size, round(90 * args.size / 128), seed=seed, **DOSES[dose])
            found = accuracy[name] = errors(folder, args.threads, ablate=seed == args.seeds[0])
            share = found["joint"] / found["series, tomo"]
            verdicts.append([f"{name}: error over tomo's", *against(share, most=0.6 if dose == "low" else 1)])
            verdicts.append([f"{name}: error", *against(found["joint"], most=0.1)])
        joint, by_angle, single = costs(folder)
        cost.append([dose, joint, by_angle, single, joint / by_angle, joint / single])
        for name, seconds in {"at every angle": by_angle, "as one scan": single}.items():
            verdicts.append([f"{dose} dose: cost over 2D {name}", *against(joint / seconds, most=2)])
    methods = list(next(iter(accuracy.values())))
    columns = ["dose", "joint", "2D, every angle", "2D, as one scan", "over the first", "over the second"]
    return [
        Table("Error of δ", ["", *accuracy], [[m, *(e.get(m) for e in accuracy.values())] for m in methods]),
        Table("CPU seconds of an iteration, one thread", columns, cost),
        *targets(verdicts),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.joint", description=__doc__)
    parser.add_argument("--doses", nargs="+", choices=DOSES, default=list(DOSES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="the first gets every method")
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--threads", type=int, default=2, help="for the errors (default: 2)")
    parser.add_argument("--folder", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        tables = measure(args, args.folder or Path(scratch))
    print(*(table.markdown() for table in tables), sep="\n\n")
    return int(any("MISSED" in row for row in tables[-1].rows))


if __name__ == "__main__":
    sys.exit(main())
