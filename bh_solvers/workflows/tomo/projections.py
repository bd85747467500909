"""The two kinds of file that `bh-ptycho tomo` takes, behind one face."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.air_mask import read_air_mask
from bh_solvers.io.exchange_file import own_export
from bh_solvers.io.outputs.hdf5 import writer_of
from bh_solvers.io.outputs.series_file import DONE, Series, load_series
from bh_solvers.io.radiograph_files import angle_table, angles_at, read_radiographs
from bh_solvers.io.radiographs import LINE_INTEGRAL, Radiographs, corrected
from bh_solvers.io.recording import Orientation
from bh_solvers.io.tables.columns import checked_angles
from bh_solvers.io.window import Window
from bh_solvers.quantities import kept_indices, listed
from bh_solvers.settings import flag
from bh_solvers.tomo.projections import Projections, checked_shape, from_series
from bh_solvers.tomo.radiographs import from_radiographs
from bh_solvers.tomo.reduction import reduced
from bh_solvers.tomo.volume import per_voxel_to_index
from bh_solvers.tomo.workspace import Workspace
from bh_solvers.workflows.tomo.request import OF_RADIOGRAPHS, VolumeRequest


@dataclass(frozen=True)
class Quantity:
    """A volume's name and unit in the file, and what its projections hold."""

    name: str
    unit: str
    projected: str


_DELTA = Quantity("delta", "1", "phase lag (rad)")
_BETA = Quantity("beta", "1", "-ln |transmission|")


@dataclass(frozen=True, eq=False, kw_only=True)
class Input:
    """No image has been read. scale takes the projections' values per voxel to the quantities, one a channel.

    shape: (rows, columns) of a projection, where that is known beforehand. files: all that is read.
    """

    project: Callable[[Workspace], Projections]
    quantities: tuple[Quantity, ...]
    scale: float
    names: tuple[str, ...]
    pixel_size_m: float | None
    wavelength_m: float | None
    files: tuple[Path, ...]
    shape: tuple[int, int] | None = None
    series: Series | None = None


@contextmanager
def opened_input(path: Path, request: VolumeRequest) -> Iterator[Input]:
    if not path.exists():
        raise InputError(f"there is no file or folder {path}")
    if any(writer_of(path, kind) for kind in ("series", "result", "volume", "checkpoint")):
        with load_series(path) as series:
            yield _series(series, request)
    else:
        yield _radiographs(path, request)


def _series(series: Series, request: VolumeRequest) -> Input:
    path, reading, air = series.path, request.reading, read_air_mask(request.air)
    switches = [name for name in ("remove_rings", "horizontal_axis") if getattr(request, name)]
    if misplaced := [*switches, *(name for name in OF_RADIOGRAPHS if name in request.geometry)]:
        raise InputError(f"{flag(misplaced[0])} is for radiographs, and {path} is a series: leave it out")
    angles = _angles(request.angles, series.angles_deg, series.names, path)
    pixel, wavelength = request.pixel_size or series.pixel_size_m, series.wavelength_m
    if not series.done:
        raise InputError(f"no angle of {path} has been solved: run `bh-ptycho series --resume`")
    if not (pixel and wavelength):
        raise InputError(
            f"δ and β need a pixel size and a wavelength, which {path} lacks: "
            "give `bh-ptycho series` --energy, --distance and --pixel-size"
        )
    wanted = kept_indices(len(series), request.exclude, "angles")
    warnings = [f"in the series, {text}" for text in series.warnings if not text.startswith("failed: ")]
    if lost := [series.names[index] for index in wanted if series.status[index] != DONE]:
        warnings.append(f"not solved, so their neighbours stand in: {listed(lost)}")

    def project(space: Workspace) -> Projections:
        axis = None if request.axis is None else (request.axis + 0.5) * reading.bin - 0.5
        found = from_series(series, angles, space, axis, request.exclude, steep=request.is_steep, air=air)
        window = Window.of(found.channels[0].shape[1:], reading.crop, reading.bin, Orientation())
        found = reduced(found, window.rows, window.columns, window.bin, space)
        return replace(found, warnings=tuple(warnings))

    return Input(
        project=project,
        quantities=(_DELTA, _BETA),
        scale=per_voxel_to_index(wavelength, pixel * reading.bin),
        names=series.names,
        pixel_size_m=pixel * reading.bin,
        wavelength_m=wavelength,
        files=(path,),
        series=series,
    )


def _radiographs(path: Path, request: VolumeRequest) -> Input:
    reading, export, air = request.reading, own_export(path), read_air_mask(request.air)
    recording = read_radiographs(path, reading)
    count, orientation, stored = len(recording.frames), recording.orientation, recording.angles
    notes, warnings = recording.notes, recording.warnings + (export.warnings if export else ())
    if request.horizontal_axis:
        orientation = Orientation(True, orientation.reverse_columns, orientation.reverse_rows)
    window = Window.of(recording.frames.shape[1:], reading.crop, reading.bin, orientation)
    table = angle_table(path) if request.angles is None and stored is None else None
    if table:
        notes += (f"the angles were read from {table.name} (--angles)",)
    elif stored is None and request.angles is None:
        stored = np.linspace(0, 180, count)
        warnings += ("the file has no angles: they are taken to run from 0° to 180°",)
    names = recording.frame_names or tuple(f"projection {index}" for index in range(count))
    angles = _angles(table or request.angles, stored, names, path)
    pixel = request.pixel_size or (export.pixel_size_m if export else recording.object_pixel_m)
    pixel, wavelength = pixel and pixel * reading.bin, export and export.wavelength_m
    if pixel and wavelength:
        quantity, scale = _DELTA, per_voxel_to_index(wavelength, pixel)
    else:
        quantity = Quantity("attenuation", "1/m" if pixel else "1/pixel", "-ln transmitted intensity")
        scale = 1 / (pixel or 1)

    def project(space: Workspace) -> Projections:
        read_bytes = window.read_bytes(recording.frames)
        checked_shape((count, *window.shape), space, read_bytes)
        if export:
            images = Radiographs(frames=recording.frames, window=window, kind=LINE_INTEGRAL)
        else:
            images = corrected(path, recording, window)
        found = from_radiographs(
            images.image, angles, space, kind=images.kind, axis=request.axis,
            remove_rings=request.remove_rings, excluded=request.exclude, reading=read_bytes,
            steep=request.is_steep, air=air,
        )  # fmt: skip
        return replace(found, notes=notes + images.notes + found.notes, warnings=warnings + found.warnings)

    return Input(
        project=project,
        quantities=(quantity,),
        scale=scale,
        names=names,
        pixel_size_m=pixel,
        wavelength_m=wavelength,
        files=(*recording.files, table) if table else recording.files,
        shape=window.shape,
    )


def _angles(given: Any, stored: np.ndarray | None, names: tuple[str, ...], path: Path) -> np.ndarray:
    """given: a table's file or a dataset, degrees, or None."""
    if isinstance(given, str | os.PathLike):
        angles = angles_at(Path(given), path, names)
    else:
        angles = np.asarray(stored) if given is None else checked_angles(given, "--angles")
    if len(angles) != len(names):
        raise InputError(
            f"there are {len(angles)} angles for {len(names)} projections: give one each in --angles"
        )
    return angles
