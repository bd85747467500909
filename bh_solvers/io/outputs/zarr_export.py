"""A volume or a stack as OME-Zarr, a pyramid of chunks, for napari, Neuroglancer and the like."""

from importlib import import_module
from pathlib import Path
from typing import Any

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.atomic import replacing_folder
from bh_solvers.io.outputs.claims import SOFTWARE
from bh_solvers.io.outputs.volume_file import Volume

_CHUNK = 128  # voxels a side: 8 MB
_IMAGE_CHUNK = 1, 1024, 1024  # A stack is viewed an image at a time.
_COARSEST = 256  # voxels across the last level, at most


def require_zarr() -> None:
    try:
        import_module("ome_zarr.writer")
    except ImportError as error:
        raise InputError(f"--zarr needs ome-zarr ({error}): pip install 'bh-solvers[zarr]'") from error


def export_zarr(volume: Volume, name: str, path: Path) -> None:
    save_zarr(getattr(volume, name), name, volume.pixel_size_m, path, {"warnings": list(volume.warnings)})


def save_zarr(
    values: Any, name: str, pixel_size_m: float | None, path: Path, about: dict[str, Any], axes: str = "zyx"
) -> None:
    """Each level halves the sides that are lengths, as far as they have two pixels, by taking means.

    values: a dataset with the attribute "units". about: further attributes. axes: "tyx" for a stack.
    """
    import dask.array
    import numpy as np
    import zarr
    from ome_zarr.writer import write_multiscales_metadata

    size, unit = (pixel_size_m * 1e6, {"unit": "micrometer"}) if pixel_size_m else (1.0, {})
    spatial = np.array([axis != "t" for axis in axes])
    sizes, chunk = np.where(spatial, size, 1.0), (_CHUNK,) * 3 if spatial.all() else _IMAGE_CHUNK
    level, factors = dask.array.from_array(values, chunk, lock=True), np.ones(3)
    datasets: list[dict] = []
    with replacing_folder(path) as temporary:
        group = zarr.open_group(temporary, mode="w")
        while True:
            number, chunks = str(len(datasets)), tuple(map(min, level.shape, chunk))
            stored = group.create_array(
                number, shape=level.shape, chunks=chunks, dtype="f4", dimension_names=list(axes)
            )
            level.rechunk(chunks).store(stored, lock=False, scheduler="synchronous")
            # The middle of the volume is the origin on every level.
            first = spatial * sizes * (factors - values.shape) / 2
            scales = [
                {"type": "scale", "scale": list(sizes * factors)},
                {"type": "translation", "translation": list(first)},
            ]
            datasets.append({"path": number, "coordinateTransformations": scales})
            if max(spatial * level.shape) <= _COARSEST:
                break
            steps = np.minimum(level.shape, 1 + spatial).tolist()
            level = dask.array.coarsen(
                np.mean, dask.array.from_zarr(stored), dict(enumerate(steps)), trim_excess=True
            )
            factors = factors * steps
        kinds = [
            {"name": x, "type": "time"} if x == "t" else {"name": x, "type": "space"} | unit for x in axes
        ]
        write_multiscales_metadata(group, datasets, axes=kinds, name=name)
        group.attrs[SOFTWARE] = {"units": values.attrs["units"]} | about
