"""The picture of a ring correlation."""

import numpy as np
from matplotlib.figure import Figure

from bh_solvers.acquisition.binning import binned
from bh_solvers.analysis.resolution import RingCorrelation
from bh_solvers.report import drawing
from bh_solvers.report.summary import resolution_line


def resolution_figure(found: RingCorrelation, name: str) -> Figure:
    """The phase of both images where they are compared, on one grey scale, and the curve."""
    assert found.view
    view, pixel_size_m, (first, second) = found.view, found.pixel_size_m, found.images
    phase, lit = view.phase, view.lit & (binned(found.window, view.binning) > 0)
    low, high = np.percentile(phase[lit], [0.5, 99.5])
    with drawing.picture(width=14, height=4.7) as figure:
        figure.suptitle(f"{name}    {resolution_line(found)}", x=0.005, ha="left", size=12)
        *panels, curve = figure.subplots(1, 3, width_ratios=(1, 1, 1.25))
        phases = {"first": phase, "second": phase + np.angle(binned(second * first.conj(), view.binning))}
        for axes, (which, image) in zip(panels, phases.items(), strict=True):
            title = f"Phase of the {which} {'repeat' if found.of_repeats else 'half'}"
            drawing.show(axes, np.where(lit, image, np.nan), title, unit="rad", limits=(low, high))
            drawing.scale_bar(axes, pixel_size_m, view.binning)

        per_unit, unit = (1.0, "pixel") if pixel_size_m is None else (1e-6 / pixel_size_m, "µm")
        curve.plot(found.frequencies * per_unit, found.correlation, label="correlation")
        curve.plot(found.frequencies * per_unit, found.threshold, "--", label="half-bit threshold")
        if found.cutoff and found.cutoff < 0.5:
            curve.axvline(found.cutoff * per_unit, color=drawing.FAINT, linewidth=0.8)
        curve.set(title="Fourier ring correlation", xlabel=f"cycles per {unit}", xlim=(0, 0.5 * per_unit))
        curve.set_ylim(min(found.correlation.min(), 0) - 0.02, 1.02)
        curve.grid()
        curve.legend()
        drawing.warn_below(figure, found.warnings)
    return figure
