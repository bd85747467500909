"""Where the volume's centre lies in each projection, to a pixel or so, from the projections alone."""

import numpy as np
from scipy import ndimage

from bh_solvers.tomo.geometry import sinusoids
from bh_solvers.tomo.half_acquisition import rows_convolved
from bh_solvers.tomo.projections import Projections

FEWEST_ROWS = 16  # with fewer, vertical shifts are not looked for
_CLEAR_MATCH = 0.7  # a correlation coefficient that noise hardly reaches


def first_guess(projections: Projections) -> np.ndarray:
    """(angles, 2), (row, column) in each image. The columns may be off by a point's path about the axis."""
    stack, origins = projections.channels[0], projections.origins
    _, rows, columns = stack.shape
    centres = projections.middle - origins
    if projections.edge_axis is not None:
        centres[:, 1] = projections.edge_axis - origins[:, 1]
        return centres
    if projections.in_air.mean() < 0.9:
        centres[:, 1] += mirror_offset(projections, centres[:, 1])
        return centres

    # With air on both sides, a row's mass is the same at every angle, and its centre follows a sinusoid.
    in_air = projections.in_air

    def weighed(view: int) -> tuple[np.ndarray, float]:
        first, last = projections.extents[view].astype(int) if in_air[view] else (0, columns)
        image = stack[view][:, first : last + 1]
        profile = image.sum(axis=0).astype(float)
        has_middle = in_air[view] and profile.sum() > 0
        middle = first + np.arange(len(profile)) @ profile / profile.sum() if has_middle else np.nan
        return image.sum(axis=1).astype(float), middle

    masses, middles = map(np.array, zip(*stack.each(weighed), strict=True))
    found = np.isfinite(middles)
    if found.any():
        path = sinusoids(projections.angles_deg)
        scan_columns = middles.clip(0, columns - 1) + origins[:, 1]
        fitted = path @ np.linalg.lstsq(path[found], scan_columns[found], rcond=None)[0]
        centres[:, 1] = np.where(found, scan_columns, fitted) - origins[:, 1]
    if rows >= FEWEST_ROWS:
        centres[:, 0] = _match_rows(masses, centres[:, 0])
    return centres


def _match_rows(masses: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Move each profile of row masses onto their common shape, wherever the match is clear."""
    height = masses.shape[1]
    slopes = ndimage.gaussian_filter1d(masses, max(1.0, height / 150), order=1, mode="nearest")
    slopes -= slopes.mean(axis=1, keepdims=True)
    # The mean of profiles that are far apart has no shape, so a single one leads at first.
    shape, middle = slopes[len(slopes) // 2], rows[len(slopes) // 2]
    for _ in range(2):
        lags, scores = np.transpose([_best_lag(slope, shape, height // 4) for slope in slopes])
        clear = scores > _CLEAR_MATCH
        if clear.mean() < 0.5:
            return rows
        moved = [ndimage.shift(slopes[i], -lags[i], order=1) for i in np.flatnonzero(clear)]
        shape = np.mean(moved, axis=0)
    return np.where(clear, middle + lags - np.mean((middle + lags - rows)[clear]), rows)


def opposite_pairs(angles_deg: np.ndarray) -> list[tuple[int, int]]:
    """Up to 20 pairs of views within 10° of opposite, the closest first."""
    starts = range(0, len(angles_deg), max(1, len(angles_deg) // 200))
    misses = [abs((angles_deg - angles_deg[a]) % 360 - 180) for a in starts]
    pairs = sorted((miss.min(), a, int(miss.argmin())) for a, miss in zip(starts, misses, strict=True))
    return [(a, b) for miss, a, b in pairs[:20] if miss <= 10]


def mirror_offset(projections: Projections, columns: np.ndarray) -> float:
    """The axis's distance from `columns`: opposite projections are mirror images about it."""
    stack = projections.channels[0]
    width, offsets = stack.shape[2], []
    for a, b in opposite_pairs(projections.angles_deg):
        one, other = (_detail(stack.fetched(index)) for index in (a, b))
        lag, _ = _best_lag(one, other[:, ::-1], width // 2)
        offsets.append((width - 1 + lag - columns[a] - columns[b]) / 2)
    return float(np.median(offsets)) if offsets else 0.0


def _detail(image: np.ndarray) -> np.ndarray:
    """Curvature along the rows, which an offset or a ramp does not change."""
    scale = max(2.0, image.shape[1] / 100)
    detail = ndimage.gaussian_filter(image, scale, order=(0, 2), mode="nearest")
    detail[:, : int(2 * scale)] = detail[:, -int(2 * scale) :] = 0
    return detail


def _best_lag(moved: np.ndarray, fixed: np.ndarray, reach: int) -> tuple[float, float]:
    """The shift along the last axis that takes `fixed` to `moved`, and their correlation coefficient."""
    moved, fixed = np.atleast_2d(moved, fixed)
    size = moved.shape[1]
    scores = rows_convolved(moved, fixed[:, ::-1])[size - 1 - reach : size + reach]
    norm = np.linalg.norm(moved) * np.linalg.norm(fixed)
    return (float(scores.argmax() - reach), float(scores.max() / norm)) if norm else (0.0, 0.0)
