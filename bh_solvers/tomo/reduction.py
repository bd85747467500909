"""The projections of a series, cropped and binned."""

from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.binning import binned
from bh_solvers.tomo.projections import Projections, checked_shape
from bh_solvers.tomo.workspace import Workspace


def reduced(projections: Projections, rows: slice, columns: slice, bin: int, space: Workspace) -> Projections:
    """The scan's own frame is then counted in bins. rows, columns: of the images, in whole bins."""
    count, *whole = projections.channels[0].shape
    first, size = np.transpose([(part.start, part.stop - part.start) for part in (rows, columns)])
    if bin == 1 and size.tolist() == whole:
        return projections
    shape = checked_shape((count, int(size[0]) // bin, int(size[1]) // bin), space)
    channels = tuple(
        source.mapped(lambda image: binned(image[rows, columns], bin), shape[1:])
        for source in projections.channels
    )

    def in_bins(pixels: np.ndarray | float) -> np.ndarray:
        return (np.asarray(pixels) + 0.5) / bin - 0.5

    extents = projections.extents - first[1]
    if projections.edge_axis is None:  # A crop may cut into the sample.
        extents[(extents[:, 0] < 0) | (extents[:, 1] >= size[1])] = np.nan
    seen = np.minimum(projections.detector_shape, size) // bin
    return replace(
        projections,
        channels=channels,
        origins=(projections.origins + first) / bin,
        middle=in_bins(projections.middle + first + (size - whole) / 2),
        extents=in_bins(extents),
        detector_shape=(int(seen[0]), int(seen[1])),
        edge_axis=projections.edge_axis and float(in_bins(projections.edge_axis)),
        detector_left=projections.detector_left / bin,
    )
