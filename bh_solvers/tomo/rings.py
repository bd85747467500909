"""Take the detector's stripes out of the sinograms of radiographs, and so the rings out of the slices."""

from importlib import import_module
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.tomo.workspace import Stack, Workspace

_PIXEL_BYTES = 120  # of a sinogram, at the peak of its sorting
_WIDEST = 21  # columns of the median: Algotom's default, which is meant for frames of 2000 or so


def stripe_removal() -> Any:
    try:
        return import_module("algotom.prep.removal")
    except ImportError as error:
        raise InputError(
            f"--remove-rings needs Algotom ({error}): pip install 'bh-solvers[rings]'"
        ) from error


def without_stripes(stack: Stack, space: Workspace) -> str:
    """Change the line integrals in place, by Algotom's sorting method. Returns a note.

    Each column's values are sorted over the views, and the sorted columns are evened out by a median.
    """
    (count, rows, columns), remove = stack.shape, stripe_removal().remove_stripe_based_sorting
    size = min(max(5, columns // 100) | 1, _WIDEST)
    for slab in space.slabs(range(rows), 8 * count * columns):
        block = np.stack([stack[index, slab.start : slab.stop] for index in range(count)], axis=1)
        cleaned = space.map(lambda sinogram: remove(sinogram, size), block, _PIXEL_BYTES * count * columns)
        for sinogram, clean in zip(block, cleaned, strict=True):
            sinogram[...] = clean
        for index in range(count):
            image = stack[index]
            image[slab.start : slab.stop] = block[:, index]
            stack[index] = image
        space.report("rings", slab.stop, rows)
    return f"removed stripes up to {size // 2} columns wide with Algotom, and any true ring as narrow"
