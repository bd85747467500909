"""The two kinds of file that `bh-ptycho tomo` takes, behind one face."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.exchange_file import is_exchange, read_exchange
from bh_solvers.io.nxtomo_radiographs import is_nxtomo, read_nxtomo
from bh_solvers.io.outputs.series_file import DONE, open_series
from bh_solvers.io.radiographs import Radiographs
from bh_solvers.io.tables.columns import read_angles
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
def opened_input(path: Path, angles_file: Path | None, pixel_size_m: float | None) -> Iterator[Input]:
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    for recognises, read in ((is_exchange, read_exchange), (is_nxtomo, read_nxtomo)):
        if recognises(path):
            yield _radiographs(read(path), angles_file, pixel_size_m)
            return
    with open_series(path) as series:
        angles = _angles(angles_file, series.angles_deg, series.names)
        pixel, wavelength = pixel_size_m or series.pixel_size_m, series.wavelength_m
        if not series.done:
            raise InputError(f"no angle of {path} has been solved: run `bh-ptycho series --resume`")
        if not (pixel and wavelength):
            raise InputError(
                f"δ and β need a pixel size and a wavelength, which {path} lacks: "
                "give `bh-ptycho series` --energy, --distance and --pixel-size"
            )
        lost = [name for name, status in zip(series.names, series.status, strict=True) if status != DONE]
        notes = (f"not solved, so their neighbours stand in: {listed(lost)}",) if lost else ()
        scale = per_voxel_to_index(wavelength, pixel)
        project = partial(from_series, series, angles)
        yield Input(project, (_DELTA, _BETA), scale, series.names, pixel, wavelength, notes)


def listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _radiographs(images: Radiographs, angles_file: Path | None, pixel_size_m: float | None) -> Input:
    count, warnings, stored = len(images.frames), images.warnings, images.angles_deg
    if stored is None:
        stored = np.linspace(0, 180, count)
        warnings += () if angles_file else ("the file has no angles: they are taken to run from 0° to 180°",)
    names = tuple(f"projection {index}" for index in range(count))
    angles, pixel = _angles(angles_file, stored, names), pixel_size_m or images.pixel_size_m
    if pixel and images.wavelength_m:
        quantity, scale = _DELTA, per_voxel_to_index(images.wavelength_m, pixel)
    else:
        quantity = Quantity("attenuation", "1/m" if pixel else "1/pixel", "-ln transmitted intensity")
        scale = 1 / (pixel or 1)

    def project(space: Workspace) -> Projections:
        found = from_radiographs(images.image, angles, space, kind=images.kind)
        return replace(found, warnings=warnings + found.warnings)

    return Input(project, (quantity,), scale, names, pixel, images.wavelength_m, images.notes)


def _angles(file: Path | None, stored: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    angles, count = stored if file is None else read_angles(file, names), len(names)
    if len(angles) != count:
        raise InputError(f"there are {len(angles)} angles for {count} projections: give one each in --angles")
    return angles
