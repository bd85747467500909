"""Vortices in the object's phase. A sample has none, but a steep edge can trap a pair in the fit."""

import numpy as np

from bh_solvers.acquisition.illumination import illumination
from bh_solvers.fit.setup import Setup
from bh_solvers.model.blocks import Blocks

DUE = (25, 50)
"""The iterations at which to look. Most pairs have closed by themselves before the first."""
_LIT = 0.25  # of the most frames that see a pixel; the rim beyond is full of vortices
_MOST = 12  # More are noise, or an opaque part of the sample.


def unwound(setup: Setup, point: Blocks) -> Blocks | None:
    """The model's point without the vortices in the object's lit part, or None if there is nothing to try.

    Every rank must call it.
    """
    kernels, detector = setup.algebra.kernels, setup.experiment.detector
    obj = kernels.to_host(point["object"])
    corners = setup.gathered({"positions": point["positions"]})["positions"][setup.store.counts > 0]
    corners += np.subtract(point["probe"].shape[1:], detector) / 2
    seen = illumination(np.ones(detector, np.float32), corners, obj.shape)[1:, 1:]
    charges = winding_numbers(obj) * (seen >= _LIT * seen.max())
    places = np.argwhere(charges)[: _MOST + 1].tolist()
    found = setup.comm.gather([(y, x, charges[y, x]) for y, x in places])[0]
    if not 0 < len(found) <= _MOST:
        return None
    rows, columns = np.ogrid[: obj.shape[0], : obj.shape[1]]
    angle = np.zeros(obj.shape, np.float32)
    for y, x, charge in found:
        angle += charge * np.arctan2(rows - y - 0.5, columns - x - 0.5, dtype=np.float32)
    return point | {"object": kernels.xp.asarray(obj * np.exp(-1j * angle))}


def winding_numbers(image: np.ndarray) -> np.ndarray:
    """The whole turns of the phase around each square of four pixels, from columns towards rows."""
    down, across = np.angle(image[1:] * image[:-1].conj()), np.angle(image[:, 1:] * image[:, :-1].conj())
    return np.rint((np.diff(down, axis=1) - np.diff(across, axis=0)) / (2 * np.pi)).astype(np.int8)
