"""Find the air in a 2D image: the pixels whose beam has passed no sample.

A scan fixes neither the phase's offset and ramp nor the transmission's scale. In air the truth is known, so
all three can be measured there. Air is recognised as the most transparent of the image's wide, flat regions.
That holds wherever it lies, and whether the sample delays the phase or, below an absorption edge,
advances it. A membrane that fills the field therefore counts as air.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bh_solvers.acquisition.binning import binned
from bh_solvers.analysis.surfaces import PLANE, fitted_surface, regions_above, smoothed, spread_of
from bh_solvers.errors import InputError

_SIDE = 200  # Air is broad, so a larger image is binned to about so many pixels a side.
_BOWL = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 0]], bool)  # A solution's slowest error is a curvature.
_FAINT = 0.01  # of the contrast: what is fainter counts as air, however little noise there is
_LEAST = 0.03  # of the lit pixels: so much is flat around the peaks of any smooth sample
_UNEVEN = 0.1  # of the contrast: an error of the reference that a reader of the image would notice
_CURE = "Give --air a mask of the air"


@dataclass(frozen=True, eq=False)
class Air:
    """mask: true in the air. share: of the lit field. doubts: reasons to think that it is not air."""

    mask: np.ndarray
    share: float
    doubts: tuple[str, ...]

    @property
    def note(self) -> str:
        return f"Phase and transmission are referred to the air, which is {self.share:.0%} of the lit field."


def air_in(lag: np.ndarray, absorption: np.ndarray, lit: np.ndarray, given: np.ndarray | None = None) -> Air:
    """lag: minus the unwrapped phase, plus any plane. absorption: −ln |transmission|, plus any constant.

    lit: true where both hold. given: the user's mask, which is then only checked.
    """
    if given is not None:
        check_air_mask(given, lit.shape)
        if not (given & lit).any():
            raise InputError("the mask of --air marks no pixel that is lit")
    factor = min(math.ceil(math.sqrt(lit.size) / _SIDE), *lit.shape)
    weight = binned(lit.astype(np.float32), factor)
    sums = binned(np.where(lit, np.stack([lag, absorption]), 0), factor)
    images, inside = sums / np.maximum(weight, 1e-12), weight > 0.5 * weight.max()
    # Smoothing would bend a steep ramp at the edges, so most of it goes first.
    images = np.stack([smoothed(x - fitted_surface(x, 1.0 * inside), 1.0 * inside, 1.0) for x in images])
    if given is None:
        small = _most_transparent(images, inside)
        rows, columns = (np.minimum(np.arange(n) // factor, n // factor - 1) for n in lit.shape)
        mask = small[np.ix_(rows, columns)] & lit
    else:
        mask = given & lit
        small = binned(mask.astype(np.float32), factor) > 0
    share = float(mask.sum() / lit.sum())
    return Air(mask, share, _doubts(images, inside, small, share if given is None else None))


def check_air_mask(mask: np.ndarray, shape: tuple[int, ...]) -> None:
    if mask.shape != tuple(shape):
        raise InputError(
            "the mask of --air has {} × {} pixels, but the image {} × {}: draw it on the image that a run "
            "without it gives".format(*mask.shape, *shape)
        )


def _most_transparent(images: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Of the flat regions. images: (2, rows, columns), lag and absorption."""
    slopes = np.array([np.gradient(np.pad(image, 1, "edge")) for image in images])[..., 1:-1, 1:-1]
    usual = np.array([_mode(each[:, lit].T) for each in slopes])
    steepness = np.linalg.norm(slopes - usual[..., None, None], axis=1)
    images = images - np.tensordot(usual, np.indices(lit.shape), 1)
    # The flattest tenth shows each channel's noise. One with little contrast beside that has little say.
    noise = np.quantile(steepness[:, lit], 0.1, axis=1) + 1e-9
    roughness = ndimage.uniform_filter(np.square(steepness / noise[:, None, None]).sum(0), 3)
    leading = images[np.argmax(images[:, lit].std(axis=1) / noise)]

    found: list[np.ndarray] = []
    flat = lit & (roughness <= np.quantile(roughness[lit], 0.3))
    enough = max(_LEAST * lit.sum(), 1)
    while flat.sum() >= enough and len(found) < 4:
        distance = abs(leading - _mode(leading[flat][:, None]))
        seed = flat & (distance <= np.quantile(distance[flat], 0.3))
        found.append(_grown(images, lit, seed))
        flat &= ~(found[-1] | seed)
    if not found:
        return lit
    best = found[0]
    for other in found[1:]:
        if other.sum() >= enough and _is_clearer(images, other & ~best, best):
            best = other
    return best


def _mode(points: np.ndarray) -> np.ndarray:
    """Where (count, dimensions) points lie densest: the median of ever fewer that are nearest to it."""
    least = max(len(points) // 10, 1)
    while len(points) > least:
        distance = np.linalg.norm(points - np.median(points, axis=0), axis=1)
        points = points[np.argsort(distance)[: len(points) * 4 // 5]]
    return np.median(points, axis=0)


def _grown(images: np.ndarray, lit: np.ndarray, air: np.ndarray) -> np.ndarray:
    """All pixels that lie on the surfaces which the images follow in `air`, and do not touch the sample."""
    for terms in 3 * [PLANE] + 5 * [_BOWL]:
        sample = np.zeros(lit.shape, bool)
        for image in images:
            rest = abs(image - fitted_surface(image, 1.0 * air, terms)) * lit
            noise = max(3 * spread_of(rest, air), _FAINT * _contrast(rest, lit))
            sample |= regions_above(rest, noise, 2 * noise)
        if not (beside := lit & ~ndimage.binary_dilation(sample)).any():
            break
        air = beside
    return air


def _is_clearer(images: np.ndarray, other: np.ndarray, air: np.ndarray) -> bool:
    """By the absorption. If that cannot tell, by the lag: away from an edge, all matter delays the phase."""
    if other.sum() < 0.1 * air.sum():
        return False
    for image in images[::-1]:
        rest = image - fitted_surface(image, 1.0 * air)
        if abs(step := np.median(rest[other])) > 2 * spread_of(rest, air):
            return bool(step < 0)
    return False


def _contrast(rest: np.ndarray, lit: np.ndarray) -> float:
    return float(np.quantile(abs(rest[lit]), 0.995))


def _doubts(images: np.ndarray, lit: np.ndarray, air: np.ndarray, share: float | None) -> tuple[str, ...]:
    """share: of the air in the lit field, or None if the user has marked it."""
    if not air.any():
        return ()
    lag, absorption = rests = [image - fitted_surface(image, 1.0 * air) for image in images]
    uneven = min(spread_of(rest, air) / (_contrast(rest, lit) + 1e-12) for rest in rests)
    what, cure = ("what was taken for air", f". {_CURE}") if share is not None else ("the marked air", "")
    if share is not None and share < _LEAST:
        reason = f"{what} is only {share:.1%} of the field"
    elif uneven > _UNEVEN:
        reason = f"{what} is not flat: it varies by {uneven:.0%} of the sample's contrast"
    elif np.mean(
        absorption[lit] < -max(4 * spread_of(absorption, air), _UNEVEN * _contrast(absorption, lit))
    ) > (2 * _LEAST):
        reason = f"other parts of the image transmit more than {what}"
    elif _reach(lit, air) * spread_of(lag, air) > _UNEVEN * _contrast(lag, lit) and _reach(lit, air) > 3:
        reason = f"{what} lies in one part of the field, which leaves the phase's ramp uncertain"
    else:
        return ()
    return (f"the zero of phase and absorption is in doubt: {reason}{cure}",)


def _reach(lit: np.ndarray, air: np.ndarray) -> float:
    """How far a plane is carried from the air: the lit pixels' rms distance, in the air's own widths."""
    known, wanted = np.argwhere(air), np.argwhere(lit)
    known, wanted = known - known.mean(0), wanted - known.mean(0)
    widths = known.T @ known / len(known) + np.eye(2) / 12
    return float(np.sqrt(np.trace(np.linalg.solve(widths, wanted.T @ wanted / len(wanted))) / 2))
