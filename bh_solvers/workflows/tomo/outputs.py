"""The files that go with a volume."""

from collections.abc import Iterable
from pathlib import Path

from bh_solvers.io.outputs.names import beside
from bh_solvers.io.outputs.volume_file import Volume, export_tiff

LARGEST_SIDE = 2**15


def volume_outputs(output: Path, quantities: Iterable[str], *, picture: bool, tiff: bool) -> dict[Path, str]:
    found = {output: "volume"} | dict.fromkeys([beside(output, ".png")] * picture, "picture")
    return found | {beside(output, f"_{name}.tif"): "TIFF" for name in quantities if tiff}


def write_side_files(volume: Volume, *, picture: bool, tiff: bool) -> None:
    for name in volume.quantities if tiff else ():
        export_tiff(volume.path, name, beside(volume.path, f"_{name}.tif"))
    if picture:
        from bh_solvers.report.drawing import save_picture
        from bh_solvers.report.volume_picture import volume_figure

        save_picture(volume_figure(volume), beside(volume.path, ".png"))
