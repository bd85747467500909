"""Filtered back-projection with the package's own projector, in its layout."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy import fft

from bh_solvers.kernels.cpu import LineFilter, empty
from bh_solvers.kernels.cpu.sinogram_filter import filter_sinograms
from bh_solvers.kernels.projector import SLICES, backproject, project, work_bytes
from bh_solvers.parallel.communicator import share
from bh_solvers.tomo.angles import pitched_shares
from bh_solvers.tomo.tilted_projector import TiltedProjector, Views

_RINGING = 4  # rows, over which the sinc of a pitched projection dies down


def slice_bytes(angles: int, width: int, size: int, slope: float = 0.0) -> int:
    """What one row of a slab costs at most, with all its temporary arrays and its share of the threads'."""
    return (24 * angles * width + 12 * size**2 + work_bytes(size) // SLICES) * (2 if slope else 1)


def halo_rows(slope: float, size: int) -> int:
    """How many rows on either side of a slab bear on it. slope: see `Tilt.slope`."""
    return math.ceil(abs(slope) * size / 2) + _RINGING if slope else 0


def convolve(sinograms: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Filter (angles, width, rows) along its width; response is (angles, frequencies(width))."""
    out, width = np.empty_like(sinograms), sinograms.shape[1]
    length = _length(width)
    for index, factors in enumerate(response.astype(np.complex64)):
        spectrum = fft.rfft(sinograms[index], length, axis=0) * factors[:, None]
        out[index] = fft.irfft(spectrum, length, axis=0)[:width]
    return out


def frequencies(width: int) -> np.ndarray:
    """In cycles per pixel, for sinograms padded against wrap-around."""
    return fft.rfftfreq(_length(width))


def ramp(width: int) -> np.ndarray:
    """|f| at frequencies(width). It is sampled in space, since sampling |f| itself would lose the mean."""
    return _ramp_of(_length(width))


def _ramp_of(length: int) -> np.ndarray:
    distance = np.minimum(np.arange(length), length - np.arange(length))
    kernel = -(distance % 2) / (np.pi * np.maximum(distance, 1)) ** 2
    kernel[0] = 0.25
    return fft.rfft(kernel).real


def fbp(
    sinograms: np.ndarray, angles: np.ndarray, weights: np.ndarray, size: int, threads: int, *,
    window: np.ndarray | float = 1.0, rays: np.ndarray | None = None, slope: float = 0.0,
) -> np.ndarray:  # fmt: skip
    """(angles, width, rows), with the axis in the middle column, to (size, size, rows).

    window: at frequencies(width). rays: (width,), each column's weight. slope: see `Tilt.slope`.
    """
    width = sinograms.shape[1]
    rays, response = np.ones(width, np.float32) if rays is None else rays, ramp(width) * window
    if slope:
        gains = partial(_pitched_gains, angles, weights, window * np.ones(len(response)), size, slope)
        projector = _pitched(angles, size, width, sinograms.shape[2], slope, threads, margin=width)
        return projector.adjoint(sinograms * rays[:, None], gains)
    filtered, line = empty(sinograms.shape, np.float32), LineFilter(np.r_[response, response[-2:0:-1]])
    shares = [share(len(angles), member, threads) for member in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda s: filter_sinograms(sinograms[s], weights[s], rays, line, filtered[s]), shares))
    return backproject(filtered, angles, (size, size), threads=threads, interpolate=True)


def _pitched(
    angles: np.ndarray, size: int, width: int, rows: int, slope: float, threads: int, margin: int = 0
) -> TiltedProjector:
    """Only the disc counts, and only the rows that have `halo_rows` more on either side."""
    tilt = 0.0, math.degrees(math.atan(slope))
    views = Views(angles, size, rows, width, rows, tilt, radius=size / 2, sheared=True)
    return TiltedProjector(views, threads, margin=margin)


def _pitched_gains(
    angles: np.ndarray, weights: np.ndarray, window: np.ndarray, size: int, slope: float,
    views: range, across: np.ndarray, along: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The filter of these views at the frequencies across and along the axis. See `Gains`."""
    k, used = across[0], weights > 0
    response = _ramp_of(round(1 / k[1]))[: len(k)] * np.interp(k, np.linspace(0, 0.5, len(window)), window)
    response *= np.sinc(k) ** 2  # as `interpolate` has it
    gains = np.empty((len(views), *across.shape), np.float32)
    gains[...] = np.outer(weights[views], response)[:, None]
    # A slice's spectrum changes little over 1 / size.
    turns, most = -2 * np.arctan(slope * along[:, 1:] / k[1:]), 1 / (size * across[:, 1:])
    shares = pitched_shares(angles[used], turns.ravel(), most.ravel(), np.cumsum(used)[views] - 1)
    gains[..., 1:] *= shares.reshape(len(views), *turns.shape)
    return gains


def reproject(volume: np.ndarray, angles: np.ndarray, width: int, threads: int, slope: float) -> np.ndarray:
    if slope:
        return _pitched(angles, len(volume), width, volume.shape[2], slope, threads).forward(volume)
    return project(volume, angles, width, threads=threads)


def disc(size: int) -> np.ndarray:
    """The voxels of a slice that stay within `size` columns at every angle."""
    offsets = np.arange(size) - (size - 1) / 2
    return np.hypot(offsets[:, None], offsets) <= size / 2


def _length(width: int) -> int:
    return 4 * fft.next_fast_len(max(2, (width + 1) // 2), real=True)
