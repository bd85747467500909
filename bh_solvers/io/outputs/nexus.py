"""NeXus attributes, by which viewers such as silx and H5Web know what to show of a file."""

from collections.abc import Mapping

import h5py
import numpy as np


def default_plot(
    file: h5py.File,
    name: str,
    values: np.ndarray | h5py.Dataset,
    axes: Mapping[str, tuple[np.ndarray, str]],
    title: str,
) -> None:
    """Make /entry/data show `values`, which are linked if they are in the file. axes: values and unit."""
    entry = file.create_group("entry")
    data = entry.create_group("data")
    file.attrs.update(NX_class="NXroot", default="entry")
    entry.attrs.update(NX_class="NXentry", default="data")
    data.attrs.update(NX_class="NXdata", signal=name, axes=list(axes))
    data[name], data["title"] = values, title
    for index, (axis, (coordinates, unit)) in enumerate(axes.items()):
        data.create_dataset(axis, data=coordinates).attrs.update(units=unit, long_name=f"{axis} ({unit})")
        data.attrs[f"{axis}_indices"] = index
    if len(axes) > 1:
        data[name].attrs["interpretation"] = "image"
    if len(axes) > 2:
        data.attrs["default_slice"] = [str(len(values) // 2), ".", "."]


def pixel_axes(
    names: str, shape: tuple[int, ...], pixel_size_m: float | None
) -> dict[str, tuple[np.ndarray, str]]:
    """From the middle, in metres where the pixel's size is known."""
    size, unit = (pixel_size_m, "m") if pixel_size_m else (1.0, "pixel")
    return {name: ((np.arange(n) - (n - 1) / 2) * size, unit) for name, n in zip(names, shape, strict=True)}


def show_phase(file: h5py.File, phase: np.ndarray, pixel_size_m: float | None, title: str) -> None:
    default_plot(file, "phase", phase, pixel_axes("yx", phase.shape, pixel_size_m), title)
    file["entry/data/phase"].attrs["units"] = "rad"
