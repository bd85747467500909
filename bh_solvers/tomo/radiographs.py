"""From radiographs to line integrals that are zero in air."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from bh_solvers.errors import InputError
from bh_solvers.tomo.air import Air, find_air
from bh_solvers.tomo.angles import check_angles
from bh_solvers.tomo.projections import Projections, checked_shape, prepare_each
from bh_solvers.tomo.workspace import Workspace

_DARKEST = 1e-6  # transmission, where a logarithm needs a floor


def from_radiographs(
    read: Callable[[int], np.ndarray], angles_deg: np.ndarray, space: Workspace, *, kind: str
) -> Projections:
    """read(index) is an image of this `kind`: "transmission" (1 in air), "intensity" or "line integral"."""
    check_angles(angles_deg)
    rows, columns = read(0).shape
    shape = checked_shape((len(angles_deg), rows, columns), space)
    stack = space.stack(shape)

    def prepare(index: int) -> tuple[np.ndarray, Air]:
        image = np.asarray(read(index), np.float32)
        bad = ~np.isfinite(image)
        if bad.all():
            raise InputError(f"the projection at {angles_deg[index]:g}° has no usable pixel")
        if bad.any():
            image = image[tuple(ndimage.distance_transform_edt(bad, return_indices=True)[1])]
        if kind != "line integral":
            image = -np.log(np.maximum(image, max(_DARKEST * image.max(), np.finfo(np.float32).tiny)))
        air = find_air(image, np.ones_like(image))
        stack[index] = image - air.background(image) if kind == "intensity" else image
        return np.zeros(2), air

    origins, extents, bend = prepare_each(prepare, shape, space)
    middle = (np.array([rows, columns]) - 1) / 2
    return Projections(
        (stack,), angles_deg, np.arange(shape[0]), origins, middle, extents, bend, (rows, columns)
    )
