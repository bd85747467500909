"""A picture of a series: a few projections, the shared probe, and how well each angle fits."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from bh_solvers.analysis.phase import view_of
from bh_solvers.ptycho.result import Result
from bh_solvers.report.drawing import ORANGE, picture, scale_bar, show
from bh_solvers.series.angle import Fit

_SHOWN = 3


def draw_series(
    degrees: np.ndarray,
    done: Mapping[int, Fit],
    failed: Sequence[int],
    result_of: Callable[[int], Result],
    path: Path,
) -> None:
    order = sorted(done, key=lambda index: degrees[index])
    with picture(path, 13, 7.4) as figure:
        grid = figure.add_gridspec(2, _SHOWN)
        for column, index in enumerate(dict.fromkeys(order[len(order) * k // _SHOWN] for k in range(_SHOWN))):
            result, axes = result_of(index), figure.add_subplot(grid[0, column])
            view = view_of(result)
            show(axes, np.where(view.lit, view.phase, np.nan), f"Phase at {degrees[index]:g}°", unit="rad")
            scale_bar(axes, result.pixel_size_m, view.binning)
        step = -(-max(result.probe.shape[1:]) // 1024)
        show(
            figure.add_subplot(grid[1, 0]),
            abs(result.probe[0, ::step, ::step]),
            "Probe amplitude",
            unit="√counts",
        )
        axes = figure.add_subplot(grid[1, 1:])
        axes.plot(degrees[order], [done[index].misfit for index in order], ".")
        for number, index in enumerate(failed):
            axes.axvline(degrees[index], color=ORANGE, label=None if number else "failed")
        if failed:
            axes.legend()
        axes.set(title="Misfit of each angle", xlabel="degrees", ylim=(0, 1.2 * axes.get_ylim()[1]))
        axes.yaxis.set_major_formatter("{x:.3g}")  # a common factor would be drawn over the title
