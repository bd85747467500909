"""A whole turn with the axis near the field's edge, which nearly doubles the field.

Each view then has air on one side at most. Joined with the mirror image of its opposite view, it has both.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from bh_solvers.tomo.air import Air, find_air, strip_fit
from bh_solvers.tomo.angles import opposite_views
from bh_solvers.tomo.stacks import Stack

_PAIRS, _FEWEST_PAIRS = 24, 4
_ROWS = 64  # about the middle, in which the axis is looked for
_LEAST_OVERLAP = 8  # columns that both views see
_CLEAR_MATCH = 0.3  # a correlation coefficient over all pairs; unrelated detail leaves about 0.1
_OFF_CENTRE = 0.1  # of the width: nearer the middle, the field would gain little


@dataclass(frozen=True, eq=False)
class Halves:
    """axis: its column in the scan's own frame. origins: (angles, 2), as in `Projections`."""

    axis: float
    angles_deg: np.ndarray
    origins: np.ndarray

    @staticmethod
    def found(
        stack: Stack, angles_deg: np.ndarray, origins: np.ndarray, axis: float | None
    ) -> "Halves | None":
        """None unless the sample is cut by an edge near the axis. axis: its column, if that is known."""
        opposite = opposite_views(angles_deg)
        if opposite is None:
            return None
        order = np.argsort(angles_deg % 360)
        views = order[np.unique(np.linspace(0, (len(order) - 1) // 2, _PAIRS).astype(int))]
        if axis is None:
            axis = _mirror_axis(stack, [(a, opposite[a]) for a in views], origins[:, 1])
        width = stack.shape[2]
        room = (width - 1) / 2 - abs((axis or 0) - origins[:, 1].mean() - (width - 1) / 2)
        if axis is None or not 1 <= room < (0.5 - _OFF_CENTRE) * width:
            return None
        halves = Halves(axis, angles_deg, origins)
        for view in views[:: max(1, len(views) // 6)]:
            images = stack.fetched(view), stack.fetched(opposite[view])
            joined, first = halves.joined(images, view, opposite[view], level_only=False)
            extent = find_air(joined, np.ones_like(joined)).extent
            if extent is None or abs(np.add(extent, first) + origins[view, 1] - axis).max() > room:
                return halves
        return None

    def joined(
        self, images: tuple[np.ndarray, np.ndarray], view: int, opposite: int, *, level_only: bool
    ) -> tuple[np.ndarray, int]:
        """The view, continued by its opposite; and the view's column at which that begins.

        The opposite view is given the view's own background: its level, or also its slopes.
        """
        own, other = images[0], images[1][:, ::-1]
        rows, width = own.shape
        down = round(self.origins[view, 0] - self.origins[opposite, 0])
        other = other[(np.arange(rows) + down).clip(0, rows - 1)]
        lag = 2 * self.axis - self.origins[[view, opposite], 1].sum() - (width - 1)
        whole = int(np.clip(round(lag), 2 - width, width - 2))
        other = ndimage.shift(other, (0, lag - whole), order=1, mode="nearest")
        first = min(whole, 0)
        columns, placed, weights = np.arange(first, width + max(whole, 0)), [], []
        for part, start in ((own, 0), (other, whole)):
            placed.append(part.take(columns - start, axis=1, mode="clip"))
            weights.append(
                np.minimum(columns - start + 1, start + width - columns).clip(0).astype(np.float32)
            )
        both = np.tile(np.minimum(*weights), (rows, 1))
        difference = placed[0] - placed[1]
        placed[1] += np.average(difference, weights=both) if level_only else strip_fit(difference, both)
        return (weights[0] * placed[0] + weights[1] * placed[1]) / (weights[0] + weights[1]), first


def air_of(joined: np.ndarray, first: int) -> Air:
    """With its extent in the view's own columns."""
    air = find_air(joined, np.ones_like(joined))
    return replace(air, extent=air.extent and (air.extent[0] + first, air.extent[1] + first))


def rows_convolved(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The sum of the full convolutions of two images' rows."""
    length = 2 * one.shape[1]
    return fft.irfft((fft.rfft(one, length) * fft.rfft(other, length)).sum(axis=0), length)[:-1]


def _mirror_axis(stack: Stack, pairs: list[tuple[int, int]], lefts: np.ndarray) -> float | None:
    """The column about which opposite views are most clearly mirror images, wherever they overlap."""
    if len(pairs) < _FEWEST_PAIRS:
        return None
    details = np.array(stack.each(lambda view: _detail(stack[view]), np.ravel(pairs)))
    details = details.reshape(len(pairs), 2, *details.shape[1:])
    # What stays put, such as a tube's wall or the detector's faults, would match its own mirror image.
    details -= details.mean(axis=(0, 1))
    width = details.shape[-1]
    sums, ones = np.zeros((3, 2 * width - 1)), np.ones(width)
    # Entry m of a convolution pairs the columns that add up to m, and so tries the axis m / 2.
    places, left = np.arange(2 * width - 1), lefts.mean()
    for (one, other), pair in zip(details, pairs, strict=True):
        powers = (np.convolve(np.square(each).sum(axis=0), ones) for each in (one, other))
        for total, values in zip(sums, (rows_convolved(one, other), *powers), strict=True):
            total += np.interp(places + 2 * left - lefts[list(pair)].sum(), places, values)
    # The floor keeps empty stretches from matching by their rounding errors.
    match = sums[0] / (np.sqrt(sums[1] * sums[2]) + 1e-3 * sums[1].max() + 1e-30)
    overlap = width - abs(places - (width - 1))
    best = int(np.argmax(match * np.sqrt(overlap) * (overlap >= _LEAST_OVERLAP)))
    if match[best] < _CLEAR_MATCH:
        return None
    before, peak, after = match[best - 1 : best + 2]
    bend = 2 * peak - before - after
    return float(left + (best + (np.clip((after - before) / (2 * bend), -1, 1) if bend > 0 else 0)) / 2)


def _detail(image: np.ndarray) -> np.ndarray:
    """The middle rows without what is slow, and blurred so that a pixel's jitter does not matter."""
    band, scale = image[max(0, (len(image) - _ROWS) // 2) :][:_ROWS], max(1.5, image.shape[1] / 200)
    # Reflected through its end points, a ramp goes straight on and leaves nothing.
    reach = min(int(12 * scale), image.shape[1] - 1)
    band = np.pad(band, ((0, 0), (reach, reach)), "reflect", reflect_type="odd")
    band = ndimage.gaussian_filter(band, scale, mode="nearest")
    return (band - ndimage.gaussian_filter1d(band, 3 * scale, axis=1, mode="nearest"))[:, reach:-reach]
