"""An image or a volume as a float TIFF that ImageJ and other viewers open with its scale."""

import math
from typing import Any

import numpy as np
import tifffile

from bh_solvers.io.outputs.atomic import PathLike, replacing
from bh_solvers.io.outputs.claims import SOFTWARE

_LARGEST_PLAIN_TIFF = 2**32 - 2**26


def save_tiff(values: Any, pixel_size_m: float | None, path: PathLike, axes: str = "ZYX") -> None:
    """values: (y, x); or (z, y, x), which is read slice by slice. axes: "TYX" if the first is no length.

    ImageJ's own format ends at 4 GB. A larger file is OME-TIFF, which Bio-Formats and napari open.
    """
    axes, big = axes[-len(values.shape) :], 4 * math.prod(values.shape) > _LARGEST_PLAIN_TIFF
    metadata: dict[str, Any] = {"axes": axes}
    tags: dict[str, Any] = {}
    if pixel_size_m and big:
        for axis in axes.removeprefix("T"):
            metadata |= {f"PhysicalSize{axis}": 1e6 * float(pixel_size_m), f"PhysicalSize{axis}Unit": "µm"}
        tags = {"resolution": (1e-2 / pixel_size_m,) * 2, "resolutionunit": "CENTIMETER"}
    elif pixel_size_m:
        metadata |= {"unit": "um", "pixel_size_m": float(pixel_size_m)}
        metadata |= {"spacing": 1e6 * float(pixel_size_m)} if "Z" in axes else {}
        tags = {"resolution": (1e-6 / pixel_size_m,) * 2}  # ImageJ counts pixels in the unit above.
    pages = (values[z] for z in range(len(values))) if len(axes) > 2 else iter([values])
    with replacing(path) as temporary:
        tifffile.imwrite(
            temporary,
            (np.asarray(page, np.float32) for page in pages),
            shape=values.shape,
            dtype=np.float32,
            photometric="minisblack",
            imagej=not big,
            ome=big,
            bigtiff=big,
            metadata=metadata,
            software=SOFTWARE,
            **tags,
        )
