"""Parallel-beam projection about an axis of any pitch and roll, and its exact adjoint.

    volume       (size, size, ..., rows) float32, as (y, x, channels, z)
    projections  (angles, columns, ..., height) float32

From the volume's middle, a point lies u = x cos(angle) − y sin(angle) across the axis and
v = z cos(pitch) + (x sin(angle) + y cos(angle)) sin(pitch) along it. From a projection's middle, it lands on
the row v cos(roll) − u sin(roll) and the column u cos(roll) + v sin(roll).

Each frequency along v belongs to one plane of the volume's spectrum, and within it to a line that misses the
origin. So there are three steps: a matrix product along z, `offset_lines` in each plane, and an FFT of each
projection. Ranks share the volume's y, the planes and the angles for them in turn.
"""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from bh_solvers.kernels.device import is_on_gpu, namespace
from bh_solvers.kernels.offset_lines import Lines, transfer
from bh_solvers.parallel.communicator import Alone, Communicator, share
from bh_solvers.parallel.slabs import regroup

_GAP = 4  # pixels between the detector and the next period's shadow
_FADE = 8  # rows over which a continued volume ends, out of sight, so that the end does not ring
_BAND = 2**14  # voxels of a slice in one matrix product
_PIXELS = 2**16  # of the projections that are transformed together, which then stay in the cache
_PLANES = 16, 64  # made at a time: fewer would read the volume too often, and more gain nothing

Gains = Callable[[range, np.ndarray, np.ndarray], np.ndarray]
"""(angles' indices, frequencies along u, frequencies along v) to real factors, (angles, *their shape)."""


@dataclass(frozen=True, eq=False)
class Views:
    """angles: in radians. tilt: (roll, pitch) in degrees.

    continued: whether the outer rows go on along the axis, as a pillar's do. Else nothing lies beyond them.
    radius: beyond which the volume is zero, or the back-projection not needed. By default it has its corners.
    sheared: whether v is divided by cos(pitch), so that a row of the volume keeps its height.
    """

    angles: np.ndarray
    size: int
    rows: int
    columns: int
    height: int
    tilt: tuple[float, float]
    continued: bool = False
    radius: float | None = None
    sheared: bool = False


class TiltedProjector:
    """Every rank makes the same calls, with its `share` of the last axis. CuPy's arrays stay on their GPU.

    Results do not depend on the threads.
    margin: further empty columns in a period, for `gains` with long tails.
    """

    def __init__(
        self, views: Views, threads: int = 1, comm: Communicator | None = None, margin: int = 0
    ) -> None:
        self._views, self._threads, self._comm = views, threads, comm or Alone()
        # Whole quarter turns of the roll only turn the pixels.
        self._turns = round(views.tilt[0] / 90)
        roll, pitch = math.radians(views.tilt[0] - 90 * self._turns), math.radians(views.tilt[1])
        rise, tip = (1.0, math.tan(pitch)) if views.sheared else (math.cos(pitch), math.sin(pitch))
        self._image = height, columns = (views.height, views.columns)[:: -1 if self._turns % 2 else 1]
        cos, sin, radius = math.cos(roll), abs(math.sin(roll)), views.radius or views.size / 2**0.5
        seen_v, seen_u = (height * cos + columns * sin) / 2, (columns * cos + height * sin) / 2
        lean = radius * abs(tip)
        beyond = (seen_v + lean + _GAP) / rise + _FADE - views.rows / 2
        beyond = max(math.ceil(beyond), 0) * views.continued
        shadow = (views.rows / 2 + beyond) * rise + lean
        self._periods = down, across = tuple(
            next_fast_len(math.ceil(least), real=True)
            for least in (
                max(height, (seen_v + shadow + _GAP) * cos),
                max(columns, (seen_u + radius + _GAP + margin) / cos),
            )
        )
        self._planes, self._reach = (down + 1) // 2, (across - 1) // 2
        self._each = -(-self._planes // self._comm.size)

        towards_u = np.column_stack([-np.sin(views.angles), np.cos(views.angles)])
        towards_depth = np.column_stack([np.cos(views.angles), np.sin(views.angles)])
        offsets = (tip * cos * towards_depth - math.sin(roll) * towards_u) / down
        self._lines = Lines(views.size, self._reach, towards_u / (cos * across), offsets)
        planes, steps = np.arange(self._each * self._comm.size), np.arange(self._reach + 1)
        signed = np.fft.fftfreq(down)[:, None]
        self._frequencies = np.broadcast_arrays(
            steps / (cos * across) - signed * math.sin(roll), signed * cos
        )

        along_z = _along_z(views.rows, beyond, planes * cos * rise / down)
        along_z *= (_wave(planes * (height - 1) / (2 * down)) * (planes < self._planes))[:, None]
        self._matrix = np.stack([along_z.real, along_z.imag], axis=1).astype(np.float32)
        half = views.size // 2 - (views.size - 1) / 2
        self._by_plane = _wave(np.outer(half * offsets.sum(1), planes[: self._planes]))
        self._by_step = _wave(np.outer(half * self._lines.steps.sum(1) + (columns - 1) / (2 * across), steps))
        self._shear = _wave(np.outer(np.arange(height) - (height - 1) / 2, steps * math.tan(roll) / across))

    def work_bytes(self, channels: int) -> int:
        """What a rank needs besides the volume, the projections and its threads' grids."""
        views, batch = self._views, self._batches()[0]
        points = 8 * channels * self._each * len(views.angles) * (2 * self._reach + 1)
        planes = 8 * channels * len(batch) * views.size**2
        rows = 4 * channels * views.size**2 * -(-views.rows // self._comm.size)
        return points + planes if self._comm.size == 1 else 3 * (points + planes) + 2 * rows

    def forward(self, volume: Any) -> Any:
        """Line integrals in voxels."""
        views, comm, xp = self._views, self._comm, namespace(volume)
        _require(volume, (views.size, views.size), len(range(views.rows)[self._own(views.rows)]))
        carried, channels = volume.shape[2:-1], math.prod(volume.shape[2:-1])
        voxels = regroup(comm, volume, split=0, join=-1).reshape(-1, views.rows)
        points = xp.empty((self._each, channels, len(views.angles), 2 * self._reach + 1), np.complex64)
        for batch in self._batches():
            matrix = xp.asarray(self._rows_for(batch))
            planes = xp.empty((len(matrix), len(voxels)), np.float32)

            def multiply(band: slice, matrix: Any = matrix, planes: Any = planes) -> None:
                xp.matmul(matrix, voxels[band].T, out=planes[:, band])

            self._in_parts(multiply, len(voxels), _BAND, volume)
            planes = planes.reshape(len(matrix) // 2, 2, -1, views.size, channels)
            self._transfer(batch, regroup(comm, planes, split=0, join=2), points, back=False)
        points = regroup(comm, points, split=2, join=0)
        out = xp.empty((points.shape[2], views.columns, channels, views.height), np.float32)
        self._by_angle(self._images, points, out)
        return regroup(comm, out.reshape(*out.shape[:2], *carried, views.height), split=-1, join=0)

    def adjoint(self, projections: Any, gains: Gains | None = None) -> Any:
        """gains: a filter to apply first, which makes it a filtered back-projection."""
        views, comm, xp = self._views, self._comm, namespace(projections)
        own_rows = len(range(views.height)[self._own(views.height)])
        _require(projections, (len(views.angles), views.columns), own_rows)
        carried, channels = projections.shape[2:-1], math.prod(projections.shape[2:-1])
        images = regroup(comm, projections, split=0, join=-1)
        images = images.reshape(len(images), views.columns, channels, views.height)
        points = xp.zeros((len(self._matrix), channels, len(images), 2 * self._reach + 1), np.complex64)
        self._by_angle(partial(self._spectra, gains=gains), points, images)
        del images
        points, own_y = regroup(comm, points, split=0, join=2), len(range(views.size)[self._own(views.size)])
        voxels = xp.zeros((own_y * views.size * channels, views.rows), np.float32)
        for batch in self._batches():
            planes = xp.empty((len(batch), 2, views.size, views.size, channels), np.float32)
            self._transfer(batch, planes, points, back=True)
            matrix = xp.asarray(self._rows_for(batch))
            planes = regroup(comm, planes, split=2, join=0).reshape(len(matrix), len(voxels))

            def multiply(band: slice, matrix: Any = matrix, planes: Any = planes) -> None:
                voxels[band] += planes[:, band].T @ matrix

            self._in_parts(multiply, len(voxels), _BAND // 16, projections)
        return regroup(comm, voxels.reshape(own_y, views.size, *carried, views.rows), split=-1, join=0)

    def _own(self, count: int) -> slice:
        return share(count, self._comm.rank, self._comm.size)

    def _batches(self) -> list[range]:
        """Of each rank's planes. Together the ranks' hold about half as much as the volume, at most."""
        step = max(int(np.clip(self._views.rows // 4, *_PLANES)) // self._comm.size, 4)
        return [range(self._each)[first : first + step] for first in range(0, self._each, step)]

    def _rows_for(self, batch: range) -> np.ndarray:
        by_rank = self._matrix.reshape(self._comm.size, self._each, 2, -1)
        return by_rank[:, batch.start : batch.stop].reshape(-1, self._views.rows)

    def _transfer(self, batch: range, planes: Any, points: Any, *, back: bool) -> None:
        first, own = self._comm.rank * self._each + batch.start, points[batch.start : batch.stop]
        transfer(self._lines, first, planes, own, back=back, threads=self._threads)

    def _by_angle(self, job: Callable[[range, Any, Any], None], points: Any, images: Any) -> None:
        """job(angles, (angles, channels, planes, steps), (angles, channels, rows, columns)), on views."""
        angles, xp = range(len(self._views.angles))[self._own(len(self._views.angles))], namespace(points)
        points = points[: self._planes].transpose(2, 1, 0, 3)
        images = xp.rot90(images.transpose(0, 2, 3, 1), -self._turns, axes=(2, 3))
        step = max(1, _PIXELS // math.prod(images.shape[1:]))
        self._in_parts(lambda part: job(angles[part], points[part], images[part]), len(angles), step, points)

    def _images(self, angles: range, points: Any, out: Any) -> None:
        """The image is real, so a plane's negative steps are the positive ones of its mirror image."""
        xp, fft, (by_plane, by_step) = namespace(points), _fft(points), self._phases(angles, points)
        (down, across), (height, columns), reach = self._periods, self._image, self._reach
        spectra = xp.zeros((*points.shape[:2], down, reach + 1), np.complex64)
        xp.multiply(points[..., reach:], by_plane, out=spectra[:, :, : self._planes])
        spectra[:, :, : down - self._planes : -1] = (points[:, :, 1:, reach::-1] * by_plane[:, :, 1:]).conj()
        rows = fft.ifft(spectra, axis=2, overwrite_x=True)[:, :, :height]
        rows *= by_step
        out[...] = fft.irfft(rows, across, overwrite_x=True)[..., :columns]

    def _spectra(self, angles: range, out: Any, images: Any, gains: Gains | None) -> None:
        """The adjoint of `_images`."""
        xp, fft, (by_plane, by_step) = namespace(out), _fft(out), self._phases(angles, out)
        (down, across), reach = self._periods, self._reach
        rows = fft.rfft(xp.ascontiguousarray(images), across, norm="forward")[..., : reach + 1]
        rows *= by_step.conj()
        rows[..., 1:] *= 2
        spectra = fft.fft(rows, down, axis=2, norm="forward", overwrite_x=True)
        if gains:
            spectra *= xp.asarray(gains(angles, *self._frequencies), np.float32)[:, None]
        xp.multiply(spectra[:, :, : self._planes], by_plane.conj(), out=out[..., reach:])
        out[:, :, 1:, reach::-1] += (spectra[:, :, : down - self._planes : -1] * by_plane[:, :, 1:]).conj()

    def _phases(self, angles: range, like: Any) -> tuple[Any, Any]:
        xp, part = namespace(like), slice(angles.start, angles.stop)
        by_step = xp.asarray(self._by_step[part, None, None]) * xp.asarray(self._shear)
        return xp.asarray(self._by_plane[part, None, :, None]), by_step

    def _in_parts(self, job: Callable[[slice], None], count: int, step: int, like: Any) -> None:
        step *= 64 if is_on_gpu(like) else 1  # A GPU wants much at a time.
        parts: Iterable[slice] = (slice(first, first + step) for first in range(0, count, step))
        if self._threads == 1 or is_on_gpu(like):
            for part in parts:
                job(part)
            return
        with ThreadPoolExecutor(self._threads) as pool:
            list(pool.map(job, parts))


def _along_z(rows: int, beyond: int, frequencies: np.ndarray) -> np.ndarray:
    """(frequencies, rows): the Fourier sum, with the outer rows repeated so many times."""
    z, further = np.arange(rows) - (rows - 1) / 2, np.arange(1, beyond + 1)
    fade = np.sin(np.pi / 2 * np.minimum((beyond + 1 - further) / (_FADE + 1), 1)) ** 2
    matrix, tail = _wave(np.outer(frequencies, z)), _wave(np.outer(frequencies, z[-1] + further)) @ fade
    matrix[:, -1] += tail
    matrix[:, 0] += tail.conj()
    return matrix


def _wave(turns: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * turns).astype(np.complex64)


def _fft(array: Any) -> Any:
    return import_module("cupyx.scipy.fft" if is_on_gpu(array) else "scipy.fft")


def _require(array: Any, leading: tuple[int, int], last: int) -> None:
    if array.ndim < 3 or (*array.shape[:2], array.shape[-1]) != (*leading, last) or array.dtype != np.float32:
        raise ValueError(f"expected float32 of ({leading[0]}, {leading[1]}, ..., {last}), not {array.shape}")
