"""Data Exchange: radiographs in, aligned projections out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.hdf5 import opened
from bh_solvers.io.hdf5_values import as_text, read_numbers, scale_of
from bh_solvers.io.outputs.atomic import PathLike
from bh_solvers.io.outputs.hdf5 import reading, writing
from bh_solvers.io.stacks import Stack

_LINE_INTEGRAL = "line integral"


@dataclass(frozen=True, eq=False)
class Radiographs:
    """kind: what `image` gives: "transmission", which is 1 in air, "intensity" or "line integral".
    angles_deg: None if the file has none.
    wavelength_m: known only for our own export, whose line integrals are phase lags.
    """

    frames: Stack
    dark: np.ndarray | float
    gain: np.ndarray | float
    kind: str
    angles_deg: np.ndarray | None
    pixel_size_m: float | None
    wavelength_m: float | None
    notes: tuple[str, ...]

    def image(self, index: int) -> np.ndarray:
        """NaN where the flat field is dead."""
        return (self.frames.read(index, index + 1)[0].astype(np.float32) - self.dark) * self.gain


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
        return Radiographs(frames, 0.0, 1.0, _LINE_INTEGRAL, angles, pixel, wavelength, ())

    flat, dark = (_mean(stack, frames.shape[1:], path) for stack in (flats, darks))
    if np.any(flat):
        beam = flat - dark
        gain = 1 / np.where(beam > 0, beam, np.nan)
        return Radiographs(frames, dark, gain, "transmission", angles, None, None, ())
    profile = np.nanmean(frames.read(0, 1)[0].astype(np.float32) - dark, axis=0)
    if profile.min() > 0 and (profile[0] + profile[-1]) / 2 > profile.mean():
        note = "the file has no flat field: its images are taken as intensities, relative to their air"
        return Radiographs(frames, dark, 1.0, "intensity", angles, None, None, (note,))
    note = "the file has no flat field and its sample is not dark: its images are taken as line integrals"
    return Radiographs(frames, dark, 1.0, _LINE_INTEGRAL, angles, None, None, (note,))


def _mean(stack: Stack | None, shape: tuple[int, ...], path: Path) -> np.ndarray | float:
    if stack is None:
        return 0.0
    total = np.zeros(stack.shape[1:])
    for index in range(len(stack)):
        total += stack.read(index, index + 1)[0]
    if not total.any():
        return 0.0
    if total.shape != shape:
        raise InputError(f"the flats or darks in {path} are {total.shape}, and its projections {shape}")
    return (total / len(stack)).astype(np.float32)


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
