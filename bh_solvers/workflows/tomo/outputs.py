"""What `tomo` and `joint` share: the files that go with a volume, and what they say of its axis."""

from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.atomic import require_space
from bh_solvers.io.outputs.names import beside
from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.io.outputs.zarr_export import export_zarr, require_zarr
from bh_solvers.tomo.geometry import LARGEST_PITCH, SMALL_TILT, Alignment

LARGEST_SIDE = 2**15


def check_tilts(request: Any) -> None:
    """request: has `roll` and `pitch`."""
    for name, most in {"roll": SMALL_TILT, "pitch": LARGEST_PITCH}.items():
        tilt = getattr(request, name)
        if tilt is not None and not (isinstance(tilt, Real) and abs(float(tilt)) <= most):
            raise InputError(f"--{name} must be from -{most:g} to {most:g} degrees, not {tilt!r}")


def axis_arrays(alignment: Alignment, detector_left: float, degrees: np.ndarray) -> dict[str, np.ndarray]:
    """For /alignment. detector_left: see `Projections`."""
    found = {name: getattr(alignment, name) for name in ("centre", "shifts", "trusted")}
    return found | {
        "standard_errors": alignment.standard_errors(degrees),
        "tilt_deg": np.array(alignment.tilt, float),
        "detector_column": alignment.centre[1] - detector_left,
    }


def axis_line(alignment: Alignment, detector_left: float, columns: int) -> str:
    """Where the axis lies on a detector of so many columns, and how it leans."""
    column, (roll, pitch) = alignment.centre[1] - detector_left, alignment.tilt
    offset = column - (columns - 1) / 2
    line = f"Axis at column {column:.2f} of the detector's {columns}, {offset:+.2f} from the middle"
    return line + f", with a roll of {roll:.2f}° and a pitch of {pitch:.2f}°" * any(alignment.tilt)


def volume_outputs(request: Any, quantities: Sequence[str]) -> dict[Path, str]:
    """request: has `output`, and the switches `picture`, `tiff` and `zarr`."""
    if request.zarr:
        require_zarr()
    output = request.output
    found = {output: "volume"} | dict.fromkeys([beside(output, ".png")] * request.picture, "picture")
    found |= {beside(output, f"_{name}.tif"): "TIFF" for name in quantities if request.tiff}
    return found | {beside(output, f"_{name}.ome.zarr"): "Zarr" for name in quantities if request.zarr}


def require_disk(request: Any, channels: int, shape: tuple[int, int], more: int = 0) -> None:
    """For volumes of (rows, size) and their exports, and `more` bytes."""
    rows, size = shape
    copies = 1 + request.tiff + request.zarr * 8 / 7  # A pyramid's coarser levels add a seventh.
    cure = f"make the {rows} × {size} × {size} voxels fewer, by --bin, --crop, --rows or --size"
    require_space(request.output, int(4 * channels * copies * rows * size**2) + more, cure)


def write_side_files(volume: Volume, request: Any) -> None:
    for name in volume.quantities:
        if request.tiff:
            from bh_solvers.io.outputs.tiff_export import save_tiff

            save_tiff(getattr(volume, name), volume.pixel_size_m, beside(volume.path, f"_{name}.tif"))
        if request.zarr:
            export_zarr(volume, name, beside(volume.path, f"_{name}.ome.zarr"))
    if request.picture:
        from bh_solvers.report.drawing import save_picture
        from bh_solvers.report.volume_picture import volume_figure

        save_picture(volume_figure(volume), beside(volume.path, ".png"))
