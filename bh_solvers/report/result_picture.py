"""The picture of a result: the object large, and below it a panel for all else that was fitted."""

import math
import textwrap
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bh_solvers.acquisition.binning import binned
from bh_solvers.analysis.phase import SIDE, ObjectView, seen_part
from bh_solvers.fit.result import Result
from bh_solvers.fit.verdict import Verdict
from bh_solvers.model.effects import Panel as EffectPanel
from bh_solvers.model.effects import effects
from bh_solvers.report import drawing
from bh_solvers.report.summary import outcome

Panel = Callable[[Axes], object]

# In inches. A fixed layout draws in half the time of one that Matplotlib works out.
_WIDTH, _HEADER, _LARGE, _SMALL, _ROW = 13.2, 1.15, 5.45, 2.3, 3.15
_LINE = 0.17
_COLUMNS = 4
_MOST_MODES, _MOST_ARROWS = 6, 600
_LARGE_TITLES = "Phase, rad (ramp removed)", "Amplitude"
_TITLES_WITH_AIR = "Phase, rad (zero in the air)", "Amplitude (one in the air)"


def result_figure(result: Result, view: ObjectView, title: str) -> Figure:
    panels = _panels(result, view)
    doubts = drawing.warning_lines(result.warnings, 165)
    judged = textwrap.wrap(" ".join(result.verdict.summary), 150) if result.verdict else []
    below = 0.77 + 0.2 * len(judged)
    header = _HEADER + 0.2 * len(judged) + _LINE * len(doubts)
    large = _LARGE * min(max(view.lit.shape[0] / view.lit.shape[1], 0.4), 1)
    height = header + large + 0.15 + _ROW * math.ceil(len(panels) / _COLUMNS) + 0.25
    with drawing.picture(_WIDTH, height, layout="none") as figure:

        def place(left: float, top: float, width: float, tall: float) -> Axes:
            return figure.add_axes((left / _WIDTH, 1 - (top + tall) / height, width / _WIDTH, tall / height))

        title = title.encode(errors="replace").decode()
        figure.text(0.3 / _WIDTH, 1 - 0.4 / height, title, size=15, weight="bold")
        figure.text(0.3 / _WIDTH, 1 - 0.66 / height, outcome(result), size=10.5, color=drawing.FAINT)
        figure.text(
            0.3 / _WIDTH, 1 - 0.74 / height, "\n".join(judged), size=10.5, va="top", color=drawing.FAINT
        )
        figure.text(
            0.3 / _WIDTH, 1 - below / height, "\n".join(doubts), size=10, color=drawing.ORANGE, va="top"
        )
        names = _LARGE_TITLES if result.air is None else _TITLES_WITH_AIR
        images = zip((view.phase, view.amplitude), names, strict=True)
        for column, (image, name) in enumerate(images):
            axes = place(0.3 + 6.45 * column, header, _LARGE, large)
            drawing.show(axes, np.where(view.lit, image, np.nan), name)
            drawing.scale_bar(axes, result.pixel_size_m, view.binning)
        for index, (panel, is_plot) in enumerate(panels):
            row, column = divmod(index, _COLUMNS)
            left = 0.3 + 3.225 * column + 0.6 * is_plot  # a plot's labels are on the left, a colour bar's not
            panel(place(left, header + large + 0.6 + _ROW * row, _SMALL, _SMALL))
    return figure


def _panels(result: Result, view: ObjectView) -> list[tuple[Panel, bool]]:
    """Each panel, and whether it is a plot rather than an image."""
    modes = seen_part(result, result.probe)
    powers = np.array([np.linalg.norm(mode) ** 2 for mode in result.probe], float)
    shares = powers / (powers.sum() or 1)
    names = [f"Probe mode {n + 1}, {share:.1%} of the power" for n, share in enumerate(shares)]
    first = names[0] if len(modes) > 1 else "Probe amplitude"
    panels: list[tuple[Panel, bool]] = [
        (partial(_amplitude, result, modes[0], first), False),
        (partial(_phase, modes[0], "Phase of mode 1" if len(modes) > 1 else "Probe phase"), False),
        (partial(_corrections, result), True),
        (partial(_convergence, result), True),
    ]
    if result.verdict and result.verdict.doubtful:
        panels += [(partial(panel, result.verdict), True) for panel in (_by_frame, _by_frequency)]
    if result.uncertainty is not None:
        panels.append((partial(_uncertainty, result.uncertainty, view), False))
    for mode, name in zip(modes[1:_MOST_MODES], names[1:], strict=False):
        panels.append((partial(_amplitude, result, mode, name), False))
    if len(modes) > _MOST_MODES:
        panels.append((partial(_curves, 100 * shares, "Power of the modes", "mode", "%", first=1), True))
    datasets = result.datasets()
    more = [panel for effect in effects().values() for panel in effect.panels(datasets)]
    return panels + [(partial(_of_effect, result, panel), panel.over == "frame") for panel in more]


def _uncertainty(image: np.ndarray, view: ObjectView, axes: Axes) -> None:
    shown = np.where(view.lit, binned(image[view.window], view.binning), np.nan)
    drawing.show(axes, shown, "Phase error, rad", cmap="magma")


def _of_effect(result: Result, panel: EffectPanel, axes: Axes) -> None:
    if panel.over == "frame":
        _curves(panel.values, panel.title, "frame", panel.unit, axes)
    elif panel.over == "probe":
        _amplitude(result, seen_part(result, panel.values[None])[0], panel.title, axes)
    else:
        drawing.show(axes, binned(panel.values, _binning(panel.values)), panel.title, cmap="magma")


def _binning(image: np.ndarray) -> int:
    return min(math.ceil(max(image.shape) / (SIDE // 2)), *image.shape)


def _amplitude(result: Result, probe: np.ndarray, title: str, axes: Axes) -> None:
    binning = _binning(probe)
    drawing.show(axes, binned(np.abs(probe), binning), title, cmap="magma")
    drawing.scale_bar(axes, result.pixel_size_m, binning)


def _phase(probe: np.ndarray, title: str, axes: Axes) -> None:
    """Level like the object's. A curved wavefront stays wrapped, in a cyclic colour map."""
    step = _binning(probe)
    down, right = np.angle([np.vdot(probe[:-1], probe[1:]), np.vdot(probe[:, :-1], probe[:, 1:])])
    y, x = np.ogrid[: probe.shape[0] : step, : probe.shape[1] : step]
    level = probe[::step, ::step] * np.exp(-1j * (down * y + right * x))
    phase = np.angle(level * level.sum().conj())
    bright = np.abs(level) >= 0.05 * np.percentile(np.abs(level), 99.7)
    reach = max(float(np.percentile(np.abs(phase[bright]), 99.5)), 0.1)
    cmap, reach = ("twilight_shifted", np.pi) if reach > 2.5 else ("RdBu_r", reach)
    drawing.show(axes, np.where(bright, phase, np.nan), f"{title}, rad", cmap=cmap, limits=(-reach, reach))


def _corrections(result: Result, axes: Axes) -> None:
    """Arrows from the scan's own positions, lengthened where they would be too short to see."""
    places = result.nominal_positions - result.nominal_positions.mean(0)
    moves = result.positions - result.nominal_positions
    moves -= moves.mean(0)
    rms, step = float(np.sqrt(np.mean(moves**2))), math.ceil(len(places) / _MOST_ARROWS)
    places, moves = places[::step], moves[::step]
    span = max(float(np.ptp(places, axis=0).max()), 1.0)
    title, label = "Positions, as given", "column, px"
    axes.plot(places[:, 1], places[:, 0], ".", markersize=5 if len(places) < 100 else 2.5)
    if rms > 1e-6:
        factor = max(drawing.round_below(0.6 * span / math.sqrt(len(places)) / rms), 1)
        moves = moves * factor
        axes.quiver(
            *places.T[::-1], *moves.T[::-1], angles="xy", scale_units="xy", scale=1, color=drawing.ORANGE
        )
        title, label = f"Position corrections, {rms:.2g} px rms", f"{label} (arrows × {factor:g})"
    ends = np.concatenate([places, places + moves])
    (row, column), reach = (ends.min(0) + ends.max(0)) / 2, 0.55 * max(np.ptp(ends, axis=0).max(), span)
    axes.set(xlim=(column - reach, column + reach), ylim=(row + reach, row - reach))
    axes.set(title=title, xlabel=label, ylabel="row, px")


def _convergence(result: Result, axes: Axes) -> None:
    _curves(result.misfit, "Convergence", "iteration", "misfit", axes)
    if result.misfit.min() > 0:
        drawing.plain_log_axis(axes)


def _by_frame(verdict: Verdict, axes: Axes) -> None:
    excess = np.array(verdict.frame_excess)
    _curves(np.where(excess > 0, excess, np.nan), "Residual by frame", "frame", "times the noise", axes)
    axes.set_ylim(0, 1.1 * max(excess.max(), 1))


def _by_frequency(verdict: Verdict, axes: Axes) -> None:
    rings = len(verdict.frequency_excess)
    axes.plot((np.arange(rings) + 0.5) / (2 * rings), verdict.frequency_excess, ".-", linewidth=1.3)
    axes.axhline(1, color=drawing.FAINT, linewidth=0.8)
    axes.set(
        title="Residual by frequency", xlabel="cycles per pixel", ylabel="times the noise", xlim=(0, 0.5)
    )
    drawing.plain_log_axis(axes)
    axes.grid()


def _curves(values: np.ndarray, title: str, across: str, up: str, axes: Axes, first: int = 0) -> None:
    axes.plot(first + np.arange(len(values)), values, ".-" if len(values) < 40 else "-", linewidth=1.3)
    axes.set(title=title, xlabel=across, ylabel=up)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.ticklabel_format(useOffset=False)
    axes.grid()
