"""`joint` at large sizes: the figures in docs/performance.md.

python -m benchmarks.large_volumes [--parts release rehearsal ranks forecast beamline] [--folder KEEP]

release     CPU time, memory and error beside release b61e0b5, on one thread (20 CPU minutes)
rehearsal   an iteration on frames of 2048², from a few angles and a thin slab (3 minutes, 12 GB)
ranks       two ranks and two threads against one, and the memory of four ranks (two idle cores)
forecast    a whole run at 512² against what `inspect` says of it (15 minutes, 15 GB)
beamline    what `inspect` would say of 2048³ and 4096³; nothing is run
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from benchmarks.bench import ROOT
from benchmarks.holotomography import Cost, command, simulated
from benchmarks.release import unpacked
from benchmarks.report import Table, against, targets
from bh_solvers.fit.beamline import Beamline
from bh_solvers.fit.memory import PROGRAM
from bh_solvers.fit.volume.forecast import JointJob
from bh_solvers.kernels import cpu
from bh_solvers.kernels.exponential import Tiling
from bh_solvers.model.blocks import Algebra
from bh_solvers.model.objects.by_view import with_object_for_each_view
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.model.objects.volume.preconditioner import VolumeFilter
from bh_solvers.model.objects.volume.projection import adjoint_of, projections_of
from bh_solvers.model.problem import Model
from bh_solvers.model.terms.total_variation import Penalty, TotalVariation
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.threads import Team
from bh_solvers.tomo.fbp import disc
from tests.reference import volumes

RELEASE = "b61e0b5"
BESIDE_RELEASE = {
    ("four-planes", 160, 180): (0.4, 0.7),
    ("four-planes", 256, 300): (1 / 3, 0.6),
    ("plain", 128, 120): (0.5, 1.0),
}
"""(case, size, angles), and the most of the release's CPU time and memory."""
ALGEBRA, MIX = Algebra(cpu, Team(), Alone()), np.array([-1j, -0.1])
Found = tuple[list[Table], list[list[object]]]


def joint(folder: Path, *options: object, **how: object) -> tuple[float, Cost]:
    inputs = sorted(folder.glob("plane_*.nx")) or [
        *folder.glob("scan_*.cxi"),
        "--angles",
        folder / "angles.txt",
    ]
    cost = command("joint", *inputs, "-o", folder / "volume.h5", "--overwrite", *options, **how)
    with h5py.File(folder / "volume.h5") as file:
        return volumes.error(file["delta"][()], np.load(folder / "truth.npz")["delta"]), cost


def planes_job(size: int, angles: int, fresnel: float = 0.8) -> JointJob:
    """Like `four-planes`. fresnel: over the size."""
    shape = {"detector": (size, size), "fresnel": fresnel * size, "span": (0.16 * size, 0.16 * size)}
    return JointJob(angles=angles, frames=4, is_holotomography=True, **shape)


def release(root: Path, seed: int) -> Found:
    trees, rows, verdicts = (unpacked(root / RELEASE, RELEASE), ROOT), [], []
    for case in ("four-planes", "plain"):  # Compiling is not timed.
        for tree in trees:
            joint(simulated(root, case, 48, 24, seed), "--iterations", 12, tree=tree)
    for scene, (most_time, most_memory) in BESIDE_RELEASE.items():
        folder, name = simulated(root, *scene, seed), "{} at {}², {} angles".format(*scene)
        (old_error, old), (error, new) = (joint(folder, "--threads", 1, tree=tree) for tree in trees)
        rows.append([name, old.cpu_seconds, new.cpu_seconds, old[2] / 1e9, new[2] / 1e9, old_error, error])
        verdicts += [
            [f"{name}: time", *against(new.cpu_seconds / old.cpu_seconds, most=most_time)],
            [f"{name}: memory", *against(new.peak_bytes / old.peak_bytes, most=most_memory)],
            [f"{name}: error", *against(error / old_error, most=1)],
        ]
    columns = ["", *(f"{what}, {who}" for what in ("CPU s", "GB", "error") for who in (RELEASE, "now"))]
    return [Table("Beside the release", columns, rows)], verdicts


def cpu_seconds(job: Callable[[], object]) -> float:
    job()  # It compiles, and takes the memory.
    began = time.process_time()
    job()
    return time.process_time() - began


def frames_seconds(size: int, angles: int) -> float:
    """The two passes of an iteration. What the frames show does not change their cost, so it is noise."""
    rng, pitches, job = np.random.default_rng(0), volumes.PLANES, planes_job(size, angles)
    flats, grid = np.full((4, size, size), 100, np.float32), job.grid
    beamline = Beamline(pitches, job.fresnel / pitches, job.window, flats, np.full(4, 10.0))
    model = Model(
        amplitudes=10 + rng.random((4 * angles, size, size), np.float32),
        stages=beamline.own_parts(1.0).stages,
        algebra=ALGEBRA,
    )
    tile = grid.rows, grid.columns + 2
    model = with_object_for_each_view(model, [4] * angles, Tiling(tile, (0, 1), MIX))
    point = {
        "logarithms": rng.random((angles, grid.columns, 2, grid.rows), np.float32),
        "object": np.ones(tile, np.complex64),
        "probe": beamline.first_probes(),
        "positions": rng.uniform(0, 9, (4 * angles, 2)) + (np.array(tile) - job.window) / 2,
        "weights": np.ones((4 * angles, 1)),
        "exposures": np.zeros((4 * angles, 1)),
    }
    here = [model.arrive(model.expand(point), None, 1.0, point)]

    def iteration() -> None:
        here[0] = model.arrive(here[0], None, 1.0, point)
        here[0].hessian_pair_with_last_step(here[0].gradient())

    return cpu_seconds(iteration)


def volume_seconds(size: int, angles: int, rows: int) -> float:
    """All else in an iteration, for a slab."""
    grid = Grid(np.arange(angles) * np.pi / angles, size, rows, (0, 0), (0, 0))
    point = {"volume": np.random.default_rng(0).random((size, size, 2, rows), np.float32)}
    point["projections"], penalty = projections_of(point["volume"], grid, ALGEBRA), Penalty(1.0, 0.1)
    scale, inside = (
        VolumeFilter(grid, MIX, penalty, ALGEBRA, 1e6, size),
        disc(size)[..., None, None].astype("f"),
    )

    def iteration() -> float:
        variation = TotalVariation(penalty, ALGEBRA).expand(point)
        gradient = adjoint_of(point["projections"], grid, ALGEBRA)
        ALGEBRA.combine_into(gradient, 1, gradient, 1, variation.gradient()["volume"])
        step = {"volume": scale(gradient * inside)}
        step["volume"] *= inside
        step["projections"] = projections_of(step["volume"], grid, ALGEBRA)
        variation.hessian_pair(step, point)
        for name, block in step.items():
            ALGEBRA.combine_into(block, 1, block, 1, point[name])
        ALGEBRA.combine(1, point, 1, step)
        return variation.value + sum(ALGEBRA.dot({"volume": gradient}, step) for _ in range(3))

    return cpu_seconds(iteration)


def rehearsal(root: Path, seed: int) -> Found:
    size, angles, few, slab = 2048, 1800, 3, 16
    job = planes_job(size, angles)
    frames = 1e9 * frames_seconds(size, few) / (4 * few * size**2)
    volume = 1e9 * volume_seconds(size, angles, slab) * job.grid.rows / slab / (4 * angles * size**2)
    row = [frames, volume, frames + volume, 1e9 * job.iteration_seconds() / (4 * angles * size**2)]
    table = Table("At 2048², ns per pixel and iteration", ["frames", "volume", "both", "forecast"], [row])
    return [table], [["ns per pixel and iteration", *against(frames + volume, most=120)]]


def ranks(root: Path, seed: int) -> Found:
    folder, rows = simulated(root, "four-planes", 160, 180, seed), []
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    for count, threads in (1, 1), (2, 1), (1, 2), (4, 1):
        error, cost = joint(folder, "--threads", threads, launcher=[str(mpiexec), "-n", str(count)])
        rows.append([count, threads, cost.seconds, cost.peak_bytes / 1e9, error])
    arrays = (rows[3][3] - PROGRAM / 1e9) / (rows[0][3] - PROGRAM / 1e9)
    verdicts = [
        ["two ranks: times as fast", *against(rows[0][2] / rows[1][2], least=1.8)],
        ["two threads: times as fast", *against(rows[0][2] / rows[2][2], least=1.8)],
        ["four ranks: share of the arrays", *against(arrays, most=0.35)],
    ]
    return [Table("Ranks", ["ranks", "threads", "seconds", "GB of the largest", "error"], rows)], verdicts


def forecast(root: Path, seed: int, size: int = 512, angles: int = 180) -> Found:
    job = planes_job(size, angles)
    seconds, memory = job.cpu_seconds(), job.rank_bytes()[1]
    error, cost = joint(simulated(root, "four-planes", size, angles, seed), "--threads", 1)
    row = [error, cost.cpu_seconds, seconds, cost.peak_bytes / 1e9, memory / 1e9]
    verdicts = [
        ["time, off by", *against(abs(cost.cpu_seconds / seconds - 1), most=0.3)],
        ["memory, off by", *against(abs(cost.peak_bytes / memory - 1), most=0.15)],
    ]
    return [Table(f"{size}², {angles} angles", ["error", "CPU s", "said", "GB", "said"], [row])], verdicts


def beamline(root: Path, seed: int) -> Found:
    rows = []
    for size, angles in (2048, 1800), (4096, 4000):
        job = planes_job(size, angles, fresnel=2)
        memory = [n / 1e12 for n in job.rank_bytes()] + [32 * job.rank_bytes(32, 32)[1] / 1e12]
        rows.append([size, angles, job.cpu_seconds() / 3600, *memory, sum(job.disk_bytes()) / 1e12])
    columns = [
        "size",
        "angles",
        "CPU hours",
        "least TB",
        "TB at full speed",
        "on 32 × 32 threads",
        "TB of disk",
    ]
    return [Table("Calculated", columns, rows)], []


def main() -> int:
    parts = {part.__name__: part for part in (release, rehearsal, ranks, forecast, beamline)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="keeps the simulated frames")
    args, verdicts = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.parts:
            tables, found = parts[name]((args.folder or Path(scratch)).resolve(), args.seed)
            print(*(table.markdown() for table in [*tables, *targets(found)]), sep="\n\n", end="\n\n")
            verdicts += found
    return int(any("MISSED" in row for row in verdicts))


if __name__ == "__main__":
    sys.exit(main())
