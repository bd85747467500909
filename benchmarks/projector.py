"""The speed of tomography on one thread, in CPU seconds: the table in docs/performance.md.

python -m benchmarks.projector --release FOLDER [--parts projector finufft peers tomo joint] [--rows 64]

FOLDER holds release 4ec9d9e, unpacked. The peers need `pip install algotom astra-toolbox`.
The status is 1 if a target is missed. The release needs some minutes for `tomo`.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")

import finufft  # noqa: E402
import numpy as np  # noqa: E402
from scipy import fft, ndimage  # noqa: E402

from benchmarks.report import Table, against, targets  # noqa: E402
from bh_solvers.acquisition.scan import Scan  # noqa: E402
from bh_solvers.fit.volume.placement import Placement  # noqa: E402
from bh_solvers.fit.volume.run import JointRun, Prior  # noqa: E402
from bh_solvers.fit.volume.start import Start  # noqa: E402
from bh_solvers.kernels.projector import backproject, project  # noqa: E402
from bh_solvers.parallel.communicator import Alone  # noqa: E402
from bh_solvers.settings import Settings  # noqa: E402
from bh_solvers.tomo.fbp import disc, fbp  # noqa: E402
from tests.tomo.radiography import exposed, grainy_tube, write_exchange  # noqa: E402

HERE, PARTS = Path(__file__).parents[1], ("projector", "finufft", "peers", "tomo", "joint")
SIZE, ANGLES, SLICES = 1024, 1536, 16
PROJECTOR = f"""
import time
import numpy as np
from bh_solvers.kernels.projector import backproject, project
for n, count in (8, 4), ({SIZE}, {ANGLES}):  # The first compiles.
    volume, angles = np.ones((n, n, {SLICES}), np.float32), np.arange(count) * np.pi / count
    began = time.process_time()
    rays = project(volume, angles, n)
    between = time.process_time()
    backproject(rays, angles, (n, n))
print((between - began) / {SLICES}, (time.process_time() - between) / {SLICES})
"""


def python(package: Path, *arguments: object) -> tuple[str, float]:
    """What a process on this copy of the package prints, and its CPU seconds."""

    def spent() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before, command = spent(), [sys.executable, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(package.resolve())}
    done = subprocess.run(
        command, cwd=package, env=environment, stdout=subprocess.PIPE, text=True, check=True
    )
    return done.stdout, spent() - before


def seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


class ByFinufft:
    """The same projector from FINUFFT and an FFT of each row. Two real slices are one complex one.

    Its plans are made beforehand, and its arrays have the layout that suits it: (SLICES / 2, ·, ·).
    """

    def __init__(self, angles: np.ndarray, upsampling: float) -> None:
        turns = 2 * np.pi * fft.fftfreq(SIZE)
        y, x = -np.outer(np.sin(angles), turns), np.outer(np.cos(angles), turns)
        options = {"eps": 1e-3, "dtype": "complex64", "nthreads": 1, "upsampfac": upsampling}
        self._plans = [
            finufft.Plan(kind, (SIZE, SIZE), SLICES // 2, isign=sign, **options)
            for kind, sign in ((2, -1), (1, 1))
        ]
        for plan in self._plans:
            plan.setpts(y.ravel().astype(np.float32), x.ravel().astype(np.float32))
        # FINUFFT's origin is half a voxel from the axis, and the FFT's is the first column.
        self._phases = np.exp(-0.5j * (y + x + (SIZE - 1) * turns)).astype(np.complex64)

    def forward(self, pairs: np.ndarray) -> np.ndarray:
        spectra = self._plans[0].execute(pairs).reshape(-1, *self._phases.shape)
        spectra *= self._phases
        return fft.ifft(spectra, overwrite_x=True)

    def adjoint(self, rays: np.ndarray) -> np.ndarray:
        spectra = fft.fft(rays, norm="forward")
        spectra *= self._phases.conj()
        return self._plans[1].execute(spectra.reshape(len(rays), -1))


def against_finufft() -> list[list]:
    """Seconds for a slice, the least of three turns, and how far the projections are from ours."""

    def paired(array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array.view(np.complex64).transpose(2, 0, 1))

    angles, noise = (
        np.arange(ANGLES) * np.pi / ANGLES,
        np.random.default_rng(0).normal(size=(SIZE, SIZE, SLICES)),
    )
    inside = np.pad(disc(SIZE - 32), 16)[..., None]
    volume = ndimage.gaussian_filter((noise * inside).astype(np.float32), 2, axes=(0, 1))
    rays = project(volume, angles, SIZE)
    pairs, paired_rays = paired(volume), paired(rays)
    ours = partial(project, volume, angles, SIZE), partial(backproject, rays, angles, (SIZE, SIZE))
    programs = {"bh-solvers": (*ours, 0.0)}
    for upsampling in (1.25, 2.0):
        peer = ByFinufft(angles, upsampling)
        miss = float(np.linalg.norm(peer.forward(pairs) - paired_rays) / np.linalg.norm(paired_rays))
        work = partial(peer.forward, pairs), partial(peer.adjoint, paired_rays)
        programs[f"FINUFFT, upsampled by {upsampling:g}"] = (*work, miss)
    turns = [[[seconds(work) / SLICES for work in each[:2]] for each in programs.values()] for _ in range(3)]
    least = np.min(turns, axis=0).tolist()
    return [[name, *took, miss] for (name, (*_, miss)), took in zip(programs.items(), least, strict=True)]


def peers() -> list[list]:
    """Seconds for a slice of filtered back-projection, and its error within a disc off the axis."""

    def ours(sinogram: np.ndarray, angles: np.ndarray) -> np.ndarray:
        weights = np.full(len(angles), np.pi / len(angles))
        return fbp(np.repeat(sinogram[..., None], SLICES, 2), angles, weights, sinogram.shape[1], 1)[..., 0]

    programs: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {"bh-solvers": ours}
    with suppress(ImportError):
        from algotom.rec import reconstruction

        plain = {"filter_name": None, "apply_log": False}
        programs["Algotom, FBP"] = lambda s, a: reconstruction.fbp_reconstruction(
            s, (s.shape[1] - 1) / 2, a, gpu=False, ncore=1, **plain
        )
        programs["Algotom, direct Fourier inversion"] = lambda s, a: reconstruction.dfi_reconstruction(
            s, (s.shape[1] - 1) / 2, a, ncore=1, **plain
        )
    with suppress(ImportError):
        import astra

        def with_astra(sinogram: np.ndarray, angles: np.ndarray) -> np.ndarray:
            n = sinogram.shape[1]
            rays = astra.create_proj_geom("parallel", 1.0, n, angles)
            projector = astra.create_projector("linear", rays, astra.create_vol_geom(n, n))
            return astra.create_reconstruction("FBP", projector, sinogram)[1]

        programs["ASTRA, FBP"] = with_astra

    def off_centre(n: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        angles = np.arange(count) * np.pi / count
        u = np.arange(n) - (n - 1) / 2 - 0.1 * n * np.cos(angles)[:, None]
        return 2 * np.sqrt(((0.3 * n) ** 2 - u**2).clip(0)).astype(np.float32), angles

    rows = []
    for name, program in programs.items():
        program(*off_centre(32, 48))
        given, began = off_centre(SIZE, ANGLES), time.process_time()
        middle = program(*given)[SIZE * 3 // 8 : SIZE * 5 // 8, SIZE * 3 // 8 : SIZE * 5 // 8]
        took = (time.process_time() - began) / (SLICES if program is ours else 1)
        rows.append([name, took, float(np.sqrt(np.mean((middle - 1) ** 2)))])
    return rows


def radiographs(folder: Path, rows: int) -> Path:
    """600 views of a grainy tube in air, on a stage that jitters by half a pixel."""
    path, degrees = folder / f"radiographs-{rows}.h5", np.arange(600) * 0.3
    if not path.exists():
        centres = np.random.default_rng(0).normal(0, 0.5, (600, 2)) + [(rows - 1) / 2, 259.3]
        write_exchange(
            path, degrees, *exposed(grainy_tube(512, rows, degrees, centres, radius=0.4, grain=0.02))
        )
    return path


def joint_iteration(n: int) -> float:
    """With four frames at each angle. What they show does not change the cost, so it is noise."""
    rng, count = np.random.default_rng(0), 90 * n // 128
    positions, frames = 0.2 * n * np.indices((2, 2)).reshape(2, 4).T, rng.poisson(100, (4, n, n)).astype("f")
    scan = Scan(frames, positions, pixel_size_m=2e-8, wavelength_m=4e-11, distance_m=0.4e-5 * n)
    centres = np.full((count, 2), 0.6 * n)
    placement = Placement(
        np.arange(count), np.arange(count) * 180 / count, np.full(count, 4), centres,
        np.tile(positions, (count, 1)), (n, n), n,
    )  # fmt: skip
    probe, plane = np.ones((1, n + n // 4, n + n // 4), np.complex64), 1e-3 * rng.random((2, n, n), "f")
    settings = Settings(threads=1, memory=2**34, iterations=9, repair=False)
    start = Start(placement, probe, lambda rows: (plane for _ in rows), n)
    run = iter(JointRun(lambda index: scan, settings, Prior(), start, Alone()))
    next(run)  # The first takes the memory.
    return seconds(lambda: next(run))


def measure(args: argparse.Namespace, folder: Path) -> list[Table]:
    tables, times, verdicts = [], [], []
    if "projector" in args.parts:
        old, new = (map(float, python(each, "-c", PROJECTOR)[0].split()) for each in (args.release, HERE))
        times += zip(("projection of a slice", "its adjoint"), old, new, strict=True)
    if "tomo" in args.parts:
        command = "-m", "bh_solvers", "tomo", radiographs(folder, args.rows), "--threads", 1, "-o"
        took = (python(each, *command, folder / f"{i}.h5")[1] for i, each in enumerate((args.release, HERE)))
        times.append((f"tomo on {args.rows} rows", *took))
    verdicts += [[f"{name}: times as fast", *against(old / new, least=8)] for name, old, new in times]
    if times:
        tables.append(Table("CPU seconds", ["", "4ec9d9e", "now"], list(map(list, times))))
    if "finufft" in args.parts:
        ours, *others = rows = against_finufft()
        tables.append(Table("CPU seconds of a slice", ["", "projection", "adjoint", "difference"], rows))
        best = min(there + back for _, there, back, _ in others)
        verdicts.append(
            ["projector: times as fast as FINUFFT", *against(best / (ours[1] + ours[2]), least=1)]
        )
    if "peers" in args.parts:
        tables.append(Table("A slice of filtered back-projection", ["", "CPU seconds", "error"], peers()))
    if "joint" in args.parts:
        small, large = joint_iteration(128), joint_iteration(256)
        tables.append(Table("CPU seconds of a joint iteration", ["128", "256"], [[small, large]]))
        verdicts.append(["joint: cost at twice the size and angles", *against(large / small, most=10)])
    return [*tables, *targets(verdicts)]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.projector", description=__doc__)
    parser.add_argument("--release", type=Path, required=True)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--rows", type=int, default=64)
    parser.add_argument("--folder", type=Path, help="keeps the radiographs")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        tables = measure(args, (args.folder or Path(scratch)).resolve())
    print(*(table.markdown() for table in tables), sep="\n\n")
    return int(any("MISSED" in row for row in tables[-1].rows))


if __name__ == "__main__":
    sys.exit(main())
