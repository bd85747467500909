"""A volume as OME-Zarr, a pyramid of chunks with its scales, for napari, Neuroglancer and the like."""

from importlib import import_module
from pathlib import Path

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.atomic import replacing_folder
from bh_solvers.io.outputs.claims import SOFTWARE
from bh_solvers.io.outputs.volume_file import Volume

_CHUNK = 128  # voxels a side: 8 MB
_COARSEST = 256  # voxels across the last level, at most


def require_zarr() -> None:
    try:
        import_module("ome_zarr.writer")
    except ImportError as error:
        raise InputError(f"--zarr needs ome-zarr ({error}): pip install 'bh-solvers[zarr]'") from error


def export_zarr(volume: Volume, name: str, path: Path) -> None:
    """Each level holds the means of 2 × 2 × 2 voxels of the one before, as far as a side has two."""
    import dask.array
    import numpy as np
    import zarr
    from ome_zarr.writer import write_multiscales_metadata

    size, unit = (volume.pixel_size_m * 1e6, {"unit": "micrometer"}) if volume.pixel_size_m else (1.0, {})
    level, factors = dask.array.from_array(getattr(volume, name), _CHUNK, lock=True), np.ones(3)
    datasets: list[dict] = []
    with replacing_folder(path) as temporary:
        group = zarr.open_group(temporary, mode="w")
        while True:
            number, chunks = str(len(datasets)), tuple(min(n, _CHUNK) for n in level.shape)
            stored = group.create_array(
                number, shape=level.shape, chunks=chunks, dtype="f4", dimension_names=list("zyx")
            )
            level.rechunk(chunks).store(stored, lock=False, scheduler="synchronous")
            # The middle of the volume is the origin on every level.
            first = size * (factors - volume.shape) / 2
            scales = [
                {"type": "scale", "scale": list(size * factors)},
                {"type": "translation", "translation": list(first)},
            ]
            datasets.append({"path": number, "coordinateTransformations": scales})
            if max(level.shape) <= _COARSEST:
                break
            steps = [min(n, 2) for n in level.shape]
            level = dask.array.coarsen(
                np.mean, dask.array.from_zarr(stored), dict(enumerate(steps)), trim_excess=True
            )
            factors = factors * steps
        axes = [{"name": axis, "type": "space"} | unit for axis in "zyx"]
        write_multiscales_metadata(group, datasets, axes=axes, name=name)
        group.attrs[SOFTWARE] = {
            "units": getattr(volume, name).attrs["units"],
            "warnings": list(volume.warnings),
        }
