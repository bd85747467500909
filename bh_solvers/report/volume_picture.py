"""The picture of a volume: slices of each quantity, a sinogram, the shifts and a histogram."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bh_solvers.analysis.materials import electrons_per_delta, histogram
from bh_solvers.errors import InputError
from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.report.deformation_picture import draw_deformation, has_deformation
from bh_solvers.report.drawing import picture, scale_bar, show, warn_below

_SYMBOLS = {"delta": "δ", "beta": "β", "attenuation": "µ"}
_MOST_PIXELS = 1024  # along a slice's side; more would not show
_COUNTED = 128  # voxels along a side, for the histogram
_ACROSS, _MOST_SLICES = 4, 24  # in a row of the picture, and in all

Cut = tuple[str, int]
"""A slice's axis and its index."""


def volume_figure(volume: Volume, title: str | None = None) -> Figure:
    found, count = volume.alignment, len(volume.quantities) + has_deformation(volume)
    step = -(-max(volume.shape) // _MOST_PIXELS)
    order = np.flatnonzero(found["trusted"])
    order = order[np.argsort(found["angles_deg"][order], kind="stable")]
    with picture(width=14, height=4 + 4.2 * count) as figure:
        _heading(figure, volume, title, volume.error.sentence if volume.error else "")
        *tops, bottom = np.ravel(
            figure.subfigures(count + 1, height_ratios=[1.15] * count + [1], squeeze=False)
        )
        if has_deformation(volume):
            draw_deformation(tops.pop().subplots(1, 3), volume)
        for top, name in zip(tops, volume.quantities, strict=True):
            middle = [(axis, side // 2) for axis, side in zip("zyx", volume.shape, strict=True)]
            _slices(top.subplots(1, 3), volume, name, middle)
        more = [_shells] * ("fsc" in volume.file) + [_histogram] * (volume.beta is not None)
        left, right, *others = bottom.subplots(1, 2 + len(more), width_ratios=[1, 1.4] + [1] * len(more))
        for draw, axes in zip(more, others, strict=True):
            draw(axes, volume)
        if (sinogram := volume.file.get("sinogram")) is None:
            left.set_visible(False)
        else:
            _sinogram(
                left, sinogram[:, ::step][order], found["angles_deg"][order], sinogram.attrs["description"]
            )
        _shifts(right, found["shifts"][order], found["angles_deg"][order], _axis(found))
        warn_below(figure, volume.warnings)
    return figure


def slices_figure(volume: Volume, chosen: Mapping[str, Any], title: str | None = None) -> Figure:
    """chosen: for some of "z", "y" and "x", an index or several."""
    cuts = [*dict.fromkeys(cut for axis, given in chosen.items() for cut in _cuts(volume, axis, given))]
    if not 0 < len(cuts) <= _MOST_SLICES:
        raise InputError(f"a picture shows from 1 to {_MOST_SLICES} slices, not {len(cuts)}")
    across, down, count = min(len(cuts), _ACROSS), -(-len(cuts) // _ACROSS), len(volume.quantities)
    with picture(width=max(4.7 * across, 6), height=0.5 + 4.2 * down * count) as figure:
        _heading(figure, volume, title, "")
        grids = figure.subplots(down * count, across, squeeze=False).reshape(count, -1)
        for panels, name in zip(grids, volume.quantities, strict=True):
            _slices(list(panels[: len(cuts)]), volume, name, cuts)
            for axes in panels[len(cuts) :]:
                axes.remove()
        warn_below(figure, volume.warnings)
    return figure


def _cuts(volume: Volume, axis: str, given: Any) -> list[Cut]:
    side = volume.shape["zyx".index(axis)]
    indices = np.ravel(np.array(given, object)).tolist()
    with suppress(TypeError, ValueError):
        indices = range(side)[given] if isinstance(given, slice) else indices
    if not all(
        isinstance(i, Integral) and not isinstance(i, bool) and -side <= int(i) < side for i in indices
    ):
        raise InputError(f"{axis} must be an index from 0 to {side - 1}, or several, not {given!r:.60}")
    return [(axis, int(index) % side) for index in indices]


def _heading(figure: Figure, volume: Volume, title: str | None, more: str) -> None:
    name = (title or volume.path.name).encode(errors="replace").decode()
    figure.suptitle(
        "{}: {} × {} × {} voxels. {}".format(name, *volume.shape, more), x=0.01, ha="left", size=13
    )


def _slices(panels: Sequence[Axes], volume: Volume, name: str, cuts: Sequence[Cut]) -> None:
    """On one grey scale."""
    values, symbol, step = getattr(volume, name), _SYMBOLS[name], -(-max(volume.shape) // _MOST_PIXELS)
    slices = {
        f"Slice {axis} = {index} of {symbol}": values[
            tuple(index if each == axis else slice(None, None, step) for each in "zyx")
        ]
        for axis, index in cuts
    }
    low, high = np.percentile(np.concatenate([image.ravel() for image in slices.values()]), [0.3, 99.9])
    power, unit = _power_of_ten(low, high), values.attrs["units"]
    label = symbol + (f" / 1e{power}" if power else "") + ("" if unit == "1" else f" ({unit})")
    for axes, (title, image) in zip(panels, slices.items(), strict=True):
        show(axes, image / 10.0**power, title, unit=label, limits=(low / 10.0**power, high / 10.0**power))
        if len(image) < image.shape[1] / 8:
            axes.set(aspect="auto", box_aspect=0.25, title=f"{title} (z stretched)")
        elif len(image) >= image.shape[1] / 2 or len(cuts) == 1:  # It would hide much of a thin slice.
            scale_bar(axes, volume.pixel_size_m, step)


def _power_of_ten(*values: float) -> int:
    return int(np.floor(np.log10(max(map(abs, values)) or 1)))


def _histogram(axes: Axes, volume: Volume) -> None:
    counts, *edges = histogram(volume.delta, volume.beta, 96, step=-(-max(volume.shape) // _COUNTED))
    across, up = (_power_of_ten(*each[[0, -1]]) for each in edges)
    logarithms = np.log10(np.where(counts > 0, counts, np.nan)).T
    drawn = axes.pcolormesh(edges[0] / 10.0**across, edges[1] / 10.0**up, logarithms, cmap="viridis")
    axes.figure.colorbar(drawn, cax=axes.inset_axes((1.02, 0, 0.03, 1)), label="log₁₀ of the voxels counted")
    axes.set(xlabel=f"δ / 1e{across}", ylabel=f"β / 1e{up}")
    axes.set_title("Histogram of δ and β", y=1.16 if volume.wavelength_m else 1)
    if volume.wavelength_m:
        factor = 10.0**across * electrons_per_delta(volume.wavelength_m) * 1e-30
        top = axes.secondary_xaxis(
            "top", functions=(partial(np.multiply, factor), partial(np.multiply, 1 / factor))
        )
        top.set_xlabel("electrons per Å³" + ", up to a constant" * volume.holds_differences)


def _sinogram(axes: Axes, sinogram: np.ndarray, angles: np.ndarray, unit: str) -> None:
    show(axes, sinogram, "Aligned sinogram of the z slice", unit=unit)
    ticks = np.linspace(0, len(angles) - 1, 5).astype(int)
    axes.set(aspect="auto", yticks=ticks, yticklabels=[f"{angle:.0f}°" for angle in angles[ticks]])


def _axis(found: dict[str, np.ndarray]) -> str:
    roll, pitch = found.get("tilt_deg", (0, 0))
    column = found.get("detector_column", found["centre"][1])
    return f"column {column:.2f}" + (f"\nroll {roll:.2f}°, pitch {pitch:.2f}°" if roll or pitch else "")


def _shells(axes: Axes, volume: Volume) -> None:
    shells = volume.file["fsc"]
    axes.plot(shells["frequencies"][()], shells["correlation"][()], label="even and odd angles")
    axes.plot(shells["frequencies"][()], shells["threshold"][()], "--", label="half bit")
    axes.set(title="Fourier shell correlation", xlabel="cycles per voxel", xlim=(0, 0.5), ylim=(-0.1, 1.05))
    axes.grid()
    axes.legend()


def _shifts(axes: Axes, shifts: np.ndarray, angles: np.ndarray, axis: str) -> None:
    for values, label in zip(shifts.T, ("along the axis", "across it"), strict=True):
        axes.plot(angles, values, ".-", linewidth=0.5, markersize=4, label=label)
    axes.set(title=f"Shifts found, about the axis at {axis}", xlabel="angle (°)", ylabel="pixels")
    axes.margins(y=0.2)
    axes.grid()
    axes.legend(ncols=2, loc="upper right")
