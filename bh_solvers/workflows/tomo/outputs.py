"""The files that go with a volume."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bh_solvers.io.outputs.names import beside
from bh_solvers.io.outputs.volume_file import Volume, export_tiff
from bh_solvers.io.outputs.zarr_export import export_zarr, require_zarr

LARGEST_SIDE = 2**15


def volume_outputs(request: Any, quantities: Sequence[str]) -> dict[Path, str]:
    """request: has `output`, and the switches `picture`, `tiff` and `zarr`."""
    if request.zarr:
        require_zarr()
    output = request.output
    found = {output: "volume"} | dict.fromkeys([beside(output, ".png")] * request.picture, "picture")
    found |= {beside(output, f"_{name}.tif"): "TIFF" for name in quantities if request.tiff}
    return found | {beside(output, f"_{name}.ome.zarr"): "Zarr" for name in quantities if request.zarr}


def write_side_files(volume: Volume, request: Any) -> None:
    for name in volume.quantities:
        if request.tiff:
            export_tiff(volume.path, name, beside(volume.path, f"_{name}.tif"))
        if request.zarr:
            export_zarr(volume, name, beside(volume.path, f"_{name}.ome.zarr"))
    if request.picture:
        from bh_solvers.report.drawing import save_picture
        from bh_solvers.report.volume_picture import volume_figure

        save_picture(volume_figure(volume), beside(volume.path, ".png"))
