"""What δ and β say of a volume's materials: the electron density, and the histogram of the two."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import constants

from bh_solvers.errors import InputError
from bh_solvers.quantities import check_count

_ELECTRON_RADIUS_M = constants.physical_constants["classical electron radius"][0]
_SAMPLED = 64  # voxels along each axis, from which a histogram's range is found
_MOST_BINS = 4096


def electrons_per_delta(wavelength_m: float) -> float:
    """The electrons per m³ at δ = 1. It holds away from absorption edges, where all scatter as if free."""
    return 2 * math.pi / (_ELECTRON_RADIUS_M * wavelength_m**2)


class ElectronDensity:
    """Electrons per m³, (z, y, x) float64, computed from δ as it is indexed."""

    dtype, ndim = np.dtype(float), 3

    def __init__(self, delta: Any, wavelength_m: float) -> None:
        self._delta, self._factor, self.shape = delta, electrons_per_delta(wavelength_m), delta.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._factor * np.asarray(self._delta[index], float)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


class Histogram(NamedTuple):
    """As from `numpy.histogram2d`: counts[i, j] voxels have δ in bin i and β in bin j."""

    counts: np.ndarray
    delta_edges: np.ndarray
    beta_edges: np.ndarray


def histogram(delta: Any, beta: Any, bins: int, limits: Any = None, step: int = 1) -> Histogram:
    """Of every `step`-th voxel along each axis, read a slice at a time. See `Volume.histogram`."""
    check_count(bins, "bins", 1, _MOST_BINS)
    try:
        spans = np.array([_span(delta), _span(beta)] if limits is None else limits, float)
    except (TypeError, ValueError):
        spans = np.empty(0)
    if not (spans.shape == (2, 2) and np.isfinite(spans).all() and (spans[:, 0] < spans[:, 1]).all()):
        raise InputError(f"limits must be ((least δ, most δ), (least β, most β)), not {limits!r:.60}")
    edges, counts = np.linspace(spans[:, 0], spans[:, 1], bins + 1).T, np.zeros((bins, bins), np.int64)
    for row in range(0, len(delta), step):
        across, up = (each[row][::step, ::step].ravel() for each in (delta, beta))
        counts += np.histogram2d(across, up, list(edges))[0].astype(np.int64)
    return Histogram(counts, *edges)


def _span(volume: Any) -> tuple[float, float]:
    """All values but a few outliers, with a margin."""
    down, along, across = (-(-side // _SAMPLED) for side in volume.shape)
    some = np.array([plane[::along, ::across] for plane in (volume[z] for z in range(0, len(volume), down))])
    some = some[np.isfinite(some)]
    low, high = np.percentile(some.astype(float), [0.01, 99.99]) if some.size else (0.0, 0.0)
    margin = 0.05 * ((high - low) or abs(high) or 1)
    return low - margin, high + margin
