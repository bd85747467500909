"""The illumination map: how much light each pixel of the object gets from all frames."""

from typing import Any

import numpy as np

from bh_solvers.kernels import plain


def illumination(
    beam: Any,
    positions: np.ndarray,
    shape: tuple[int, ...],
    kernels: Any = plain,
    exposures: np.ndarray | None = None,
) -> Any:
    """The sum of the beam's intensity, laid at each (row, column) of a map of this shape.

    Positions are rounded to whole pixels, and moved inwards where the beam would reach over the edge.
    exposures: a factor for each position, with few different values.
    """
    beam = beam if np.less_equal(beam.shape, shape).all() else beam[: shape[0], : shape[1]].copy()
    light, corners = kernels.xp.zeros(shape, beam.dtype), _corners(positions, shape, beam.shape)
    if exposures is None:
        kernels.add_windows(beam, corners, light)
        return light
    for exposure in np.unique(exposures).tolist():
        kernels.add_windows(beam * exposure, corners[exposures == exposure], light)
    return light


def brightest_frame(beam: np.ndarray, positions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The most that any one frame adds to each pixel of `illumination`."""
    light = np.zeros(shape, beam.dtype)
    for row, column in _corners(positions, shape, beam.shape):
        window = light[row : row + beam.shape[0], column : column + beam.shape[1]]
        np.maximum(window, beam, out=window)
    return light


def _corners(positions: np.ndarray, shape: tuple[int, ...], window: tuple[int, ...]) -> np.ndarray:
    return np.clip(np.rint(positions).astype(np.int64), 0, np.subtract(shape, window))
