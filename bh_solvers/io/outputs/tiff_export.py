"""An image as a float TIFF that ImageJ and other viewers open with its scale."""

import numpy as np
import tifffile

from bh_solvers.io.outputs.atomic import PathLike, replacing
from bh_solvers.io.outputs.claims import SOFTWARE


def save_tiff(image: np.ndarray, pixel_size_m: float | None, path: PathLike) -> None:
    """The resolution tags count pixels per micrometre, which is how ImageJ reads them."""
    metadata, resolution = {}, None
    if pixel_size_m is not None:
        metadata, resolution = {"unit": "um", "pixel_size_m": float(pixel_size_m)}, (1e-6 / pixel_size_m,) * 2
    with replacing(path) as temporary:
        tifffile.imwrite(
            temporary,
            np.asarray(image, np.float32),
            imagej=True,
            resolution=resolution,
            metadata=metadata,
            software=SOFTWARE,
        )
