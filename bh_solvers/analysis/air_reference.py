"""A 2D result referred to its air, so that the air has a phase of zero and a transmission of one."""

from typing import NamedTuple

import numpy as np

from bh_solvers.analysis.air import Air, air_in, check_air_mask
from bh_solvers.analysis.phase import Solution, from_view, to_view, view_of


class Reference(NamedTuple):
    """In the air, the object is `scale` · exp(i `plane` · (1, row, column)). `air` has its shape."""

    air: Air
    plane: np.ndarray
    scale: float

    def of_object(self, values: np.ndarray) -> np.ndarray:
        """An (H, W) object, referred to the air."""
        return values * self._factor(values.shape, -1)

    def of_probe(self, values: np.ndarray) -> np.ndarray:
        """The (..., h, w) probes that give the same frames with that object."""
        return values * self._factor(values.shape[-2:], 1)

    def _factor(self, shape: tuple[int, ...], sign: int) -> np.ndarray:
        down, across = (
            np.exp(sign * 1j * slope * np.arange(n)) for slope, n in zip(self.plane[1:], shape, strict=True)
        )
        level = (self.scale * np.exp(1j * self.plane[0])) ** sign
        return np.outer((level * down).astype(np.complex64), across.astype(np.complex64))


def reference_of(result: Solution, mask: np.ndarray | None = None) -> Reference:
    """mask: true in the air, of the object's shape. Without one the air is looked for."""
    view, shape = view_of(result), result.object.shape
    if mask is not None:
        check_air_mask(mask, shape)
    absorption = -np.log(np.maximum(view.amplitude, 1e-30))
    given = None if mask is None else to_view(mask, view.window, view.binning)
    air = air_in(-view.phase, absorption, view.lit, given)
    air = Air(from_view(air.mask, view, shape), air.share, air.doubts)
    scale = float(np.abs(result.object[air.mask]).mean(dtype=float))
    return Reference(air, view_of(result, air.mask).plane, scale)
