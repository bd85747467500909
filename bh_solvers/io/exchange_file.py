"""Data Exchange: radiographs in, aligned projections out."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.hdf5 import opened
from bh_solvers.io.hdf5_values import as_text, read_numbers, scale_of
from bh_solvers.io.outputs.atomic import PathLike
from bh_solvers.io.outputs.hdf5 import reading, writing
from bh_solvers.io.radiographs import LINE_INTEGRAL, Radiographs, corrected


def is_exchange(path: Path) -> bool:
    with opened(path) as source:
        return source.has("exchange/data")


def read_exchange(path: Path) -> Radiographs:
    with opened(path) as source:
        data, frames = source.required("projections", "exchange/data"), source.images("exchange/data")
        axes = as_text(data.attrs.get("axes")) or "theta:y:x"
        if frames is None or data.ndim != 3 or axes != "theta:y:x":
            raise InputError(f"/exchange/data in {path} must be theta:y:x, and is {axes} of {data.shape}")
        theta = source.dataset("exchange/theta")
        angles = None if theta is None else read_numbers(theta).ravel() * (scale_of(theta, "angle", 1) or 1)
        flats, darks = source.images("exchange/data_white"), source.images("exchange/data_dark")
        ours = source.root.attrs.get("format") == "bh-solvers projections"
    if ours:
        with reading(path, "projections") as file:
            pixel, wavelength = (file.attrs.get(name) for name in ("pixel_size_m", "wavelength_m"))
        return Radiographs(
            frames=frames, kind=LINE_INTEGRAL, angles_deg=angles, pixel_size_m=pixel, wavelength_m=wavelength
        )
    return replace(corrected(path, frames, darks, [] if flats is None else [(0, flats)]), angles_deg=angles)


def write_exchange(
    path: PathLike,
    channels: Sequence[tuple[str, Iterable[np.ndarray]]],
    angles_deg: np.ndarray,
    shape: tuple[int, int],
    *,
    pixel_size_m: float | None,
    wavelength_m: float | None,
) -> None:
    """Each channel is a description and its images; they go to /exchange, /exchange_1 and so on.

    They are line integrals with the axis in the middle: no flat field, and no logarithm left to take.
    """
    with writing(path, "projections") as file:
        lengths = {"pixel_size_m": pixel_size_m, "wavelength_m": wavelength_m}
        file.attrs.update({name: value for name, value in lengths.items() if value is not None})
        names = [f"exchange_{number}" if number else "exchange" for number in range(len(channels))]
        file["implements"] = ":".join(names)
        for name, (description, images) in zip(names, channels, strict=True):
            group = file.create_group(name)
            group["title"], group["theta"] = description, angles_deg
            group["theta"].attrs["units"] = "degrees"
            data = group.create_dataset("data", (len(angles_deg), *shape), np.float32)
            data.attrs.update(axes="theta:y:x", description=description, axis_column=(shape[1] - 1) / 2)
            for index, image in enumerate(images):
                data[index] = image
