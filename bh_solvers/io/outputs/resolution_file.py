"""The file of a ring correlation. What is not known is NaN."""

import math
from pathlib import Path
from typing import NamedTuple

from bh_solvers.analysis.resolution import RingCorrelation
from bh_solvers.io.outputs.hdf5 import provenance_in, reading, write_provenance, writing
from bh_solvers.io.outputs.nexus import default_plot
from bh_solvers.provenance import Provenance


class SavedResolution(NamedTuple):
    half_period_pixels: float
    half_period_m: float
    provenance: Provenance | None


def load_resolution(path: Path) -> SavedResolution:
    with reading(path, "ring correlation") as file:
        lengths = file.attrs["half_period_pixels"], file.attrs["half_period_m"]
        return SavedResolution(*lengths, provenance_in(file))


def save_ring_correlation(found: RingCorrelation, path: Path, provenance: Provenance) -> None:
    with writing(path, "ring correlation") as file:
        file["frequency_per_pixel"] = found.frequencies
        file["correlation"] = found.correlation
        file["half_bit_threshold"] = found.threshold
        pixel, pixels = found.pixel_size_m or math.nan, found.half_period or math.nan
        file.attrs.update(pixel_size_m=pixel, half_period_pixels=pixels, half_period_m=pixels * pixel)
        axis = (found.frequencies / pixel, "1/m") if found.pixel_size_m else (found.frequencies, "1/pixel")
        default_plot(
            file, "correlation", file["correlation"], {"frequency": axis}, "Fourier ring correlation"
        )
        write_provenance(file, provenance)
