"""What --air was given: the word "auto", or a mask of the air."""

from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.options import file_or_array
from bh_solvers.io.recognition import side_images


def read_air_mask(air: Any) -> np.ndarray | None:
    """(rows, columns), true in the air; None for "auto" and for None.

    air: an array, or an image's file as --mask takes them. Either is non-zero in the air, and NaN is not air.
    """
    if air is None or (isinstance(air, str) and air == "auto"):
        return None
    location = file_or_array(air, "--air")
    name = location if isinstance(location, str) else "the array"
    if isinstance(location, str) and location.startswith("::"):
        raise InputError(f"--air needs the file of its mask too, as FILE{location}")
    try:
        images = side_images(location, Path(), "--air")[0]
    except InputError as error:
        raise InputError(f"--air must be auto or a mask of the air: {error}") from error
    if len(images) != 1:
        raise InputError(f"{name} holds {len(images)} images, and --air takes one")
    mask = np.nan_to_num(images[0]) != 0
    if not mask.any():
        raise InputError(f"{name} marks no air: the mask of --air must be non-zero in the air")
    return mask
