"""Projection about an axis that leans towards the beam, by FINUFFT, and its exact adjoint.

A point at (z, y, x) lands on the same column as in `projector`, and on the row z + slope · depth, where its
depth is x sin(angle) + y cos(angle). At the frequency k along z, a projection's spectrum is therefore the
slice's along a line that misses the origin by slope · k. Each k has lines of its own, so slices cannot share
their weights as they do in `projector`, and this is several times slower.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import fft

from bh_solvers.kernels.polar import Polar

# As exact as `projector`. The lines come in order, and need no sorting.
_PLAN: dict[str, Any] = {"eps": 3e-4, "dtype": "complex64", "nthreads": 1, "upsampfac": 2.0, "spread_sort": 0}
_FADE = 8  # rows over which the last row turns into the first


def extension(rows: int, reach: float) -> np.ndarray:
    """For each row that `spectra` appends, the last row's share in it. The rest is the first row's."""
    count = fft.next_fast_len(rows + 2 * math.ceil(reach) + _FADE, real=True) - rows
    return (0.5 - np.sin(np.pi * ((np.arange(count) - (count - 1) / 2) / _FADE).clip(-0.5, 0.5)) / 2).astype(
        "f"
    )


def spectra(array: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Along the last axis, whose outer rows are taken to go on."""
    appended = array[..., -1:] * shares + array[..., :1] * (1 - shares)
    return fft.rfft(np.concatenate([array, appended], axis=-1))


def folded(spectrum: np.ndarray, rows: int, shares: np.ndarray) -> np.ndarray:
    """With `rfft` at the other end, the adjoint of `spectra` with `irfft` there."""
    whole = fft.irfft(spectrum, rows + len(shares))
    array = whole[..., :rows].copy()
    array[..., -1] += whole[..., rows:] @ shares
    array[..., 0] += whole[..., rows:] @ (1 - shares)
    return array


def transfer(
    source: np.ndarray, misses: np.ndarray, angles: np.ndarray, size: int, columns: int, *,
    back: bool, threads: int = 1, gains: Callable[[float], np.ndarray] | None = None,
) -> np.ndarray:  # fmt: skip
    """From (size, size, ..., frequencies) complex64 to (angles, columns, ..., frequencies), or `back`.

    misses: (frequencies,), slope · k, in cycles per voxel.
    gains(miss): (angles, period), a filter for the projections in FFT order, which also sets their period.
    """
    import finufft

    shape = (size, size) if back else (len(angles), columns)
    out = np.empty((*shape, math.prod(source.shape[2:-1]), len(misses)), np.complex64)
    planes, channels = source.reshape(*source.shape[:2], *out.shape[2:]), out.shape[2]
    centre, half = (columns - 1) / 2, size // 2 - (size - 1) / 2
    length = Polar.of((size, size), columns, angles, np.full(len(angles), centre)).length
    length = gains(0.0).shape[1] if gains else length
    k, cos, sin = fft.fftfreq(length), np.cos(angles)[:, None], np.sin(angles)[:, None]
    # The frequency ½ has no mirror image, and is left out.
    phases = (np.exp(-2j * np.pi * k * (centre + half * (cos - sin))) * (k != -0.5)).astype(np.complex64)
    lines = (2 * np.pi * np.stack([-k * sin, k * cos])).astype(np.float32)
    normals = (2 * np.pi * np.stack([cos, sin])).astype(np.float32)

    def work(member: int) -> None:
        plan = finufft.Plan(1 if back else 2, (size, size), channels, isign=1 if back else -1, **_PLAN)
        for index in range(member, len(misses), threads):
            plan.setpts(*(lines + np.float32(misses[index]) * normals).reshape(2, -1))
            factors = phases * np.exp(-2j * np.pi * misses[index] * half * (cos + sin)).astype(np.complex64)
            if gains:
                factors *= gains(misses[index])
            given = np.ascontiguousarray(planes[..., index].transpose(2, 0, 1))
            if back:
                rays = fft.fft(given, length, norm="forward") * factors.conj()
                found = plan.execute(rays.reshape(channels, -1)).reshape(channels, size, size)
            else:
                found = fft.ifft(plan.execute(given).reshape(channels, -1, length) * factors)[..., :columns]
            out[..., index] = found.transpose(1, 2, 0)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(threads)))
    return out.reshape(*shape, *source.shape[2:])


def sheared(
    source: np.ndarray, slope: float, angles: np.ndarray, size: int, columns: int, *,
    back: bool, threads: int = 1, gains: Callable[[float], np.ndarray] | None = None,
) -> np.ndarray:  # fmt: skip
    """`transfer` for a slab (..., rows) of float32, whose outer rows are taken to go on either way."""
    rows = source.shape[-1]
    shares = extension(rows, abs(slope) * size / 2)
    misses = slope * fft.rfftfreq(rows + len(shares))
    spectrum = spectra(source, shares)
    found = transfer(spectrum, misses, angles, size, columns, back=back, threads=threads, gains=gains)
    return np.ascontiguousarray(fft.irfft(found, rows + len(shares))[..., :rows])
