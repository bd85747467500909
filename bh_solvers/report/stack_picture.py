"""A picture of a stack: a few of its images, the sample's spectrum, and its drift."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bh_solvers.analysis.phase import SIDE
from bh_solvers.io.outputs.stack_file import Stack, is_over_energies
from bh_solvers.report.drawing import BLUE, FAINT, ORANGE, picture, scale_bar, show, warn_below


def stack_figure(stack: Stack, title: str | None = None) -> Figure:
    by_energy = is_over_energies(stack.energies_kev) and np.isfinite(stack.energies_kev[stack.done]).all()
    places = stack.energies_kev if by_energy else np.arange(len(stack))
    order = sorted(stack.done, key=lambda index: places[index])
    # The first, the last, and between them the one that absorbs most.
    strongest = sorted(order[1:-1], key=lambda index: stack.mean_optical_density[index])[-1:]
    shown = list(dict.fromkeys([order[0], *strongest, order[-1]]))
    step = -(-max(stack.phase.shape[1:]) // SIDE)
    with picture(13, 10.5) as figure:
        name = (title or stack.path.name).encode(errors="replace").decode()
        figure.suptitle(f"{name}: {stack.description}", x=0.01, ha="left", size=13)
        grid = figure.add_gridspec(3, 3, height_ratios=[1, 1, 0.75])
        quantities = ("Optical density", stack.optical_density, ""), ("Phase", stack.phase, "rad")
        for column, index in enumerate(shown):
            where = f"at {places[index]:.6g} keV" if by_energy else f"of scan {index}"
            for row, (label, images, unit) in enumerate(quantities):
                axes = figure.add_subplot(grid[row, column])
                show(axes, images[index, ::step, ::step], f"{label} {where}", unit=unit)
                scale_bar(axes, stack.pixel_size_m, step)
                air = stack.air[index, ::step, ::step]
                if row == column == 0 and min(air.shape) > 1 and 0 < air.mean() < 1:
                    axes.contour(air, [0.5], colors=BLUE, linewidths=0.6)
                    axes.set_title(f"{label} {where}; air outlined")
        plots = [figure.add_subplot(grid[2, column]) for column in range(3)]
        _curve(
            plots[0], places[order], stack.mean_optical_density[order], "Mean optical density of the sample"
        )
        _curve(plots[1], places[order], stack.mean_phase[order], "Mean phase of the sample, rad")
        _curve(plots[2], places[order], stack.drift_pixels[order], "Drift that was taken out, pixels")
        plots[2].legend(["rows", "columns"])
        for axes in plots:
            axes.set_xlabel("keV" if by_energy else "scan")
            if not by_energy:
                axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
                for index in stack.failed:
                    axes.axvline(index, color=ORANGE, linewidth=0.8)
        warn_below(figure, stack.warnings)
    return figure


def _curve(axes: Axes, places: np.ndarray, values: np.ndarray, title: str) -> None:
    axes.plot(places, values, ".-")
    axes.axhline(0, color=FAINT, linewidth=0.8)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.set_title(title)
