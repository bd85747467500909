"""The file of a ring correlation. What is not known is NaN."""

import math
from pathlib import Path

from bh_solvers.analysis.resolution import RingCorrelation
from bh_solvers.io.outputs.hdf5 import writing


def save_ring_correlation(found: RingCorrelation, path: Path) -> None:
    with writing(path, "ring correlation") as file:
        file["frequency_per_pixel"] = found.frequencies
        file["correlation"] = found.correlation
        file["half_bit_threshold"] = found.threshold
        pixel, pixels = found.pixel_size_m or math.nan, found.half_period or math.nan
        file.attrs.update(pixel_size_m=pixel, half_period_pixels=pixels, half_period_m=pixels * pixel)
