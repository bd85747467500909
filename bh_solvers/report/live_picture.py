"""The picture of a series or a joint fit that is still running: its latest image, and its misfits."""

import numpy as np
from matplotlib.figure import Figure

from bh_solvers.report import drawing


def live_figure(
    title: str, image: np.ndarray, image_title: str, pixel_size_m: float | None,
    misfits: tuple[np.ndarray, np.ndarray], across: str,
) -> Figure:  # fmt: skip
    """misfits: where, in the unit `across`, and how large."""
    with drawing.picture(12, 5.6) as figure:
        figure.suptitle(title.encode(errors="replace").decode(), x=0.01, ha="left", size=13)
        left, right = figure.subplots(1, 2)
        drawing.show(left, image, image_title)
        drawing.scale_bar(left, pixel_size_m)
        right.plot(*misfits, ".")
        right.set(title="Misfit", xlabel=across)
        right.grid()
        if np.min(misfits[1]) > 0:
            drawing.plain_log_axis(right)
    return figure
