"""Cut shifted slabs out of a stack of projections, and bin it."""

import math

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage

from bh_solvers.acquisition import binning
from bh_solvers.kernels.sinograms import LOBES, resample
from bh_solvers.parallel.slabs import swap
from bh_solvers.tomo.stacks import Stack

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
    axes: np.ndarray = _UPRIGHT,
) -> np.ndarray:  # fmt: skip
    """(angles, width, rows) with the axis in the middle column, in the projector's layout.

    centres: (angles, 2), where the volume's centre lies in each image.
    heights: consecutive rows, measured from that centre. Every rank must call it, with its own or with none.
    """
    space, own = stack.space, stack.own

    def of_own_views(heights: np.ndarray) -> np.ndarray:
        out = np.empty((len(own), width, len(heights)), np.float32)

        def some(places: np.ndarray) -> None:
            firsts = centres[own[places]] + axes @ [heights[0], -(width - 1) / 2]
            for place, first in zip(places, firsts, strict=True):
                _read(stack, own[place], first, axes, fade, out[place])

        if out.size:
            space.in_shares(some, len(own))
        return out

    parts = list(swap(space.comm, dict(enumerate(map(of_own_views, space.comm.gather(heights))))).values())
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


def _read(
    stack: Stack, index: int, first: np.ndarray, axes: np.ndarray, fade: float, out: np.ndarray
) -> None:
    """Only the rows that are needed, since the stack may be on disk."""
    (columns, rows), height, row = out.shape, stack.shape[1], float(first[0])
    lean = float(axes[0, 1]) * columns
    top = min(max(math.floor(row + min(lean, 0)) - LOBES - 1, 0), height - 1)
    bottom = min(max(math.ceil(row + rows * float(axes[0, 0]) + max(lean, 0)) + LOBES + 1, top + 1), height)
    resample(stack[index, top:bottom], first - (top, 0.0), axes, fade, out)


def binned(stack: Stack, factors: np.ndarray) -> Stack:
    """Means of blocks of (rows, columns); pixel p becomes pixel (p + 0.5) / factors - 0.5."""
    down, across = map(int, factors)
    shape = stack.shape[1] // down, stack.shape[2] // across
    return stack.mapped(lambda image: binning.binned(image, (down, across)), shape)


def detail_of(image: np.ndarray) -> np.ndarray:
    """The image without what varies slowly along its rows, which is arbitrary where there is no air."""
    slow = legendre.legvander(np.linspace(-1, 1, image.shape[1]), 2)
    image = image - image @ np.linalg.pinv(slow).T @ slow.T
    return image - ndimage.gaussian_filter1d(image, _SLOW, axis=1)
