"""The noise in a fit's residual, in a detector's own units, whatever else the residual holds."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from bh_solvers.acquisition.binning import block_sums

_MODEL_ERROR = 2e-6
"""Of the counts. Interpolation and a frame's edges leave so much, also in frames without noise."""
_HIGH_PASS = np.array([1, -6, 15, -20, 15, -6, 1], np.float32)  # passes little below 0.4 cycles a pixel
_TILE = 8  # pixels a side; over 16 frames a tile gives the noise to about 15%
_LEAST_LIT = 64  # pixels of a tile that hold a count, over all frames
_CLASS = 4.0  # the ratio of the counts in neighbouring classes of tiles


@dataclass(frozen=True)
class NoiseLevel:
    """gains: the variance of a count over its mean, at these rising `levels` of counts.

    poisson: whether the fit had the Poisson loss.
    """

    levels: np.ndarray
    gains: np.ndarray
    poisson: bool

    @classmethod
    def of(cls, measured: np.ndarray, modelled: np.ndarray | None, *, poisson: bool) -> "NoiseLevel":
        """From amplitudes (frames, rows, columns); a measured one is negative where it has no weight.

        Noise is white, while a fault of the model is weakest at the highest frequency, in some places, and
        where little light falls. Read noise is strongest there, so each level takes the least at or below it.
        """
        # Squares of counts may overflow.
        unit = np.float32(max(measured.max(), 0 if modelled is None else modelled.max(), 1e-30))
        counts, scale = np.square(np.maximum(measured, 0) / unit), float(unit) ** 2
        taps, good = _high_pass(measured < 0)
        inner = slice(len(taps) // 2, -(len(taps) // 2))
        tile = min(_TILE, good.shape[1]), min(_TILE, good.shape[2])

        def by_tile(images: np.ndarray) -> np.ndarray:
            return block_sums(np.einsum("kyx,kyx->yx", images, good).astype(float), tile).ravel()

        # The variance of a filtered count is the gain times the mean count under the squared filter.
        light, lit = by_tile(_filtered(counts, taps**2)), by_tile(counts[:, inner, inner] > 0)
        power = by_tile(np.square(_filtered(counts, taps)))
        if modelled is not None:
            power = np.minimum(
                power,
                by_tile(np.square(_filtered(counts - np.square(modelled / unit) * (measured >= 0), taps))),
            )
        pixels, usable = by_tile(good), (lit >= _LEAST_LIT) & (light > 0)
        if not usable.any():
            return cls(np.ones(1), np.array([scale * power.sum() / (light.sum() or 1)]), poisson)
        level, gain = (
            scale * (light / np.maximum((taps @ taps) ** 2 * pixels, 1))[usable],
            scale * power[usable] / light[usable],
        )
        order = np.argsort(level, kind="stable")
        classes = np.log(level[order] / level.min()) // np.log(_CLASS)
        groups = [g for g in np.split(order, np.flatnonzero(np.diff(classes)) + 1) if len(g) >= 4] or [order]
        gains = np.minimum.accumulate([np.median(gain[group]) for group in groups])
        return cls(np.array([np.median(level[group]) for group in groups]), gains, poisson)

    def at_least(self, gain: float) -> "NoiseLevel":
        """For noise that neighbouring pixels share, which is weakest at the highest frequency."""
        return replace(self, gains=np.maximum(self.gains, gain))

    def mean_variance(self, measured: np.ndarray, modelled: np.ndarray) -> float:
        """Over a few thousand of the pixels that have weight. It is never zero."""
        step = measured.size // 4096 | 1
        some = modelled.ravel()[::step][measured.ravel()[::step] >= 0]
        return max(float(self.variance(some).sum()) / max(len(some), 1), 1e-100)

    def variance(self, modelled: np.ndarray) -> np.ndarray:
        """The mean of (√counts − amplitude)² that noise leaves at these fitted amplitudes."""
        counts = np.square(modelled, dtype=float)
        gain = np.maximum(np.interp(counts, self.levels, self.gains), 1e-100)
        variance = gain * np.interp(modelled / np.sqrt(gain), *_photon_noise(self.poisson))
        return np.maximum(variance, _MODEL_ERROR * counts)


def _high_pass(bad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sharpest filter that has room between the bad pixels, and 1 where it has."""
    short = np.array([1, -2, 1], np.float32)
    for taps in (_HIGH_PASS, short)[min(bad.shape[1:]) < 24 :]:
        good = _filtered(bad.view(np.uint8), np.ones(len(taps), np.uint8)) == 0
        if good.mean() > 0.2 * (1 - bad.mean()):
            return taps, good.astype(np.float32)
    # With zeros at bad pixels noise keeps its power, but more of a smooth fault gets through.
    return short, np.ones(good.shape, np.float32)


def _filtered(images: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """By symmetric taps along rows and columns, without the rim."""
    reach = len(taps) // 2
    for _ in range(2):
        size = images.shape[1] - 2 * reach
        out = images[:, reach : reach + size] * taps[reach]
        for i in range(reach):
            out += (images[:, i : i + size] + images[:, 2 * reach - i :][:, :size]) * taps[i]
        images = out.swapaxes(1, 2)
    return images


@cache
def _photon_noise(poisson: bool) -> tuple[np.ndarray, np.ndarray]:
    """Fitted amplitudes, and the mean squared residual at each: ¼ at high counts.

    For n photons of mean λ, the Poisson loss fits the amplitude √λ, and the Gaussian one the mean of √n.
    """
    means, n = np.geomspace(1e-6, 50, 80), np.arange(150)[:, None]
    root = (np.sqrt(n) * np.exp(n * np.log(means) - means - special.gammaln(n + 1))).sum(0)
    fitted = np.sqrt(means) if poisson else root
    return fitted, means - 2 * fitted * root + fitted**2
