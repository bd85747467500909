"""How far the sample moved between two near-field frames, by phase correlation."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from bh_solvers.acquisition.binning import block_sums
from bh_solvers.acquisition.scan import Frames
from bh_solvers.acquisition.tapering import taper

_SIDE = 256
"""Frames are binned to about this many pixels a side."""
_MEAN_OF = 32
_CACHE_BYTES = 32 << 20
_LIT = 0.15
"""The amplitude, relative to the beam's bright part, at which a pixel has half its weight."""
_BEAM_BLUR = 2.0
"""Binned pixels, so that the beam's own fringes do not shape the weight."""
_BAND = 0.3
"""Cycles per binned pixel, beyond which noise takes over."""
_SIGNIFICANT = 6.0
"""A peak's height over the rms of the correlation. Noise reaches 4.5 in 256² tries."""
_RIVAL = 0.7
"""A second peak this high makes the first ambiguous: the sample is periodic, or the same along a line."""
STILL = 1.5
"""Binned pixels. A peak so near zero may be the beam's own pattern, which does not move."""


class Correlator:
    """Measures shifts between the frames of a (K, H, W) stack of amplitudes that has −1 at bad pixels.

    flat: (H, W) counts of the beam alone with NaN at bad pixels, or None.
    sample: frames that will be used anyway; they give the mean frame.
    """

    def __init__(self, amplitudes: Frames, flat: np.ndarray | None, sample: Sequence[int]) -> None:
        self._amplitudes = amplitudes
        height, width = amplitudes.shape[1:]
        self.bin = max(min(round(np.sqrt(height * width) / _SIDE + 0.2), min(height, width) // 16), 1)
        self._binned = lru_cache(_MEAN_OF)(self._read)
        # The mean frame holds all that stands still, so it is better than the flat unless frames are few.
        if flat is not None and amplitudes.shape[0] < 4:
            beam = self._shrink(np.sqrt(flat, dtype=np.float32))
        else:
            beam = _mean([self._binned(k) for k in spread(sample, _MEAN_OF)])
        bright = np.percentile(np.nan_to_num(beam), 99.5) or 1
        beam = np.nan_to_num(beam / bright)
        lit = ndimage.gaussian_filter(beam, _BEAM_BLUR, mode="nearest") ** 2
        weight = lit / (lit + _LIT**2)
        self._window = tuple(_extent((weight > 0.15).any(axis)) for axis in (1, 0))
        self._beam = beam[self._window]
        shape = self._beam.shape
        self._weight = (weight[self._window] * taper(shape, min(shape) / 6) * (self._beam > 0)).astype(
            np.float32
        )
        self._padded = tuple(fft.next_fast_len(n, real=True) for n in shape)
        squared = fft.fftfreq(self._padded[0])[:, None] ** 2 + fft.rfftfreq(self._padded[1]) ** 2
        self._band = np.exp(-0.5 * squared / _BAND**2).astype(np.float32)
        self._spectrum = lru_cache(max(_CACHE_BYTES // (8 * squared.size), 2))(self._transform)

    def shifts(self, pairs: np.ndarray) -> np.ndarray:
        """positions[j] − positions[i] for each pair (i, j), in pixels. NaN where the frames do not tell."""
        found = [self._peak(self._spectrum(i) * self._spectrum(j).conj()) for i, j in pairs.tolist()]
        return self.bin * np.reshape(found, (-1, 2))

    def _read(self, k: int) -> np.ndarray:
        amplitude = np.asarray(self._amplitudes[k : k + 1], np.float32)[0]
        return self._shrink(amplitude if amplitude.min() >= 0 else np.where(amplitude < 0, np.nan, amplitude))

    def _shrink(self, image: np.ndarray) -> np.ndarray:
        """The mean of each block's pixels that are not NaN."""
        if self.bin == 1:
            return image
        total = block_sums(image, self.bin)
        if not np.isnan(total).any():
            return total / self.bin**2
        good = ~np.isnan(image)
        with np.errstate(invalid="ignore"):
            return block_sums(np.where(good, image, 0), self.bin) / block_sums(
                good.astype(np.float32), self.bin
            )

    def _transform(self, k: int) -> np.ndarray:
        """The whitened spectrum of what the sample does to the beam."""
        frame = self._binned(k)[self._window]
        weight = self._weight * (frame >= 0)
        frame = np.fmax(frame, 0)
        scale = (weight * frame).sum() / max((weight * self._beam).sum(), 1e-30)
        # Bounded by ±1, so that no hot pixel can dominate.
        contrast = (frame - scale * self._beam) / (frame + scale * self._beam + np.float32(1e-30))
        spectrum = fft.rfft2(weight * contrast, self._padded)
        size = np.abs(spectrum)
        return spectrum * (self._band / (size + 0.3 * size.mean() + np.float32(1e-30)))

    def _peak(self, cross_spectrum: np.ndarray) -> tuple[float, float]:
        surface = fft.irfft2(cross_spectrum, self._padded)
        height, width = surface.shape
        y, x = divmod(int(surface.argmax()), width)
        top = float(surface[y, x])
        if not top > _SIGNIFICANT * np.sqrt(np.einsum("ij,ij", surface, surface) / surface.size):
            return np.nan, np.nan
        row = (
            _vertex(surface[y - 1, x], top, surface[(y + 1) % height, x])
            + (y + height // 2) % height
            - height // 2
        )
        column = (
            _vertex(surface[y, x - 1], top, surface[y, (x + 1) % width])
            + (x + width // 2) % width
            - width // 2
        )
        near = np.arange(-2, 3)
        surface[(y + near[:, None]) % height, (x + near) % width] = 0
        if surface.max() > _RIVAL * top or np.hypot(row, column) < STILL:
            return np.nan, np.nan
        return row, column


def spread(items: Sequence[int], count: int) -> list[int]:
    """At most `count` of the items, evenly spaced."""
    return [int(items[i]) for i in np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]


def _mean(frames: list[np.ndarray]) -> np.ndarray:
    total, count = np.zeros_like(frames[0]), np.zeros_like(frames[0])
    for frame in frames:
        total += np.fmax(frame, 0)
        count += frame >= 0
    return total / np.maximum(count, 1)


def _extent(lit: np.ndarray) -> slice:
    inside = np.flatnonzero(lit)
    return slice(inside[0], inside[-1] + 1) if len(inside) >= 8 else slice(None)


def _vertex(before: float, top: float, after: float) -> float:
    """Where the parabola through three neighbouring values peaks."""
    return 0.5 * float(after - before) / max(float(2 * top - before - after), 1e-30)
