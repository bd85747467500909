"""The volume file, written slab by slab.

/delta, /beta                (z, y, x) float32, centred on the rotation axis; from radiographs,
                             /attenuation instead, with the attribute units
/alignment/angles_deg        (A,), the projections that went in
/alignment/indices           (A,), their places among the inputs
/alignment/centre            (row, column) of the volume's centre, in pixels of the scan's own frame
/alignment/shifts            (A, 2), how far from there it lay in each projection
/alignment/trusted           (A,), False for a projection that was left out
/notes                       text: warnings, and what was assumed
attributes                   format, format_version, pixel_size_m, wavelength_m (each where known)
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import h5py
import numpy as np
import tifffile

from bh_solvers.io.outputs.atomic import PathLike, replacing
from bh_solvers.io.outputs.hdf5 import reading, writing
from bh_solvers.io.outputs.series_file import as_strings

_LARGEST_PLAIN_TIFF = 2**32 - 2**26


@contextmanager
def write_volume(
    path: PathLike,
    shape: tuple[int, int, int],
    units: Mapping[str, str],
    *,
    pixel_size_m: float | None,
    wavelength_m: float | None,
    alignment: Mapping[str, np.ndarray],
    notes: Sequence[str] = (),
) -> Iterator[h5py.File]:
    """Give a file with an empty volume for each name in `units`, to fill as `file[name][a:b] = slab`."""
    with writing(path, "volume") as file:
        lengths = {"pixel_size_m": pixel_size_m, "wavelength_m": wavelength_m}
        file.attrs.update({name: value for name, value in lengths.items() if value is not None})
        for name, unit in units.items():
            file.create_dataset(name, shape, np.float32).attrs.update(axes="z:y:x", units=unit)
        for name, values in alignment.items():
            file[f"alignment/{name}"] = values
        file["notes"] = as_strings(notes)
        yield file


def export_tiff(volume_path: PathLike, name: str, path: PathLike) -> None:
    """One of a file's volumes as a float TIFF with a page per slice, and its scale as ImageJ reads it."""
    with reading(volume_path, "volume") as file, replacing(path) as temporary:
        volume, pixel = file[name], file.attrs.get("pixel_size_m")
        metadata = {"axes": "ZYX"} | ({"unit": "um", "spacing": float(pixel) * 1e6} if pixel else {})
        big = volume.nbytes > _LARGEST_PLAIN_TIFF  # ImageJ's own format has no BigTIFF
        tifffile.imwrite(
            temporary,
            (volume[z] for z in range(len(volume))),
            shape=volume.shape,
            dtype=np.float32,
            photometric="minisblack",
            imagej=not big,
            bigtiff=big,
            resolution=(1e-6 / pixel,) * 2 if pixel else None,
            metadata=metadata,
        )
