"""Text, numbers and units in HDF5 datasets and attributes, however a writer stored them."""

from typing import Any

import h5py
import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.quantities import unit_scale

_LARGEST_ARRAY = 1 << 29


def as_text(value: Any) -> str:
    """Text, however it was stored: str, bytes, or an array of one of them."""
    if isinstance(value, np.ndarray):
        value = value.ravel()[0] if value.size else ""
    if isinstance(value, str):
        value = value.encode("utf-8", "surrogateescape")
    if not isinstance(value, bytes):
        return "" if value is None or isinstance(value, h5py.Empty) else str(value)
    try:
        return value.decode().strip(" \0")
    except UnicodeDecodeError:
        return value.decode("latin-1").strip(" \0")


def as_number(value: Any, name: str) -> float | None:
    """One number, stored as a scalar, as text, or once a frame. Zero, NaN and empty mean "not known"."""
    if value is None or isinstance(value, h5py.Empty):
        return None
    try:
        values = np.asarray(value).astype(np.float64).ravel()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a number: {as_text(value)!r:.40}") from error
    values = values[np.isfinite(values)]
    if values.size == 0:
        return None
    middle = float(np.median(values))
    if np.ptp(values) > 0.01 * abs(middle):
        raise InputError(f"{name} should be one number, but runs from {values.min():g} to {values.max():g}")
    return middle or None


def unit_of(dataset: h5py.Dataset) -> str:
    return as_text(dataset.attrs.get("units", dataset.attrs.get("unit")))


def scale_of(dataset: h5py.Dataset, kind: str, default: float | None) -> float | None:
    """The size of the dataset's unit, as `unit_scale` gives it."""
    unit = unit_of(dataset)
    scale = unit_scale(unit, kind) if unit else default
    if unit and scale is None:
        raise InputError(f"{dataset.name} has the unit {unit!r}, which is no known unit of {kind}")
    return scale


def read_all(dataset: h5py.Dataset) -> np.ndarray:
    if dataset.size * dataset.dtype.itemsize > _LARGEST_ARRAY:
        raise InputError(f"{dataset.name} in {dataset.file.filename} has the absurd shape {dataset.shape}")
    return np.asarray(dataset[()])


def read_numbers(dataset: h5py.Dataset) -> np.ndarray:
    if dataset.dtype.kind not in "biuf":
        raise InputError(f"{dataset.name} in {dataset.file.filename} holds no real numbers")
    return read_all(dataset).astype(np.float64)
