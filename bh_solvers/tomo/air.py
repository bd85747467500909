"""Find the air beside the sample in a projection, and the background that it reveals.

A 2D solution fixes neither its phase's offset and ramp nor its amplitude's scale, and its slowest
phase is the least certain. All of these are measured where the truth is known to be zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bh_solvers.acquisition.binning import binned
from bh_solvers.analysis.surfaces import PLANE, fitted_surface, regions_above, smoothed, spread_of
from bh_solvers.errors import InputError
from bh_solvers.optimize.lazy import lazy

_MARGIN = 0.04  # of the width, on either side: where air is looked for first
_INSETS = 3
_FEWEST_PIXELS = 8
_ENOUGH, _FEWEST_ROWS = 128, 8  # Air and its background are broad, so larger images are binned to these.
_STEEPEST_AIR = 0.5  # a margin's own slope × half the width / contrast; 2 or more inside a round sample
# Air on both sides shows how the background varies along the axis, but little of its shape across.
# The quartic takes up a rim that curls, which a parabola alone would continue deep below the sample.
_SURFACE = np.array(3 * [[1, 1, 1, 1, 1]] + 2 * [[1, 1, 0, 0, 0]], bool)


@dataclass(frozen=True, eq=False)
class Air:
    """weight: (rows, columns), how far each pixel counts as air. Without air it holds the two margins.
    extent: the sample's first and last column, or None if there is no air on both sides of it.
    bend: how far the background behind the sample is from a plane, relative to the sample's contrast.
    one_sided: whether the weight lies on one side of the sample only, and so fixes no more than a plane.
    """

    weight: np.ndarray
    extent: tuple[int, int] | None
    bend: float = 0.0
    one_sided: bool = False

    def background(self, image: np.ndarray) -> np.ndarray:
        """The smooth surface that `image` follows in the air; without air, the plane through its margins."""
        return fitted_surface(image, self.weight, _SURFACE if self.extent and not self.one_sided else PLANE)

    def plane(self, image: np.ndarray) -> np.ndarray:
        """The plane that `image` follows in the air."""
        return fitted_surface(image, self.weight, PLANE)

    def lean(self, image: np.ndarray) -> np.ndarray:
        """That plane's value in the middle, and how much it rises down all rows and across all columns."""
        return np.array([np.vdot(weights, image) for weights in self._lean_weights], float)

    @lazy
    def _lean_weights(self) -> np.ndarray:
        """(3, rows, columns). The fit is linear in the image, and one air may serve many images."""
        down, across = (np.linspace(-0.5, 0.5, n) * (n > 1) for n in self.weight.shape)
        terms = np.reshape(np.broadcast_arrays(1.0, down[:, None], across), (3, -1))
        weighted = terms * self.weight.ravel()
        return (np.linalg.pinv(weighted @ terms.T, 1e-10) @ weighted).astype(np.float32)

    def level(self, image: np.ndarray) -> float:
        """The mean of `image` in the air."""
        return float(np.average(image, weights=self.weight)) if self.weight.any() else 0.0


def margins_only(image: np.ndarray, lit: np.ndarray) -> Air:
    """`find_air` where there is known to be none on one side."""
    return Air(np.add(*_margins(lit, 0)), None)


def no_air(image: np.ndarray, lit: np.ndarray) -> Air:
    """`find_air` for a flat sample that fills the field. Its mean stands in for the air."""
    return Air(lit, None)


def given_air(mask: np.ndarray, image: np.ndarray, lit: np.ndarray) -> Air:
    """`find_air` where the user has marked the air. Its `bend` is how far the image there is from a plane."""
    weight = lit * mask
    if np.count_nonzero(weight) < _FEWEST_PIXELS:
        raise InputError(f"the mask of --air marks fewer than {_FEWEST_PIXELS} lit pixels of a projection")
    rest = smoothed(image - fitted_surface(image, weight), lit, max(2.0, image.shape[1] / 100))
    bend = np.sqrt(np.average(rest**2, weights=weight)) / (np.percentile(abs(rest[lit > 0]), 99.5) or 1)
    extent, columns = find_air(image, lit).extent, np.flatnonzero(weight.any(axis=0))
    return Air(
        weight, extent, float(bend), not (extent and columns[0] < extent[0] and extent[1] < columns[-1])
    )


def find_air(image: np.ndarray, lit: np.ndarray) -> Air:
    """image: a line integral that grows with matter, plus any background. lit: ≥ 0, each pixel's weight."""
    if (factor := image.shape[1] // _ENOUGH) > 1:
        return _from_binned(image, lit, factor)
    outermost = np.add(*_margins(lit, 0))
    # Smoothing would bend a steep ramp at the edges, so most of it goes first.
    smooth = smoothed(image - fitted_surface(image, outermost, PLANE), lit, max(1.0, image.shape[1] / 200))
    # A 2D solution may curl up where it is dimly lit, so there the margins are also tried further in.
    for step in range(_INSETS if image.shape[1] >= 32 else 1):
        left, right = _margins(lit, step)
        if air := _air_from(smooth, lit * _between((left + right).any(axis=0)[None]), left, right):
            return air
        if (left + right).max() > 0.9 * lit.max():
            break
    return Air(outermost, None)


def strip_fit(image: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The surface that `image` follows in a strip of columns. It is straight along each row."""
    return fitted_surface(image, weight, np.ones((min(len(_SURFACE), len(image)), 2), bool))


def _from_binned(image: np.ndarray, lit: np.ndarray, factor: int) -> Air:
    factors = max(1, min(factor, len(image) // _FEWEST_ROWS)), factor
    weight = binned(lit, factors)
    air = find_air(binned(image * lit, factors) / np.maximum(weight, 1e-12), weight)
    weight = air.weight
    for axis, (size, step) in enumerate(zip(image.shape, factors, strict=True)):
        weight = weight.take(np.arange(size) // step, axis, mode="clip")
    extent = air.extent and (air.extent[0] * factor, air.extent[1] * factor + factor - 1)
    return Air(weight * (lit > 0), extent, air.bend)


def _air_from(smooth: np.ndarray, lit: np.ndarray, left: np.ndarray, right: np.ndarray) -> Air | None:
    """Grow the air inwards from two margins, if that is what they are."""
    # A base or a stray part may cross some rows of the margins, so the first plane is one of least modulus.
    weight, tiny = left + right, 1e-6 * np.ptp(smooth) + 1e-12
    for _ in range(8):
        rest = smooth - fitted_surface(smooth, weight, PLANE)
        spread = spread_of(rest, weight) + tiny
        weight = (left + right) / (abs(rest) + 0.2 * spread)
    weight = margins = (left + right) * (abs(rest) <= 4 * spread)
    contrast = np.percentile(abs(rest[lit > 0]), 99.5)
    if not _margins_are_air(rest * (lit > 0), left * (weight > 0), right * (weight > 0), contrast):
        return None

    well_lit, rim = lit > lit.max(axis=0) / 2, max(2, smooth.shape[1] // 50)
    for round_, terms in enumerate((PLANE, _SURFACE, _SURFACE, _SURFACE)):
        rest = (smooth - fitted_surface(smooth, weight, terms)) * (lit > 0)
        noise = max(4 * spread_of(rest, weight), 0.003 * contrast)
        # What is faint is kept out of the air, but may be a slow error, and so does not count as the sample.
        sample = regions_above(rest * well_lit, max(noise, 0.02 * contrast), max(2 * noise, 0.1 * contrast))
        # What lies below the air is a sag for the surface to follow, until it has had its chance.
        taken = _between(sample) | regions_above(abs(rest) if round_ > 1 else rest, noise, 2 * noise)
        weight = np.maximum(lit * ~ndimage.maximum_filter(taken, 2 * rim + 1), 0.1 * margins)
    columns = np.flatnonzero(sample.any(axis=0))
    if not columns.size:
        return Air(weight, (0, smooth.shape[1] - 1))
    curved = fitted_surface(smooth, weight, _SURFACE) - fitted_surface(smooth, weight, PLANE)
    return Air(weight, (int(columns[0]), int(columns[-1])), float(abs(curved[sample].mean()) / contrast))


def _margins(lit: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    heights = np.count_nonzero(lit, axis=0)
    columns = np.flatnonzero(heights >= heights.max() / 2)
    width = max(3, round(_MARGIN * len(columns)))
    index, columns = np.arange(lit.shape[1]), columns[step * width : len(columns) - step * width]
    return lit * np.isin(index, columns[:width]), lit * np.isin(index, columns[-width:])


def _margins_are_air(rest: np.ndarray, left: np.ndarray, right: np.ndarray, contrast: float) -> bool:
    """Within a sample a margin rises inwards, or is rough. Air is flat, or sags by a slow error."""
    if not (left.any() and right.any()) or -np.percentile(rest, 2) > 0.6 * contrast:
        return False
    half = rest.shape[1] // 2
    for margin, edge in ((left, 0), (right, -1)):
        plane = fitted_surface(rest, margin, PLANE)
        if plane[0, half] - plane[0, edge] > _STEEPEST_AIR * contrast:
            return False
    return spread_of(rest, left + right) <= 0.15 * contrast


def _between(found: np.ndarray) -> np.ndarray:
    """Each row from its first pixel that is not zero to its last."""
    return np.logical_or.accumulate(found, 1) & np.logical_or.accumulate(found[:, ::-1], 1)[:, ::-1]
