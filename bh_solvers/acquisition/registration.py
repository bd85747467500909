"""Coarse positions from the frames themselves, for a near-field scan whose stage is far off."""

import numpy as np

from bh_solvers.acquisition.correlation import STILL, Correlator, spread
from bh_solvers.acquisition.scan import Frames

_TRIAL_PAIRS = 24
_WORTHWHILE = 1.2
"""Pixels rms per axis. The solver's own refinement copes with less."""
_FAR_OFF = 4.0
"""Pixels. One frame that is off by this much is worth correcting too."""
_AGREEMENT = 0.7
"""Binned pixels, within which a measured shift supports the fitted positions."""
_RANKS = np.r_[1:24, np.geomspace(24, 400, 24).astype(int)]
"""Which of a frame's neighbours, counted outwards, may be its partners. A dense scan needs the far ones."""


def coarse_positions(amplitudes: Frames, positions: np.ndarray, flat: np.ndarray | None) -> np.ndarray:
    """(K, 2) positions that agree with the shifts between neighbouring frames, with the same mean.

    amplitudes: (K, H, W) √counts with −1 at bad pixels, read a frame at a time.
    flat: (H, W) counts with NaN at bad pixels, or None.

    Returns `positions` itself if they are good enough, or if the frames do not clearly tell.
    """
    count = len(positions)
    if count < 4 or min(amplitudes.shape[1:]) < 16:
        return positions
    sample = spread(range(count), _TRIAL_PAIRS)
    correlator = Correlator(amplitudes, flat, sample)
    closest, unit = 2 * STILL * correlator.bin, max(correlator.bin / 4, 1)

    trial = _neighbours(positions, np.array(sample), closest, directions=1)
    misses = _measure(correlator, positions, trial)[1]
    # A pair holds the errors of two frames.
    if len(misses) < len(trial) / 4 or not (
        _large(misses / np.sqrt(2), unit) or _large(misses, unit, rms=np.inf)
    ):
        return positions

    pairs = _neighbours(positions, np.arange(count), closest, directions=6 if count <= 64 else 4)
    pairs, misses = _measure(correlator, positions, pairs)
    corrections = _consistent(pairs, misses, count, _AGREEMENT * correlator.bin)
    if corrections is None or not _large(corrections, unit):
        return positions
    stage = positions - positions.mean(0)
    if np.vdot(stage + corrections, stage) < 0.2 * np.vdot(stage, stage):
        # What was followed does not move with the stage: a drifting beam, or axes that are mixed up.
        return positions
    return positions + corrections


def _large(errors: np.ndarray, unit: float, rms: float = _WORTHWHILE) -> bool:
    return errors.size > 0 and bool(
        np.sqrt(np.mean(errors**2)) > rms * unit or np.abs(errors).max() > _FAR_OFF * unit
    )


def _measure(
    correlator: Correlator, positions: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs whose shift can be measured, and how far it is from what the positions say."""
    misses = correlator.shifts(pairs) - _across(positions, pairs)
    told = ~np.isnan(misses[:, 0])
    return pairs[told], misses[told]


def _across(values: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    return values[pairs[:, 1]] - values[pairs[:, 0]]


def _neighbours(positions: np.ndarray, frames: np.ndarray, closest: float, directions: int) -> np.ndarray:
    """(P, 2) pairs, each once: each of `frames` with its nearest in each sector, beyond `closest` pixels."""
    ranks = _RANKS[: np.searchsorted(_RANKS, len(positions))]
    if len(frames) * len(positions) <= 1 << 20:
        points = positions @ np.array([1, 1j])
        candidates = np.argsort(np.abs(points[frames, None] - points), axis=1)[:, ranks]
    else:
        from scipy.spatial import KDTree  # slow to import

        candidates = KDTree(positions).query(positions[frames], (ranks + 1).tolist())[1]
    rows, columns = np.moveaxis(positions[candidates] - positions[frames, None], -1, 0)
    # The offset keeps a raster's neighbours off the sectors' borders.
    sectors = np.floor(np.arctan2(rows, columns) * directions / (2 * np.pi) + 0.4) % directions
    pairs = []
    for sector in range(directions):
        fits = (sectors == sector) & (np.hypot(rows, columns) > closest)
        nearest = candidates[np.arange(len(frames)), fits.argmax(1)]
        pairs.append(np.column_stack([frames, nearest])[fits.any(1)])
    return np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)


def _consistent(pairs: np.ndarray, misses: np.ndarray, count: int, tolerance: float) -> np.ndarray | None:
    """The corrections that explain most of the misses, or None if they contradict one another.

    Any one shift can be explained by moving a frame, so only those that close loops are evidence.
    """
    corrections, weights = np.zeros((count, 2)), np.ones(len(pairs))
    for width in np.geomspace(30, 0.5, 10) * tolerance:
        corrections = _least_squares(pairs, misses, weights, corrections)
        residuals = np.hypot(*(_across(corrections, pairs) - misses).T)
        weights = (1 + (residuals / width) ** 2) ** -2
    agreed = residuals < tolerance
    while True:
        support = np.bincount(pairs[agreed].ravel(), minlength=count)
        loose = agreed & (support[pairs] < 2).any(1)
        if not loose.any():
            break
        agreed &= ~loose
    placed = support > 0
    if agreed.sum() < max(0.6 * len(pairs), 1.2 * placed.sum()) or placed.sum() < count / 2:
        return None
    return _least_squares(pairs[agreed], misses[agreed], np.ones(agreed.sum()), np.zeros((count, 2)))


def _least_squares(
    pairs: np.ndarray, misses: np.ndarray, weights: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Minimise Σ weight |x[j] − x[i] − miss|² by conjugate gradients. Each connected group keeps its mean."""
    from scipy import sparse
    from scipy.sparse.linalg import cg

    rows = np.repeat(np.arange(len(pairs)), 2)
    across = sparse.csr_array(
        (np.tile([-1.0, 1.0], len(pairs)), (rows, pairs.ravel())), (len(pairs), len(start))
    )
    normal, pulls = across.T @ (across * weights[:, None]), across.T @ (weights[:, None] * misses)
    tolerance = 1e-4 * len(start) ** 0.5  # pixels, over all frames
    solved = (
        cg(normal, b, x, rtol=0, atol=tolerance, maxiter=300)[0]
        for b, x in zip(pulls.T, start.T, strict=True)
    )
    return np.column_stack(list(solved))
