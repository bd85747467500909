"""The picture of a volume: three orthogonal slices of each quantity, a sinogram and the shifts found."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.report.drawing import picture, scale_bar, show, warn_below

_SYMBOLS = {"delta": "δ", "beta": "β", "attenuation": "µ"}
_MOST_PIXELS = 1024  # along a slice's side; more would not show


def volume_figure(volume: Volume, title: str | None = None) -> Figure:
    found, (rows, size, _), count = volume.alignment, volume.shape, len(volume.quantities)
    step = -(-max(rows, size) // _MOST_PIXELS)
    order = np.flatnonzero(found["trusted"])
    order = order[np.argsort(found["angles_deg"][order], kind="stable")]
    with picture(width=14, height=4 + 4.2 * count) as figure:
        heading = (title or volume.path.name).encode(errors="replace").decode()
        figure.suptitle(
            f"{heading}: {rows} × {size} × {size} voxels. {volume.error.sentence if volume.error else ''}",
            x=0.01,
            ha="left",
            size=13,
        )
        *tops, bottom = np.ravel(
            figure.subfigures(count + 1, height_ratios=[1.15] * count + [1], squeeze=False)
        )
        for top, name in zip(tops, volume.quantities, strict=True):
            _slices(top.subplots(1, 3), volume, name, step)
        shells = volume.file.get("fsc")
        ratios = [1, 1.5] if shells is None else [1, 1.3, 1]
        left, right, *others = bottom.subplots(1, len(ratios), width_ratios=ratios)
        for axes in others:
            _shells(axes, shells)
        if (sinogram := volume.file.get("sinogram")) is None:
            left.set_visible(False)
        else:
            _sinogram(
                left, sinogram[:, ::step][order], found["angles_deg"][order], sinogram.attrs["description"]
            )
        _shifts(right, found["shifts"][order], found["angles_deg"][order], _axis(found))
        warn_below(figure, volume.warnings)
    return figure


def _slices(panels: Sequence[Axes], volume: Volume, name: str, step: int) -> None:
    values, (rows, size, _), symbol = getattr(volume, name), volume.shape, _SYMBOLS[name]
    slices = {
        f"Slice z = {rows // 2} of {symbol}": values[rows // 2, ::step, ::step],
        f"Slice y = {size // 2} of {symbol}": values[::step, size // 2, ::step],
        f"Slice x = {size // 2} of {symbol}": values[::step, ::step, size // 2],
    }
    low, high = np.percentile(np.concatenate([image.ravel() for image in slices.values()]), [0.3, 99.9])
    power, unit = int(np.floor(np.log10(max(abs(low), abs(high)) or 1))), values.attrs["units"]
    label = symbol + (f" / 1e{power}" if power else "") + ("" if unit == "1" else f" ({unit})")
    for axes, (title, image) in zip(panels, slices.items(), strict=True):
        show(axes, image / 10.0**power, title, unit=label, limits=(low / 10.0**power, high / 10.0**power))
        if len(image) < image.shape[1] / 8:
            axes.set(aspect="auto", box_aspect=0.25, title=f"{title} (z stretched)")
        else:
            scale_bar(axes, volume.pixel_size_m, step)


def _sinogram(axes: Axes, sinogram: np.ndarray, angles: np.ndarray, unit: str) -> None:
    show(axes, sinogram, "Aligned sinogram of the z slice", unit=unit)
    ticks = np.linspace(0, len(angles) - 1, 5).astype(int)
    axes.set(aspect="auto", yticks=ticks, yticklabels=[f"{angle:.0f}°" for angle in angles[ticks]])


def _axis(found: dict[str, np.ndarray]) -> str:
    roll, pitch = found.get("tilt_deg", (0, 0))
    column = found.get("detector_column", found["centre"][1])
    return f"column {column:.2f}" + (f"\nroll {roll:.2f}°, pitch {pitch:.2f}°" if roll or pitch else "")


def _shells(axes: Axes, shells: Any) -> None:
    axes.plot(shells["frequencies"][()], shells["correlation"][()], label="even and odd angles")
    axes.plot(shells["frequencies"][()], shells["threshold"][()], "--", label="half bit")
    axes.set(title="Fourier shell correlation", xlabel="cycles per voxel", xlim=(0, 0.5), ylim=(-0.1, 1.05))
    axes.grid()
    axes.legend()


def _shifts(axes: Axes, shifts: np.ndarray, angles: np.ndarray, axis: str) -> None:
    for values, label in zip(shifts.T, ("along the axis (rows)", "across it (columns)"), strict=True):
        axes.plot(angles, values, ".-", linewidth=0.5, markersize=4, label=label)
    axes.set(title=f"Shifts found, about the axis at {axis}", xlabel="angle (°)", ylabel="pixels")
    axes.margins(y=0.2)
    axes.grid()
    axes.legend(ncols=2, loc="upper right")
