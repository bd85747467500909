"""Cut shifted slabs out of a stack of projections, and bin it."""

import math

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage

from bh_solvers.acquisition import binning
from bh_solvers.kernels.sinograms import LOBES, resample
from bh_solvers.tomo.workspace import Stack, Workspace

_SLOW = 8  # pixels
_UPRIGHT = np.eye(2)


def shifted(
    stack: Stack, index: int, first: np.ndarray, shape: tuple[int, int], fade: float,
    axes: np.ndarray = _UPRIGHT,
) -> np.ndarray:  # fmt: skip
    """Image `index` from the fractional pixel `first` on, in `shape`. See `Tilt.axes` for `axes`.

    Beyond the image the outer rows repeat, and the outer columns fall to zero over `fade` pixels.
    """
    out = np.empty(shape[::-1], np.float32)
    _read(stack, index, first, axes, fade, out)
    return out.T


def sinograms(
    stack: Stack, centres: np.ndarray, heights: np.ndarray, width: int, fade: float,
    axes: np.ndarray = _UPRIGHT, space: Workspace | None = None,
) -> np.ndarray:  # fmt: skip
    """(angles, width, rows) with the axis in the middle column, in the projector's layout.

    centres: (angles, 2), where the volume's centre lies in each image.
    heights: consecutive rows, measured from that centre.
    space: lends its threads.
    """
    out = np.empty((len(centres), width, len(heights)), np.float32)
    firsts = centres + axes @ [heights[0], -(width - 1) / 2]

    def some(views: np.ndarray) -> None:
        for index in views:
            _read(stack, index, firsts[index], axes, fade, out[index])

    space.in_shares(some, len(out)) if space else some(np.arange(len(out)))
    return out


def _read(
    stack: Stack, index: int, first: np.ndarray, axes: np.ndarray, fade: float, out: np.ndarray
) -> None:
    """Only the rows that are needed, since the stack may be on disk."""
    (columns, rows), height, row = out.shape, stack.shape[1], float(first[0])
    lean = float(axes[0, 1]) * columns
    top = min(max(math.floor(row + min(lean, 0)) - LOBES - 1, 0), height - 1)
    bottom = min(max(math.ceil(row + rows * float(axes[0, 0]) + max(lean, 0)) + LOBES + 1, top + 1), height)
    resample(stack[index, top:bottom], first - (top, 0.0), axes, fade, out)


def binned(stack: Stack, factors: np.ndarray, space: Workspace) -> Stack:
    """Means of blocks of (rows, columns); pixel p becomes pixel (p + 0.5) / factors - 0.5."""
    rows, columns = np.array(stack.shape[1:]) // factors
    out = space.stack((stack.shape[0], rows, columns))
    for index in range(stack.shape[0]):
        out[index] = binning.binned(stack[index], (int(factors[0]), int(factors[1])))
    return out


def detail(stack: Stack, space: Workspace) -> Stack:
    """The images without what varies slowly along their rows, which is arbitrary where there is no air."""
    out = space.stack(stack.shape)
    for index in range(stack.shape[0]):
        out[index] = detail_of(stack[index])
    return out


def detail_of(image: np.ndarray) -> np.ndarray:
    slow = legendre.legvander(np.linspace(-1, 1, image.shape[1]), 2)
    image = image - image @ np.linalg.pinv(slow).T @ slow.T
    return image - ndimage.gaussian_filter1d(image, _SLOW, axis=1)
