"""Symmetric filters along one axis of real images. With either kind of edge, each is its own adjoint."""

from importlib import import_module
from typing import Any

import numpy as np

from bh_solvers.kernels.compiling import compiler
from bh_solvers.kernels.device import is_on_gpu, namespace

_compiled = compiler(fastmath=True)


def filtered(images: Any, taps: np.ndarray, axis: int, *, wrap: bool) -> Any:
    """axis: 0 down the columns, 1 along the rows. Beyond its edge an image is mirrored, or wraps round."""
    if is_on_gpu(images) or images.dtype != np.float32:
        return plainly_filtered(images, taps, axis, wrap=wrap)
    size, reach = images.shape[axis - 2], len(taps) // 2
    places = np.arange(-reach, size + reach) % (size if wrap else 2 * size)
    places = np.minimum(places, 2 * size - 1 - places).astype(np.uint32)
    stack, out = (
        np.ascontiguousarray(images).reshape(-1, *images.shape[-2:]),
        np.empty(images.shape, np.float32),
    )
    (_across if axis else _down)(stack, taps[reach:].astype(np.float32), places, out.reshape(stack.shape))
    return out


def plainly_filtered(images: Any, taps: np.ndarray, axis: int, *, wrap: bool) -> Any:
    ndimage = import_module("cupyx.scipy.ndimage" if is_on_gpu(images) else "scipy.ndimage")
    return ndimage.correlate1d(
        images, namespace(images).asarray(taps), axis - 2, mode="wrap" if wrap else "reflect"
    )


@_compiled
def _down(images: np.ndarray, half: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    reach = len(half) - 1
    for k in range(len(images)):
        for y in range(images.shape[1]):
            row, own = out[k, y], images[k, y]
            for x in range(len(row)):
                row[x] = half[0] * own[x]
            for t in range(1, reach + 1):
                above, below, tap = (
                    images[k, places[y + reach - t]],
                    images[k, places[y + reach + t]],
                    half[t],
                )
                for x in range(len(row)):
                    row[x] += tap * (above[x] + below[x])


@_compiled
def _across(images: np.ndarray, half: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    reach, width = len(half) - 1, images.shape[2]
    padded = np.empty(len(places), np.float32)
    for k in range(len(images)):
        for y in range(images.shape[1]):
            row, own, middle = out[k, y], images[k, y], padded[reach:]
            for x in range(width):
                middle[x], row[x] = own[x], half[0] * own[x]
            for t in range(reach):
                padded[t], middle[width + t] = own[places[t]], own[places[reach + width + t]]
            for t in range(1, reach + 1):
                left, right, tap = padded[reach - t :], padded[reach + t :], half[t]
                for x in range(width):
                    row[x] += tap * (left[x] + right[x])
