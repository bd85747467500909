"""Filtered back-projection with the package's own projector, in its layout."""

import numpy as np
from scipy import fft

from bh_solvers.kernels.projector import SLICES, backproject, work_bytes


def slice_bytes(angles: int, width: int, size: int) -> int:
    """What one row of a slab costs at most, with all its temporary arrays and its share of the threads'."""
    return 24 * angles * width + 12 * size**2 + work_bytes(size) // SLICES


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
    length = _length(width)
    distance = np.minimum(np.arange(length), length - np.arange(length))
    kernel = -(distance % 2) / (np.pi * np.maximum(distance, 1)) ** 2
    kernel[0] = 0.25
    return fft.rfft(kernel).real


def fbp(
    sinograms: np.ndarray, angles: np.ndarray, weights: np.ndarray, size: int, threads: int
) -> np.ndarray:
    """(angles, width, rows), with the axis in the middle column, to (size, size, rows)."""
    filtered = convolve(sinograms, np.outer(weights, ramp(sinograms.shape[1])))
    return backproject(filtered, angles, (size, size), threads=threads, interpolate=True)


def disc(size: int) -> np.ndarray:
    """The voxels of a slice that stay within `size` columns at every angle."""
    offsets = np.arange(size) - (size - 1) / 2
    return np.hypot(offsets[:, None], offsets) <= size / 2


def _length(width: int) -> int:
    return 2 * fft.next_fast_len(width, real=True)
