"""The picture of `inspect` for a holotomography: each plane's frame at one angle, and its flat."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from bh_solvers.acquisition.binning import binned
from bh_solvers.analysis.phase import SIDE
from bh_solvers.report import drawing


def planes_figure(
    contrasts: np.ndarray, flats: np.ndarray, pixels_m: Sequence[float], names: Sequence[str]
) -> Figure:
    binning = min(math.ceil(max(flats.shape[1:]) / SIDE), *flats.shape[1:])
    with drawing.picture(4.2 * len(names), 7.4) as figure:
        columns = figure.subplots(2, len(names), squeeze=False).T
        for (above, below), contrast, flat, pixel, name in zip(
            columns, contrasts, flats, pixels_m, names, strict=True
        ):
            name = name.encode(errors="replace").decode()
            drawing.show(above, binned(contrast, binning) / binning**2, name, unit="frame / flat")
            drawing.scale_bar(above, pixel, binning)
            drawing.show(below, binned(flat, binning), "Its flat", unit="counts")
    return figure
