"""Follow a sample through images whose contrast changes from one to the next.

Across an absorption edge, each compound's absorption and phase change by factors of their own, and may change
sign. But the edges of its grains stay where they are. So images are matched by their edges' strength and
direction, with the direction counted modulo 180°: a rising edge then equals a falling one.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from bh_solvers.analysis.surfaces import fitted_surface, smoothed

_MEMORY = 0.9  # An image's weight falls by this with each later one, so that the sample may change over time.
_BAND = 1.0, 4.0  # σ in pixels; finer detail is mostly noise, and coarser the solution's slow error
_RIVAL = 0.7  # of the best match: what two unrelated textures nearly always reach at a second shift


class Match(NamedTuple):
    """shift: (rows, columns) by which the image's features lie beyond the earlier ones'.

    is_clear: no other shift matches nearly as well. If one does, this is the smallest of them.
    """

    shift: np.ndarray
    is_clear: bool


class Tracker:
    """All images are (channels, rows, columns) on one grid, and hold where `lit`."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        # The padding keeps shifts of up to half the field from wrapping around.
        self._padded = [fft.next_fast_len(3 * n // 2) for n in shape]
        self._earlier = np.zeros(self._padded, np.complex64)

    def learn(self, images: np.ndarray, lit: np.ndarray) -> None:
        """From a registered image."""
        self._earlier = _MEMORY * self._earlier + fft.fft2(_edges(images, lit), self._padded)

    def match(self, images: np.ndarray, lit: np.ndarray) -> Match:
        overlap = fft.ifft2(fft.fft2(_edges(images, lit), self._padded) * self._earlier.conj()).real
        if overlap.max() <= 0:
            return Match(np.zeros(2), False)
        is_peak = overlap == ndimage.maximum_filter(overlap, 3, mode="wrap")
        peaks = np.argwhere(is_peak & (overlap >= _RIVAL * overlap.max()))
        half = np.array(self._padded) // 2
        peaks = (peaks + half) % self._padded - half
        peak = peaks[np.argmin(np.square(peaks).sum(1))]
        return Match(peak + _vertex(overlap, peak), len(peaks) == 1)


def _edges(images: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """The slope's size, times exp(2i · its direction). It fades towards the rim, which is noisy."""
    weight = lit.astype(np.float32)
    fade = np.maximum(2 * ndimage.gaussian_filter(weight, min(lit.shape) / 16, mode="constant") - 1, 0) * lit
    squares, power = np.zeros(lit.shape, np.complex64), np.zeros(lit.shape, np.float32)
    for image in images:
        level = image - fitted_surface(image, weight)
        detail = np.subtract(*(smoothed(level, weight, width) for width in _BAND))
        slope = ndimage.sobel(detail, 0) + 1j * ndimage.sobel(detail, 1)
        squares += slope**2
        power += abs(slope) ** 2
    return fade * squares / np.sqrt(power + 1e-30)


def _vertex(values: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Of the parabolas through a peak and its neighbours, from the peak."""
    steps = np.eye(2, dtype=int)
    before, after = (values[tuple((each % values.shape).T)] for each in (peak - steps, peak + steps))
    return (after - before) / np.maximum(2 * (2 * values[tuple(peak)] - before - after), 1e-30)
