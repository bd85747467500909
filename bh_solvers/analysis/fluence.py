"""How much light has met the sample. See docs/paper.md."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from bh_solvers.acquisition.binning import binned
from bh_solvers.analysis.phase import Solution, view_of

_SIDE = 512  # pixels of the map of the light; a finer one gives the same mean
_CLEAREST = 95  # the percentile in the middle of the most transparent tenth


def beam_of(modes: np.ndarray, detector: Sequence[int]) -> np.ndarray:
    """The counts of (modes, h, w) probes in front of the detector. No frame fixes the probe beside it."""
    sides = zip(modes.shape[1:], detector, strict=True)
    rows, columns = (slice(max(side - seen, 0) // 2, (side + seen) // 2) for side, seen in sides)
    return np.square(np.abs(modes[:, rows, columns]), dtype=float).sum(0)


def typical_counts(beam: np.ndarray, positions: np.ndarray, flux: np.ndarray | None = None) -> float:
    """The mean counts through a pixel from all frames, in the best lit part that gets half of the light.

    beam: (h, w) counts. positions: (K, 2) pixels. flux: (K,), relative to the beam.
    """
    offsets = positions - positions.min(0)
    if not (np.isfinite(offsets).all() and 0 < beam.sum() < math.inf):
        return math.nan
    step = min(math.ceil((offsets.max(0) + beam.shape).max() / _SIDE), *beam.shape)
    beam, corners = binned(beam, step), (offsets / step + 0.5).astype(int)
    visits = np.zeros(corners.max(0) + 1)
    np.add.at(visits, tuple(corners.T), 1.0 if flux is None else flux)
    widths = [np.cov(np.arange(len(p)), aweights=p, ddof=0) ** 0.5 for p in (beam.sum(1), beam.sum(0))]
    shape = np.add(visits.shape, beam.shape) - 1
    light = fft.irfft2(fft.rfft2(visits, shape) * fft.rfft2(beam, shape), shape)
    # The part is chosen on a map that is blurred by the beam's width, or it would be the beam's bright spots.
    levels = light.ravel()[np.argsort(-ndimage.gaussian_filter(light, widths, mode="constant"), axis=None)]
    return float(levels[: np.argmax(np.cumsum(levels) >= levels.sum() / 2) + 1].mean())


def air_transmission(result: Solution) -> float:
    """|object|² in the most transparent tenth of the lit field.

    No scan fixes the scale between object and probe. The incident beam is the probe's intensity times this.
    """
    if not np.isfinite(result.object).all():
        return math.nan
    view = view_of(result)
    sums, weights = (ndimage.gaussian_filter(x * view.lit, 2.0) for x in (view.amplitude, 1.0))
    return float(np.percentile(sums[view.lit] / weights[view.lit], _CLEAREST)) ** 2
