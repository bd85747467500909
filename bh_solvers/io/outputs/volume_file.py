"""The volume file, written slab by slab.

/delta, /beta                (z, y, x) float32, centred on the rotation axis; from radiographs,
                             /attenuation instead, with the attribute units
/alignment/angles_deg        (A,), the projections that went in
/alignment/indices           (A,), their places among the inputs
/alignment/centre            (row, column) of the volume's centre, in pixels of the scan's own frame
/alignment/detector_column   the axis's column on the detector, at the middle of the scan
/alignment/tilt_deg          (roll, pitch) of the axis
/alignment/standard_errors   of the axis's column in pixels, and of roll and pitch; NaN if not fitted
/alignment/shifts            (A, 2), how far from there it lay in each projection
/alignment/trusted           (A,), False for a projection that was left out
/alignment/in_air            (A,), whether it had air on both sides of the sample; from `tomo`
/fitted/NAME                 what the effects of a joint fit have found, named as in a result
/verdict                     of a joint fit, as JSON
/fsc                         frequencies, correlation and threshold, if they were asked for
/sinogram                    (A, x), what the middle slice was made from
/notes, /warnings            text: what was done, and each reason for doubt. Format 1 has both in /notes.
/series                      provenance, notes, settings and `FitRecord` of the series that `tomo` was given
/provenance, /entry          how it was made, as JSON; the first volume, for NeXus viewers
attributes                   format, format_version, pixel_size_m, wavelength_m, delta_error, level_error,
                             size_error, electrons_per_m3_per_delta, settings, flat_sample (each where known)
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bh_solvers.analysis import materials
from bh_solvers.analysis.volume_error import VolumeError
from bh_solvers.errors import InputError
from bh_solvers.fit.verdict import Verdict
from bh_solvers.io.outputs.atomic import PathLike
from bh_solvers.io.outputs.fit_record import record_of_series
from bh_solvers.io.outputs.hdf5 import (
    as_strings,
    held_open,
    provenance_in,
    strings_in,
    write_provenance,
    writing,
)
from bh_solvers.io.outputs.nexus import default_plot, pixel_axes
from bh_solvers.io.outputs.result_file import verdict_in
from bh_solvers.io.outputs.series_file import Series, settings_of
from bh_solvers.provenance import Provenance
from bh_solvers.quantities import format_length, summary_of
from bh_solvers.settings import Settings

_ERRORS = ("delta_error", "level_error", "size_error")
_QUANTITIES = ("delta", "beta", "attenuation")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Volume:
    """An open volume file.

    delta, beta, attenuation: (z, y, x), read as they are indexed; None where the file has no such volume.
    alignment: the arrays under /alignment. probe, positions: those of a joint fit.
    """

    path: Path
    delta: Any
    beta: Any
    attenuation: Any
    pixel_size_m: float | None
    wavelength_m: float | None
    alignment: dict[str, np.ndarray]
    probe: np.ndarray | None
    positions: np.ndarray | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    provenance: Provenance | None
    file: h5py.File

    @property
    def quantities(self) -> list[str]:
        return [name for name in _QUANTITIES if getattr(self, name) is not None]

    @property
    def shape(self) -> tuple[int, int, int]:
        return getattr(self, self.quantities[0]).shape

    @property
    def electron_density(self) -> materials.ElectronDensity | None:
        """Electrons per m³, indexed as `delta` is. It is 2πδ / (rₑλ²), and wrong near an absorption edge."""
        if self.delta is None or not self.wavelength_m:
            return None
        return materials.ElectronDensity(self.delta, self.wavelength_m)

    @property
    def holds_differences(self) -> bool:
        """Whether δ and β are known only up to a constant, as for a sample that fills the field."""
        in_air = self.alignment.get("in_air", True)
        return bool(self.file.attrs.get("flat_sample", False) or not np.any(in_air))

    def histogram(self, bins: int = 128, limits: Any = None) -> materials.Histogram:
        """How many voxels have each δ and β. A material shows as a peak, and its δ/β as the peak's slope.

        Parameters
        ----------
        bins : int
            Along each of the two axes.
        limits : ((least δ, most δ), (least β, most β)), optional
            Voxels beyond them are not counted. By default they leave out only a few outliers.

        Returns
        -------
        (counts, delta_edges, beta_edges), as from `numpy.histogram2d`
        """
        if self.delta is None or self.beta is None:
            raise InputError(f"{self.path.name} holds the attenuation alone, and no δ or β")
        return materials.histogram(self.delta, self.beta, bins, limits)

    @property
    def delta_error(self) -> float | None:
        """The expected relative L2 error of δ. None for radiographs, and without an estimate."""
        return self.error and self.error.delta

    @property
    def error(self) -> VolumeError | None:
        """With the errors of δ's `level` and of the voxel's `size`."""
        attrs = self.file.attrs
        return VolumeError(*(float(attrs[name]) for name in _ERRORS)) if _ERRORS[0] in attrs else None

    @property
    def verdict(self) -> Verdict | None:
        """Of a joint fit. Its `frame_excess` has a number for each angle."""
        return verdict_in(self.file)

    def __repr__(self) -> str:
        voxel = f" of {format_length(self.pixel_size_m)}" if self.pixel_size_m else ""
        what = "{} × {} × {} voxels".format(*self.shape) + voxel if self.file else "closed"
        return summary_of(
            f"Volume {self.path.name}", [f"{' and '.join(self.quantities)}, {what}"], self.warnings
        )

    def __enter__(self) -> "Volume":
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def close(self) -> None:
        self.file.close()


def load_volume(path: PathLike) -> Volume:
    """Open a file of `bh-ptycho tomo` or `joint`, from this or any earlier release.

    Parameters
    ----------
    path : path

    Returns
    -------
    Volume

    Examples
    --------
    >>> with bh_solvers.load_volume("volume.h5") as volume:
    ...     volume.delta[4].shape
    (40, 40)
    """
    with held_open(path, "volume") as file:
        if not any(name in file for name in _QUANTITIES):
            raise ValueError("it holds no volume")
        notes, first_format = strings_in(file, "notes"), "warnings" not in file
        return Volume(
            path=Path(path).absolute(),
            **{name: file.get(name) for name in _QUANTITIES},
            **{name: file[name][()] if name in file else None for name in ("probe", "positions")},
            pixel_size_m=file.attrs.get("pixel_size_m"),
            wavelength_m=file.attrs.get("wavelength_m"),
            alignment={name: values[()] for name, values in file.get("alignment", {}).items()},
            notes=notes,
            warnings=notes if first_format else strings_in(file, "warnings"),
            provenance=provenance_in(file),
            file=file,
        )


@contextmanager
def write_volume(
    path: PathLike,
    shape: tuple[int, int, int],
    units: Mapping[str, str],
    *,
    pixel_size_m: float | None,
    wavelength_m: float | None,
    alignment: Mapping[str, np.ndarray],
    sinogram: tuple[np.ndarray, str] | None = None,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    provenance: Provenance | None = None,
) -> Iterator[h5py.File]:
    """Give a file with an empty volume for each name in `units`, to fill as `file[name][a:b] = slab`."""
    with writing(path, "volume") as file:
        lengths = {"pixel_size_m": pixel_size_m, "wavelength_m": wavelength_m}
        file.attrs.update({name: value for name, value in lengths.items() if value is not None})
        if "delta" in units and wavelength_m:
            file.attrs["electrons_per_m3_per_delta"] = materials.electrons_per_delta(wavelength_m)
        for name, unit in units.items():
            file.create_dataset(name, shape, np.float32).attrs["units"] = unit
        shown = next(iter(units))
        default_plot(file, shown, file[shown], pixel_axes("zyx", shape, pixel_size_m), shown)
        write_provenance(file, provenance)
        for name, values in alignment.items():
            file[f"alignment/{name}"] = values
        if sinogram is not None:
            file.create_dataset("sinogram", data=sinogram[0], dtype=np.float32).attrs["description"] = (
                sinogram[1]
            )
        file["notes"], file["warnings"] = as_strings(notes), as_strings(warnings)
        yield file


def write_error(file: h5py.File, noise: float, level: float, size: float) -> None:
    """Once δ is written. The arguments are those of `VolumeError.of`."""
    file.attrs.update(zip(_ERRORS, VolumeError.of(file["delta"], noise, level, size), strict=True))


def write_settings(group: h5py.Group, settings: Settings) -> None:
    group.attrs["settings"] = json.dumps(asdict(settings), default=lambda number: number.item())


def write_origin(file: h5py.File, series: Series) -> None:
    """How the series behind a volume was solved."""
    group = file.create_group("series")
    write_settings(group, settings_of(series))
    group["notes"] = as_strings(series.notes)
    write_provenance(group, series.provenance)
    if record := record_of_series(series):
        record.write(group)
