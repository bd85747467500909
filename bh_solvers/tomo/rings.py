"""Take the detector's stripes out of the sinograms of radiographs, and so the rings out of the slices."""

from importlib import import_module
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.parallel.slabs import swap
from bh_solvers.tomo.stacks import Stack
from bh_solvers.tomo.workspace import Workspace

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
    comm, own = space.comm, stack.own
    for slab in space.slabs([range(rows)], 16 * count * columns):
        slabs = {rank: slice(each.start, each.stop) for rank, each in enumerate(comm.gather(slab)) if each}
        images = {rank: [stack[view, part] for view in own] for rank, part in slabs.items() if len(own)}
        parts = swap(comm, {rank: np.stack(images.pop(rank), axis=1) for rank in list(images)})
        if slab:
            block = np.concatenate(list(parts.values()), axis=1)
            cleaned = space.map(
                lambda sinogram: remove(sinogram, size), block, _PIXEL_BYTES * count * columns
            )
            for sinogram, clean in zip(block, cleaned, strict=True):
                sinogram[...] = clean
            parts = {rank: block[:, stack.owners == rank] for rank in parts}
        parts = swap(comm, parts)
        for place, view in enumerate(own):
            image = stack[view]
            for rank, part in parts.items():
                image[slabs[rank]] = part[:, place]
            stack[view] = image
        space.report("rings", max(part.stop for part in slabs.values()), rows)
    return f"removed stripes up to {size // 2} columns wide with Algotom, and any true ring as narrow"
