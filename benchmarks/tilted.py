"""The projector about a pitched axis, beside the upright one and FINUFFT, in CPU seconds on one thread.

python -m benchmarks.tilted [--size 256]

The status is 1 if a target is missed.
"""

import argparse
import math
import os
import sys
import time
from collections.abc import Callable
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")

import finufft  # noqa: E402
import numpy as np  # noqa: E402
from scipy import fft, ndimage  # noqa: E402

from benchmarks.report import Table, against, targets  # noqa: E402
from bh_solvers.kernels.projector import backproject, project  # noqa: E402
from bh_solvers.tomo.fbp import disc  # noqa: E402
from bh_solvers.tomo.tilted_projector import TiltedProjector, Views  # noqa: E402


class ByFinufft:
    """The same projector without a roll, from one 3D transform and an FFT of each projection.

    Its plan is made beforehand, and holds half of each spectrum.
    """

    def __init__(self, views: Views) -> None:
        self._views, pitch = views, math.radians(views.tilt[1])
        shadow = views.rows * math.cos(pitch) + views.size * math.sin(pitch)
        least = max(views.columns, (views.columns + views.size) / 2 + 4), (views.height + shadow) / 2 + 4
        self._periods = [fft.next_fast_len(math.ceil(n), real=True) for n in least]
        u, v = 2 * np.pi * fft.fftfreq(self._periods[0])[:, None], 2 * np.pi * fft.rfftfreq(self._periods[1])
        cos, sin = (f(views.angles)[:, None, None] for f in (np.cos, np.sin))
        y, x, z = np.broadcast_arrays(
            v * math.sin(pitch) * cos - u * sin, v * math.sin(pitch) * sin + u * cos, v * math.cos(pitch)
        )
        options: dict[str, Any] = {"eps": 1e-3, "dtype": "complex64", "nthreads": 1, "upsampfac": 1.25}
        self._plan = finufft.Plan(2, (views.size, views.size, views.rows), **options)
        self._plan.setpts(*(each.astype(np.float32).ravel() for each in (y, x, z)))
        # FINUFFT's origin is half a voxel from the middle, and the FFT's is the first pixel.
        turns = y + x + z + u * (views.columns - 1) + v * (views.height - 1)
        self._phases = np.exp(-0.5j * turns.astype(np.float32))

    def forward(self, volume: np.ndarray) -> np.ndarray:
        spectra = self._plan.execute(volume.astype(np.complex64)).reshape(self._phases.shape)
        spectra *= self._phases
        return fft.irfft2(spectra, self._periods)[:, : self._views.columns, : self._views.height]


def timed(work: Callable[[], np.ndarray], turns: int = 2) -> tuple[float, np.ndarray]:
    """The least of the turns. The first may compile, and takes the memory."""
    took = []
    for _ in range(turns):
        began, found = time.process_time(), work()
        took.append(time.process_time() - began)
    return min(took), found


def row(size: int, rows: int, detector: int, pitch: float) -> list:
    angles = np.linspace(0, 2 * np.pi, 3 * detector // 2, endpoint=False)
    views = Views(angles, size, rows, detector, detector, (0, pitch), radius=size / 2)
    volume = np.zeros((size, size, rows), np.float32)
    volume[..., 8:-8] = np.random.default_rng(0).standard_normal((size, size, rows - 16), np.float32)
    volume = ndimage.gaussian_filter(volume * np.pad(disc(size - 16), 8)[..., None], 1.5, truncate=3)
    there, rays = timed(lambda: project(volume, angles, size))
    upright = there + timed(lambda: backproject(rays, angles, (size, size)))[0]
    there, rays = timed(lambda: TiltedProjector(views).forward(volume))
    back, peer = timed(lambda: TiltedProjector(views).adjoint(rays))[0], ByFinufft(views)
    peers, theirs = timed(lambda: peer.forward(volume), 1)
    miss = float(np.linalg.norm(theirs - rays) / np.linalg.norm(rays))
    return [
        f"{rows} × {size}² on {detector}², {pitch:g}°",
        there,
        back,
        (there + back) / upright,
        peers,
        miss,
    ]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tilted", description=__doc__)
    parser.add_argument("--size", type=int, default=256, help="of the detector; a multiple of 8, from 96 on")
    n = parser.parse_args().size
    rows = [row(n, n, n, 30), row(n, n, n, 60), row(2 * n, n // 4, n, 30)]
    columns = [
        "",
        "projection",
        "adjoint",
        "both, over the upright ones",
        "FINUFFT's projection",
        "difference",
    ]
    verdicts = [[f"{each[0]}: cost over the upright one", *against(each[3], most=3)] for each in rows]
    verdicts += [
        [f"{each[0]}: times as fast as FINUFFT", *against(each[4] / each[1], least=1)] for each in rows
    ]
    print(
        *(table.markdown() for table in [Table("CPU seconds", columns, rows), *targets(verdicts)]), sep="\n\n"
    )
    return int(any("MISSED" in each for each in verdicts))


if __name__ == "__main__":
    sys.exit(main())
