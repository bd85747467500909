"""Follow a sample through images whose contrast changes from one to the next.

Across an absorption edge, each compound's absorption and phase change by factors of their own, and may change
sign. But every image is still a sum of a few thickness maps. So the images that are registered already are
reduced to their leading principal components, and a new one is moved to where those explain most of it.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from bh_solvers.analysis.surfaces import fitted_surface, smoothed

_COMPONENTS = 4
_MEMORY = 0.9  # An image's weight falls by this with each later one, so that the sample may change over time.
_BAND = 1.0, 3.0  # σ in pixels; finer detail is mostly noise, and coarser the solution's slow error
_RIVAL = 0.5  # of the best match: above the side lobes of a band-passed straight edge, which reach 0.4


class Match(NamedTuple):
    """shift: (rows, columns) by which the image's features lie beyond the earlier ones'.

    is_clear: no other shift matches nearly as well. If one does, this is the smallest of them.
    """

    shift: np.ndarray
    is_clear: bool


class Tracker:
    """All images are (channels, rows, columns) on one grid, and hold where `lit`."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._components = np.zeros((0, *shape), np.float32)
        self._strengths = np.zeros(0, np.float32)
        # The padding keeps shifts of up to half the field from wrapping around.
        self._padded = [fft.next_fast_len(3 * n // 2, real=True) for n in shape]

    def learn(self, images: np.ndarray, lit: np.ndarray) -> None:
        """From a registered image."""
        earlier = _MEMORY * self._strengths[:, None, None] * self._components
        rows = np.concatenate([earlier, _detail(images, lit)]).reshape(-1, lit.size)
        _, strengths, components = np.linalg.svd(rows, full_matrices=False)
        kept = min(_COMPONENTS, np.count_nonzero(strengths > 1e-4 * strengths[0]))
        self._strengths, self._components = strengths[:kept], components[:kept].reshape(-1, *lit.shape)

    def match(self, images: np.ndarray, lit: np.ndarray) -> Match:
        spectra = fft.rfft2(_detail(images, lit), self._padded)
        explained = np.zeros(self._padded, np.float32)
        for component in self._components:
            overlaps = fft.irfft2(spectra * fft.rfft2(component, self._padded).conj(), self._padded)
            explained += np.square(overlaps).sum(0)
        if not explained.any():
            return Match(np.zeros(2), False)
        is_peak = explained == ndimage.maximum_filter(explained, 3, mode="wrap")
        peaks = np.argwhere(is_peak & (explained >= _RIVAL * explained.max()))
        half = np.array(self._padded) // 2
        peaks = (peaks + half) % self._padded - half
        peak = peaks[np.argmin(np.square(peaks).sum(1))]
        return Match(peak + _vertex(explained, peak), len(peaks) == 1)


def _detail(images: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Band-passed, and faded towards the lit field's rim, which is noisy and does not follow the sample."""
    weight = lit.astype(np.float32)
    fade = np.maximum(2 * ndimage.gaussian_filter(weight, min(lit.shape) / 16, mode="constant") - 1, 0) * lit
    level = [image - fitted_surface(image, weight) for image in images]
    return fade * np.array([np.subtract(*(smoothed(x, weight, width) for width in _BAND)) for x in level])


def _vertex(values: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Of the parabolas through a peak and its neighbours, from the peak."""
    before, after = (
        values[tuple(((peak + sign * np.eye(2, dtype=int)) % values.shape).T)] for sign in (-1, 1)
    )
    return (after - before) / np.maximum(2 * (2 * values[tuple(peak)] - before - after), 1e-30)
