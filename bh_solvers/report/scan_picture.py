"""The picture of `inspect`: a frame, the positions, and the sample's motion against the positions' steps."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bh_solvers.acquisition.binning import binned
from bh_solvers.acquisition.geometry_check import GeometryCheck
from bh_solvers.acquisition.scan import Scan, counts_of
from bh_solvers.analysis.phase import SIDE
from bh_solvers.report import drawing, summary


def scan_figure(scan: Scan, check: GeometryCheck | None, title: str) -> Figure:
    registered = check is not None and len(check.measured) > 0
    with drawing.picture(10.4, 9.4 if registered else 4.9) as figure:
        title = title.encode(errors="replace").decode()
        figure.suptitle(f"{title}: {summary.scan_line(scan)}", x=0.01, ha="left", size=13, weight="bold")
        axes = figure.subplots(1 + registered, 2, squeeze=False)
        _frame(axes[0, 0], scan)
        _positions(axes[0, 1], scan.positions)
        if check is not None and registered:
            for axis in (0, 1):
                _motion(axes[1, axis], check, axis)
    return figure


def _frame(axes: Axes, scan: Scan) -> None:
    """The one nearest the middle of the scan."""
    index = int(np.abs(scan.positions - np.median(scan.positions, axis=0)).sum(1).argmin())
    frame = counts_of(scan.frames[index : index + 1])[0]
    if scan.mask is not None:
        frame = np.where(scan.mask, frame, np.nan)
    binning = min(math.ceil(max(frame.shape) / SIDE), *frame.shape)
    frame = binned(frame, binning)
    if scan.far_field:
        image = np.log10(1 + np.maximum(frame, 0))
        limits = 0, float(np.nan_to_num(image).max())
        drawing.show(axes, image, f"Frame {index}", unit="log10 (1 + counts)", cmap="magma", limits=limits)
    else:
        drawing.show(axes, frame, f"Frame {index}", unit="counts")
        drawing.scale_bar(axes, scan.pixel_size_m, binning)


def _positions(axes: Axes, positions: np.ndarray) -> None:
    rows, columns = (positions - positions.mean(0)).T
    axes.plot(columns, rows, color=drawing.UNLIT, linewidth=1, zorder=1)
    axes.plot(columns, rows, ".", markersize=6 if len(rows) < 500 else 2)
    axes.plot(columns[0], rows[0], "o", color=drawing.ORANGE)
    axes.set(title="Positions, the first in orange", xlabel="column, px", ylabel="row, px")
    axes.set_aspect("equal", "datalim")
    axes.invert_yaxis()


def _motion(axes: Axes, check: GeometryCheck, axis: int) -> None:
    """Where the geometry is right, the points lie on the diagonal."""
    axes.axline((0, 0), slope=1, color=drawing.FAINT, linewidth=0.8, label="agreement")
    colour = drawing.ORANGE if check.disagrees else drawing.BLUE
    axes.plot(check.expected[:, axis], check.measured[:, axis], ".", color=colour, label="as loaded")
    if check.disagrees:
        axes.plot(
            check.corrected[:, axis], check.measured[:, axis], ".", color=drawing.BLUE, label="corrected"
        )
    axes.set(title=f"Steps between frames, in {('rows', 'columns')[axis]}")
    axes.set(xlabel="by the positions, px", ylabel="by registering the frames, px")
    axes.legend(loc="upper left")
    axes.grid()
