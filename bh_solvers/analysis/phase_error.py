"""From changes of an object to the errors of its phase."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from bh_solvers.acquisition.binning import binned
from bh_solvers.analysis.phase import Solution, lit_part
from bh_solvers.analysis.unwrapping import unwrapped
from bh_solvers.errors import InputError

_SAMPLES = 256  # pixels a side that are looked at
_WELL_LIT = 0.3  # of the typical illumination
_SLOW_PIXELS, _SLOW_SHARE = 3, 1 / 40  # the σ that parts slow phase from detail: at least, and of the field
_KEPT = 4  # samples a side for each one of a draw that is kept
_GRAIN = 4  # pixels that share their error in detail


class WellLit:
    """Every `step`-th pixel of a result's object. lit: which of them are well lit."""

    def __init__(self, result: Solution) -> None:
        self.step = step = _step(result.object.shape)
        self.lit, self._shape = lit_part(result, step, _WELL_LIT), result.object.shape
        self._object = obj = self.sampled(result.object)
        moved = (self.sampled(result.object, *by) for by in ((1, 0), (-1, 0), (0, 1), (0, -1)))
        down, up, right, left = (np.angle(each * obj.conj()) for each in moved)
        self._unfixed = np.stack([np.ones(obj.shape), *np.indices(obj.shape), down - up, right - left], -1)

    def sampled(self, image: np.ndarray, down: int = 0, across: int = 0) -> np.ndarray:
        rows, columns = (self.step * np.arange(n) + self.step // 2 for n in self.lit.shape)
        return image.take(rows + down, 0, mode="clip").take(columns + across, 1, mode="clip")

    def turn_of(self, change: np.ndarray, obj: np.ndarray) -> np.ndarray:
        """By how much this change turns an image's phase, less what a plane and a translation explain."""
        obj = self.sampled(obj)
        power = abs(obj) ** 2
        turn = (self.sampled(change) * obj.conj()).imag / (power + 0.01 * power[self.lit].mean() + 1e-30)
        return self._less(turn, self._unfixed)

    def curvatures(self) -> np.ndarray:
        """The phases y², x² and 2xy, in the object's pixels and less their planes."""
        y, x = self.step * np.indices(self.lit.shape, float)
        return np.stack([self._less(each, self._unfixed[..., :3]) for each in (y * y, x * x, 2 * x * y)])

    def slow_part(self, turn: np.ndarray) -> np.ndarray:
        width = max(_SLOW_PIXELS / self.step, _SLOW_SHARE * self.lit.sum() ** 0.5)
        sums, weights = (ndimage.gaussian_filter(x * self.lit, width) for x in (turn, np.ones(turn.shape)))
        return sums / np.maximum(weights, 1e-9)

    def rms(self, images: np.ndarray) -> float:
        return float(np.sqrt(np.mean(np.square(images[..., self.lit]))))

    def contrast(self) -> float:
        """The rms of the object's own phase, less its plane."""
        return self.rms(self._less(unwrapped(np.angle(self._object), self.lit), self._unfixed[..., :3]))

    def as_map(self, turns: np.ndarray) -> np.ndarray:
        """On the whole object, the rms of these around each pixel."""
        power = ndimage.gaussian_filter(np.square(turns).mean(0), 1.0)
        small = np.sqrt(power, dtype=np.float32)
        rows, columns = (np.arange(n) // self.step for n in self._shape)
        return small.take(rows, 0, mode="clip").take(columns, 1, mode="clip")

    def as_draws(self, turns: np.ndarray) -> np.ndarray:
        """As `mean_phase` takes them: zero where the object is not well lit."""
        coarse = binned(np.where(self.lit, turns, np.nan), min(_KEPT, *self.lit.shape))
        return np.nan_to_num(coarse).astype(np.float32)

    def _less(self, image: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return image - terms @ np.linalg.lstsq(terms[self.lit], image[self.lit], rcond=None)[0]


def _step(shape: tuple[int, ...]) -> int:
    return min(math.ceil(max(shape) / _SAMPLES), *shape)


def mean_phase(
    phase: np.ndarray, draws: np.ndarray, detail: float, region: Any, reference: Any
) -> tuple[float, float]:
    """The difference of two regions' means, and its standard error. draws: of the phase's error."""
    masks = [_mask(where, phase, name) for where, name in ((region, "region"), (reference, "reference"))]
    weights = masks[0] / masks[0].sum() - masks[1] / masks[1].sum()
    cell, (rows, columns) = _KEPT * _step(phase.shape), np.nonzero(weights)
    coarse = np.zeros(draws.shape[1:])
    cells = np.minimum(rows // cell, len(coarse) - 1), np.minimum(columns // cell, draws.shape[2] - 1)
    np.add.at(coarse, cells, weights[rows, columns])
    known = (draws[0] != 0) | (not draws[0].any())
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    box = np.ix_(known.any(1), known.any(0))
    found = []
    for draw in draws[:, nearest[0], nearest[1]]:
        # The mirror images of an error are about as likely, and one draw alone may be small by chance.
        for axes in ((), (0,), (1,), (0, 1)):
            mirrored = draw.copy()
            mirrored[box] = np.flip(draw[box], axes)
            found.append(np.vdot(coarse, mirrored))
    variance = np.mean(np.square(found)) + _GRAIN * detail**2 * np.vdot(weights, weights)
    return float(np.vdot(weights, np.nan_to_num(phase))), math.sqrt(variance)


def _mask(where: Any, phase: np.ndarray, name: str) -> np.ndarray:
    mask = np.zeros(phase.shape, bool)
    try:
        mask[where] = True
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be slices, or a boolean image of the object's shape {phase.shape}: {error}"
        ) from error
    if not mask.any() or np.isnan(phase[mask]).any():
        raise InputError(f"{name} must hold some pixels, and only lit ones, where `phase` is not NaN")
    return mask
