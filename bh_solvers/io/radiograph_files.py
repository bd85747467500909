"""The files that hold radiographs: Data Exchange, NXtomo, datasets in any HDF5, and TIFF or EDF images."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.file_kinds import kind_of
from bh_solvers.io.formats import exchange, nexus, nxtomo
from bh_solvers.io.formats.images import tables_in
from bh_solvers.io.formats.nxtomo_conventions import Conventions, pixel_conflict
from bh_solvers.io.hdf5 import Source, opened
from bh_solvers.io.hdf5_values import as_text, read_numbers, scale_of, unit_of
from bh_solvers.io.options import Options
from bh_solvers.io.recognition import read_by_content, split_location, with_side_images
from bh_solvers.io.recording import Recording
from bh_solvers.io.tables.columns import checked_angles, read_angles


@dataclass(frozen=True, kw_only=True)
class _Unscanned(Options):
    @property
    def wants_stored_positions(self) -> bool:
        return False


def read_radiographs(path: Path, options: Options) -> Recording:
    """No image is read yet. The `angles` may be too few or too many, since others may yet replace them."""
    options, recording = _Unscanned(**vars(options)), None
    if kind_of(path) == "hdf5":
        with opened(path) as source:
            if exchange.recognises(source):
                recording = _from_exchange(source, options)
            elif nxtomo.recognises(source):
                recording = _from_nxtomo(source, options)
            recording = recording and replace(recording, files=source.files)
    recording = recording or read_by_content(path, options)
    if not len(recording.frames):
        raise InputError(f"{path} holds no projections")
    if recording.entries:
        first, *others = recording.entries
        warning = f"only {first} was read, and the file also holds {', '.join(others)}: --entry chooses"
        recording = replace(recording, warnings=(*recording.warnings, warning))
    return with_side_images(replace(recording, files=(path, *recording.files)), path, options)


def angle_table(path: Path) -> Path | None:
    """The one table in a folder that is named like angles.txt or theta.csv."""
    tables = tables_in(path, "angle|theta") if path.is_dir() else []
    return tables[0] if len(tables) == 1 else None


def angles_at(location: Path, input: Path, names: tuple[str, ...]) -> np.ndarray:
    """Degrees from a table, from FILE::/dataset, or from ::/dataset in the input."""
    path, inner = split_location(str(location), input)
    if inner is None:
        return read_angles(path, names)
    with opened(path) as source:
        dataset = source.required("angles", inner)
        values, scale = read_numbers(dataset).ravel(), scale_of(dataset, "angle", None)
        return values * scale if scale else checked_angles(values, f"{inner} in {path}")


def _degrees(source: Source, *paths: str) -> np.ndarray | None:
    dataset = source.dataset(*paths)
    return None if dataset is None else read_numbers(dataset).ravel() * (scale_of(dataset, "angle", 1) or 1)


def _from_exchange(source: Source, options: Options) -> Recording:
    data = source.required("projections", options.frames_path or "exchange/data")
    axes = as_text(data.attrs.get("axes")) or "theta:y:x"
    if data.ndim != 3 or axes != "theta:y:x":
        raise InputError(f"{data.name} in {source.path} must be theta:y:x, and is {axes} of {data.shape}")
    return Recording(
        format="Data Exchange",
        frames=nexus.frames_of(source, options, "exchange/data"),
        dark=source.images("exchange/data_dark"),
        flat=source.images("exchange/data_white"),
        angles=_degrees(source, "exchange/theta"),
    )


def _from_nxtomo(source: Source, options: Options) -> Recording:
    recording, entry, keys = nxtomo.read_images(source, options)
    angles = _degrees(source, *nxtomo.angle_paths(entry))
    if angles is not None and len(angles) == len(keys):
        angles = angles[keys == nxtomo.DATA]
    try:
        return _with_pixel(replace(recording, angles=angles), source, entry)
    except InputError as error:
        notes = (*recording.notes, f"the file's pixel size was not used: {error}")
        return replace(recording, angles=angles, notes=notes)


def _with_pixel(recording: Recording, source: Source, entry: str) -> Recording:
    """A column's width at the sample. Writers differ in their units, so none is assumed."""

    def length(name: str) -> float:
        dataset = source.dataset(f"{entry}/{name}")
        is_known = dataset is not None and unit_of(dataset)
        return abs(source.quantity("length", 1.0, f"{entry}/{name}") or 0.0) if is_known else 0.0

    at_sample, pitch = length("sample/x_pixel_size"), length("instrument/detector/x_pixel_size")
    if Conventions.of(source, entry).pixel_is_samples:
        return replace(recording, object_pixel_m=at_sample or pitch or None)
    z1, z2 = length("instrument/source/distance"), length("instrument/detector/distance")
    magnification = 1 + z2 / z1 if z1 else 1
    if at_sample:
        is_known = pitch and z1 and z2 and not math.isclose(z1, nxtomo.UNKNOWN_FOCUS)
        conflict = pixel_conflict(at_sample, pitch, magnification) if is_known else ""
        warning = f"the scale is in doubt: {conflict}. The former was taken; --pixel-size gives another"
        return replace(recording, object_pixel_m=at_sample, warnings=(warning,) * bool(conflict))
    note = f"the file's pixel size is the detector's, over a magnification of {magnification:.4g}"
    notes = (*recording.notes, *[note] * (magnification > 1.01 and pitch > 0))
    return replace(recording, object_pixel_m=pitch / magnification or None, notes=notes)
