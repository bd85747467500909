"""The result file. Its layout is in docs/files.md, and every later release must read it."""

import json
import math
from dataclasses import asdict, fields
from typing import Any

import h5py
import numpy as np

from bh_solvers.fit.result import DATASETS, Result
from bh_solvers.fit.verdict import Verdict
from bh_solvers.io.outputs.atomic import PathLike
from bh_solvers.io.outputs.hdf5 import (
    as_strings,
    provenance_in,
    reading,
    strings_in,
    write_provenance,
    writing,
)
from bh_solvers.io.outputs.nexus import show_phase
from bh_solvers.settings import Settings

_LENGTHS = ("pixel_size_m", "wavelength_m", "distance_m")


def save_result(result: Result, path: PathLike) -> None:
    """Write a result as HDF5. An existing file is replaced only once the new one is whole.

    Parameters
    ----------
    result : Result
    path : path

    Examples
    --------
    >>> bh_solvers.save_result(bh_solvers.load_result("result.h5"), "copy.h5")
    """
    with writing(path, "result") as file:
        fill_result(file, result)
        write_provenance(file, result.provenance)
        if np.isfinite(result.object).all():
            title = "Phase, less its plane" if result.air is None else "Phase, against the air"
            show_phase(file, result.phase, result.pixel_size_m, title)


def fill_result(file: h5py.File, result: Result) -> None:
    for name, array in result.datasets().items():
        if name in DATASETS:
            file[DATASETS[name].metadata["path"] or name] = np.asarray(
                array, DATASETS[name].metadata["dtype"]
            )
        else:
            file[f"fitted/{name}"] = array
    file["notes"], file["warnings"] = as_strings(result.notes), as_strings(result.warnings)
    write_verdict(file, result.verdict)
    for name in _LENGTHS:
        length = getattr(result, name)
        file.attrs[name] = math.nan if length is None else float(length)
    if result.verdict and (error := result.verdict.error):
        file.attrs.update(
            phase_error_rad=error.phase, slow_error_rad=error.slow, detail_error_rad=error.detail
        )
    file.attrs.update(
        converged=bool(result.converged),
        far_field=bool(result.far_field),
        detector_shape=result.detector_shape,
        settings=json.dumps(asdict(result.settings), default=lambda number: number.item()),
    )


def load_result(path: PathLike) -> Result:
    """Read a file that `save_result` or `bh-ptycho reconstruct` wrote, in this or any earlier release.

    Parameters
    ----------
    path : path

    Returns
    -------
    Result

    Examples
    --------
    >>> bh_solvers.load_result("result.h5").detector_shape
    (64, 64)
    """
    with reading(path, "result") as file:
        return result_in(file)


def result_in(file: h5py.Group) -> Result:
    """The inverse of `fill_result`."""
    arrays = {n: _array(file, n) for n, field in DATASETS.items() if field.default is not None or n in file}
    if not arrays["positions"].shape == arrays["nominal_positions"].shape == (len(arrays["positions"]), 2):
        raise ValueError("its positions are not one (row, column) for each frame")
    lengths = {name: float(file.attrs[name]) for name in _LENGTHS}
    rows, columns = map(int, file.attrs["detector_shape"])
    given: dict[str, Any] = arrays | {name: None if math.isnan(x) else x for name, x in lengths.items()}
    return Result(
        **given,
        converged=bool(file.attrs["converged"]),
        far_field=bool(file.attrs["far_field"]),
        detector_shape=(rows, columns),
        settings=settings_in(file),
        fitted={name: np.asarray(array[()]) for name, array in file.get("fitted", {}).items()},
        provenance=provenance_in(file),
        notes=tuple(file["notes"].asstr()),
        warnings=strings_in(file, "warnings"),
        verdict=verdict_in(file),
    )


def write_verdict(group: h5py.Group, verdict: Verdict | None) -> None:
    if verdict:
        group["verdict"] = verdict.to_json()


def verdict_in(group: h5py.Group) -> Verdict | None:
    return Verdict.from_json(group["verdict"].asstr()[()]) if "verdict" in group else None


def settings_in(file: h5py.File) -> Settings:
    stored = json.loads(file.attrs["settings"])
    return Settings(**{each.name: stored[each.name] for each in fields(Settings) if each.name in stored})


def _array(file: h5py.File, name: str) -> np.ndarray:
    stored = DATASETS[name].metadata
    path, axes = stored["path"] or name, stored["axes"]
    if path not in file or file[path].ndim != axes:
        raise ValueError(f"it has no /{path} with {axes} axes")
    return np.asarray(file[path][()], stored["dtype"])
