"""Aligned projections as Data Exchange."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bh_solvers.io.outputs.atomic import PathLike
from bh_solvers.io.outputs.hdf5 import as_strings, reading, strings_in, write_provenance, writer_of, writing
from bh_solvers.provenance import Provenance


class Export(NamedTuple):
    """What our own file says beside its images. With a wavelength, they are phase lags."""

    pixel_size_m: float | None
    wavelength_m: float | None
    warnings: tuple[str, ...]


def own_export(path: Path) -> Export | None:
    if not writer_of(path, "projections"):
        return None
    with reading(path, "projections") as file:
        return Export(
            file.attrs.get("pixel_size_m"), file.attrs.get("wavelength_m"), strings_in(file, "warnings")
        )


def write_exchange(
    path: PathLike,
    channels: Sequence[tuple[str, Iterable[np.ndarray]]],
    angles_deg: np.ndarray,
    shape: tuple[int, int],
    header: Export,
    provenance: Provenance,
) -> None:
    """Each channel is a description and its images; they go to /exchange, /exchange_1 and so on.

    They are line integrals with the axis in the middle: no flat field, and no logarithm left to take.
    """
    with writing(path, "projections") as file:
        lengths = {"pixel_size_m": header.pixel_size_m, "wavelength_m": header.wavelength_m}
        file.attrs.update({name: value for name, value in lengths.items() if value is not None})
        file["warnings"] = as_strings(header.warnings)
        write_provenance(file, provenance)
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
