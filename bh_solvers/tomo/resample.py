"""Cut shifted slabs out of a stack of projections, and bin it."""

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage

from bh_solvers.scan import binning
from bh_solvers.tomo.workspace import Stack, Workspace

_LOBES = 4  # of the Lanczos kernel
_SLOW = 8  # pixels


def shifted(stack: Stack, index: int, first: np.ndarray, shape: tuple[int, int], fade: float) -> np.ndarray:
    """Image `index` from the fractional pixel `first` on, in `shape`.

    Beyond the image the outer rows repeat, and the outer columns fall to zero over `fade` pixels.
    """
    _, height, width = stack.shape
    whole = np.floor(first).astype(int)
    rows, columns = (start + np.arange(1 - _LOBES, n + _LOBES) for start, n in zip(whole, shape, strict=True))
    rows = rows.clip(0, height - 1)
    image = stack[index, rows[0] : rows[-1] + 1][rows - rows[0]].take(columns, axis=1, mode="clip")
    beyond = np.maximum(-columns, columns - (width - 1)) / fade
    image *= np.cos(np.pi / 2 * beyond.clip(0, 1)) ** 2
    for axis, fraction in enumerate(first - whole):
        distance = np.arange(1 - _LOBES, _LOBES + 1) - fraction
        taps = np.sinc(distance) * np.sinc(distance / _LOBES)
        image = ndimage.correlate1d(image, taps / taps.sum(), axis)
        image = image[_LOBES : _LOBES + shape[0]] if axis == 0 else image[:, _LOBES : _LOBES + shape[1]]
    return image


def sinograms(stack: Stack, centres: np.ndarray, heights: np.ndarray, width: int, fade: float) -> np.ndarray:
    """(angles, width, rows) with the axis in the middle column, in the projector's layout.

    centres: (angles, 2), where the volume's centre lies in each image.
    heights: consecutive rows, measured from that centre.
    """
    out = np.empty((len(centres), width, len(heights)), np.float32)
    for index, first in enumerate(centres + [heights[0], -(width - 1) / 2]):
        out[index] = shifted(stack, index, first, (len(heights), width), fade).T
    return out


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
    slow = legendre.legvander(np.linspace(-1, 1, stack.shape[2]), 2)
    fit = np.linalg.pinv(slow)
    for index in range(stack.shape[0]):
        image = stack[index] - stack[index] @ fit.T @ slow.T
        out[index] = image - ndimage.gaussian_filter1d(image, _SLOW, axis=1)
    return out
