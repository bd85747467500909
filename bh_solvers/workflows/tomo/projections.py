"""The two kinds of file that `bh-ptycho tomo` takes, behind one face."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.exchange_file import is_exchange, read_exchange
from bh_solvers.io.nxtomo_radiographs import is_nxtomo, read_nxtomo
from bh_solvers.io.outputs.series_file import DONE, load_series
from bh_solvers.io.radiographs import Radiographs
from bh_solvers.io.tables.columns import checked_angles, read_angles
from bh_solvers.quantities import listed
from bh_solvers.tomo.projections import Projections, from_series
from bh_solvers.tomo.radiographs import from_radiographs
from bh_solvers.tomo.volume import per_voxel_to_index
from bh_solvers.tomo.workspace import Workspace


@dataclass(frozen=True)
class Quantity:
    """A volume's name and unit in the file, and what its projections hold."""

    name: str
    unit: str
    projected: str


_DELTA = Quantity("delta", "1", "phase lag (rad)")
_BETA = Quantity("beta", "1", "-ln |transmission|")


@dataclass(frozen=True, eq=False)
class Input:
    """scale takes the projections' values per voxel to the quantities, of which there is one per channel."""

    project: Callable[[Workspace], Projections]
    quantities: tuple[Quantity, ...]
    scale: float
    names: tuple[str, ...]
    pixel_size_m: float | None
    wavelength_m: float | None
    notes: tuple[str, ...]


@contextmanager
def opened_input(
    path: Path, given_angles: Any, pixel_size_m: float | None, *,
    axis: float | None = None, remove_rings: bool = False,
) -> Iterator[Input]:  # fmt: skip
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    for recognises, read in ((is_exchange, read_exchange), (is_nxtomo, read_nxtomo)):
        if recognises(path):
            yield _radiographs(read(path), given_angles, pixel_size_m, axis=axis, remove_rings=remove_rings)
            return
    with load_series(path) as series:
        if remove_rings:
            raise InputError(f"--remove-rings is for radiographs, and {path} is a series: leave it out")
        angles = _angles(given_angles, series.angles_deg, series.names)
        pixel, wavelength = pixel_size_m or series.pixel_size_m, series.wavelength_m
        if not series.done:
            raise InputError(f"no angle of {path} has been solved: run `bh-ptycho series --resume`")
        if not (pixel and wavelength):
            raise InputError(
                f"δ and β need a pixel size and a wavelength, which {path} lacks: "
                "give `bh-ptycho series` --energy, --distance and --pixel-size"
            )
        lost = [name for name, status in zip(series.names, series.status, strict=True) if status != DONE]
        warnings = (f"not solved, so their neighbours stand in: {listed(lost)}",) if lost else ()

        def project(space: Workspace) -> Projections:
            return replace(from_series(series, angles, space, axis), warnings=warnings)

        yield Input(
            project,
            (_DELTA, _BETA),
            per_voxel_to_index(wavelength, pixel),
            series.names,
            pixel,
            wavelength,
            (),
        )


def _radiographs(images: Radiographs, given_angles: Any, pixel_size_m: float | None, **options: Any) -> Input:
    count, warnings, stored = len(images.frames), images.warnings, images.angles_deg
    if stored is None:
        stored = np.linspace(0, 180, count)
        warnings += (
            ()
            if given_angles is not None
            else ("the file has no angles: they are taken to run from 0° to 180°",)
        )
    names = tuple(f"projection {index}" for index in range(count))
    angles, pixel = _angles(given_angles, stored, names), pixel_size_m or images.pixel_size_m
    if pixel and images.wavelength_m:
        quantity, scale = _DELTA, per_voxel_to_index(images.wavelength_m, pixel)
    else:
        quantity = Quantity("attenuation", "1/m" if pixel else "1/pixel", "-ln transmitted intensity")
        scale = 1 / (pixel or 1)

    def project(space: Workspace) -> Projections:
        found = from_radiographs(images.image, angles, space, kind=images.kind, **options)
        return replace(found, warnings=warnings + found.warnings)

    return Input(project, (quantity,), scale, names, pixel, images.wavelength_m, images.notes)


def _angles(given: Any, stored: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """given: a table's file, degrees, or None."""
    angles, count = stored, len(names)
    if given is not None:
        is_file = isinstance(given, str | os.PathLike)
        angles = read_angles(Path(given), names) if is_file else checked_angles(given, "--angles")
    if len(angles) != count:
        raise InputError(f"there are {len(angles)} angles for {count} projections: give one each in --angles")
    return angles
