"""The result file. Its layout is in docs/result-file.md, and every later release must read it."""

import json
import math
from dataclasses import asdict, fields
from typing import Any

import h5py
import numpy as np

from bh_solvers.io.outputs.atomic import PathLike
from bh_solvers.io.outputs.hdf5 import reading, writing
from bh_solvers.ptycho.result import Result
from bh_solvers.settings import Settings

# Field of Result: dataset, type, number of axes.
_REQUIRED = {
    "object": ("object", np.complex64, 2),
    "probe": ("probe", np.complex64, 3),
    "positions": ("positions", np.float64, 2),
    "nominal_positions": ("nominal_positions", np.float64, 2),
    "misfit": ("history/misfit", np.float64, 1),
    "seconds": ("history/seconds", np.float64, 1),
}
_ARRAYS: dict[str, tuple[str, Any, int]] = _REQUIRED | {
    "flux": ("flux", None, 1),
    "background": ("background", np.float32, 2),
    "eigenprobes": ("eigenprobes", np.complex64, 3),
    "eigenprobe_weights": ("eigenprobe_weights", None, 2),
}
_LENGTHS = ("pixel_size_m", "wavelength_m", "distance_m")


def save_result(result: Result, path: PathLike) -> None:
    """Write `result` as HDF5. An existing file is replaced only once the new one is whole."""
    with writing(path, "result") as file:
        fill_result(file, result)


def fill_result(file: h5py.File, result: Result) -> None:
    for field, (name, dtype, _) in _ARRAYS.items():
        if (array := getattr(result, field)) is not None:
            file[name] = np.asarray(array, dtype)
    # A file name in a note may hold bytes that are not text.
    notes = [note.encode(errors="backslashreplace").replace(b"\0", b"") for note in result.notes]
    file["notes"] = np.array(notes, h5py.string_dtype())
    for name in _LENGTHS:
        length = getattr(result, name)
        file.attrs[name] = math.nan if length is None else float(length)
    file.attrs.update(
        converged=bool(result.converged),
        far_field=bool(result.far_field),
        detector_shape=result.detector_shape,
        settings=json.dumps(asdict(result.settings), default=lambda number: number.item()),
    )


def load_result(path: PathLike) -> Result:
    """Read a file that `save_result` or `bh-ptycho reconstruct` wrote, in this or any earlier release."""
    with reading(path, "result") as file:
        arrays = {field: _array(file, field) for field in _ARRAYS if field in _REQUIRED or field in file}
        if (
            not arrays["positions"].shape
            == arrays["nominal_positions"].shape
            == (len(arrays["positions"]), 2)
        ):
            raise ValueError("its positions are not one (row, column) for each frame")
        lengths = {name: float(file.attrs[name]) for name in _LENGTHS}
        stored = json.loads(file.attrs["settings"])
        rows, columns = map(int, file.attrs["detector_shape"])
        given: dict[str, Any] = arrays | {name: None if math.isnan(x) else x for name, x in lengths.items()}
        return Result(
            **given,
            converged=bool(file.attrs["converged"]),
            far_field=bool(file.attrs["far_field"]),
            detector_shape=(rows, columns),
            settings=Settings(**{f.name: stored[f.name] for f in fields(Settings) if f.name in stored}),
            notes=tuple(file["notes"].asstr()),
        )


def _array(file: h5py.File, field: str) -> np.ndarray:
    name, dtype, axes = _ARRAYS[field]
    if name not in file or file[name].ndim != axes:
        raise ValueError(f"it has no /{name} with {axes} axes")
    return np.asarray(file[name][()], dtype)
