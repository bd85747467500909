"""A picture of a series: a few projections, the shared probe, and how well each angle fits."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bh_solvers.analysis.phase import view_of
from bh_solvers.fit.verdict import Verdict
from bh_solvers.io.outputs.series_file import Series
from bh_solvers.report.drawing import FAINT, ORANGE, picture, scale_bar, show, warn_below

_SHOWN = 3


def series_figure(series: Series, title: str | None = None) -> Figure:
    degrees, failed = series.angles_deg, series.failed
    order = sorted(series.done, key=lambda index: degrees[index])
    with picture(13, 7.4) as figure:
        name = (title or series.path.name).encode(errors="replace").decode()
        figure.suptitle(f"{name}: {len(order)} of {len(series)} angles", x=0.01, ha="left", size=13)
        grid = figure.add_gridspec(2, _SHOWN)
        for column, index in enumerate(dict.fromkeys(order[len(order) * k // _SHOWN] for k in range(_SHOWN))):
            result, axes = series.result(index), figure.add_subplot(grid[0, column])
            view = view_of(result)
            show(axes, np.where(view.lit, view.phase, np.nan), f"Phase at {degrees[index]:g}°", unit="rad")
            scale_bar(axes, result.pixel_size_m, view.binning)
        step = -(-max(series.probe.shape[1:]) // 1024)
        show(
            figure.add_subplot(grid[1, 0]),
            abs(series.probe[0, ::step, ::step]),
            "Probe amplitude",
            unit="√counts",
        )
        verdicts = {index: verdict for index in order if (verdict := series.verdict(index))}
        if verdicts:
            _excess(verdicts, degrees, figure.add_subplot(grid[1, 2]))
        axes = figure.add_subplot(grid[1, 1] if verdicts else grid[1, 1:])
        axes.plot(degrees[order], [series.misfit(index)[-1] for index in order], ".")
        for number, index in enumerate(failed):
            axes.axvline(degrees[index], color=ORANGE, label=None if number else "failed")
        if failed:
            axes.legend()
        axes.set(title="Misfit of each angle", xlabel="degrees", ylim=(0, 1.2 * axes.get_ylim()[1]))
        axes.yaxis.set_major_formatter("{x:.3g}")  # a common factor would be drawn over the title
        warn_below(figure, series.warnings)
    return figure


def _excess(verdicts: dict[int, Verdict], degrees: np.ndarray, axes: Axes) -> None:
    excess, angles = np.array([each.excess for each in verdicts.values()]), degrees[list(verdicts)]
    doubtful = np.array([bool(each.warnings) for each in verdicts.values()])
    axes.plot(angles[~doubtful], excess[~doubtful], ".")
    axes.axhline(1, color=FAINT, linewidth=0.8)
    if doubtful.any():
        axes.plot(angles[doubtful], excess[doubtful], ".", color=ORANGE, label="doubtful")
        axes.legend()
    axes.set(title="Residual, times the noise", xlabel="degrees", ylim=(0, 1.2 * max(excess.max(), 1)))
