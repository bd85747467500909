"""The picture of a volume: three orthogonal slices, a sinogram and the shifts found."""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from bh_solvers.io.outputs.hdf5 import reading
from bh_solvers.report.drawing import ORANGE, picture, scale_bar, show

_SYMBOLS = {"delta": "δ", "beta": "β", "attenuation": "µ"}
_MOST_PIXELS = 1024  # along a slice's side; more would not show


def draw_volume(volume_path: Path, path: Path, name: str, sinogram: np.ndarray, sinogram_unit: str) -> None:
    """Draw the file's volume `name`. sinogram is (angles, columns), in the order of its /alignment."""
    with reading(volume_path, "volume") as file:
        volume, pixel = file[name], file.attrs.get("pixel_size_m")
        (rows, size, _), unit = volume.shape, volume.attrs["units"]
        step = -(-max(rows, size) // _MOST_PIXELS)
        slices = {
            f"Slice z = {rows // 2}": volume[rows // 2, ::step, ::step],
            f"Slice y = {size // 2}": volume[::step, size // 2, ::step],
            f"Slice x = {size // 2}": volume[::step, ::step, size // 2],
        }
        found = {key: values[()] for key, values in file["alignment"].items()}
        notes = list(file["notes"].asstr()[()])
    low, high = np.percentile(np.concatenate([image.ravel() for image in slices.values()]), [0.3, 99.9])
    power = int(np.floor(np.log10(max(abs(low), abs(high)) or 1)))
    label = _SYMBOLS[name] + (f" / 1e{power}" if power else "") + ("" if unit == "1" else f" ({unit})")
    order = np.flatnonzero(found["trusted"])
    order = order[np.argsort(found["angles_deg"][order], kind="stable")]

    with picture(path, width=14, height=8.2) as figure:
        figure.suptitle(f"{volume_path.name}: {rows} × {size} × {size} voxels", x=0.01, ha="left", size=13)
        top, bottom = np.ravel(figure.subfigures(2, height_ratios=[1.15, 1], squeeze=False))
        for axes, (title, image) in zip(top.subplots(1, 3), slices.items(), strict=True):
            show(axes, image / 10.0**power, title, unit=label, limits=(low / 10.0**power, high / 10.0**power))
            if len(image) < image.shape[1] / 8:
                axes.set(aspect="auto", box_aspect=0.25, title=f"{title} (z stretched)")
            else:
                scale_bar(axes, pixel, step)
        left, right = bottom.subplots(1, 2, width_ratios=[1, 1.5])
        _sinogram(left, sinogram[order, ::step], found["angles_deg"][order], sinogram_unit)
        _shifts(right, found["shifts"][order], found["angles_deg"][order], found["centre"][1])
        if notes:
            text = "\n".join(textwrap.fill(f"Warning: {note}", 190) for note in notes)
            figure.supxlabel(text, x=0.01, ha="left", color=ORANGE, size=9.5)


def _sinogram(axes: Axes, sinogram: np.ndarray, angles: np.ndarray, unit: str) -> None:
    show(axes, sinogram, "Aligned sinogram of the z slice", unit=unit)
    ticks = np.linspace(0, len(angles) - 1, 5).astype(int)
    axes.set(aspect="auto", yticks=ticks, yticklabels=[f"{angle:.0f}°" for angle in angles[ticks]])


def _shifts(axes: Axes, shifts: np.ndarray, angles: np.ndarray, axis: float) -> None:
    for values, label in zip(shifts.T, ("along the axis (rows)", "across it (columns)"), strict=True):
        axes.plot(angles, values, ".-", linewidth=0.5, markersize=4, label=label)
    axes.set(title=f"Shifts found, about the axis at column {axis:.2f}", xlabel="angle (°)", ylabel="pixels")
    axes.margins(y=0.2)
    axes.grid()
    axes.legend(ncols=2, loc="upper right")
