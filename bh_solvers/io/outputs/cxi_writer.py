"""Writing a scan as CXI, the format of simulated scans."""

import h5py
import numpy as np
from scipy import constants

from bh_solvers.acquisition.scan import Scan
from bh_solvers.io.outputs.atomic import PathLike
from bh_solvers.io.outputs.hdf5 import writing


def save_cxi(scan: Scan, path: PathLike) -> None:
    """In the near field the beam is parallel, so the detector's pixel is the object's."""
    assert scan.pixel_size_m and scan.wavelength_m and scan.distance_m
    count, rows, columns = scan.frames.shape
    pitch = np.full(2, scan.pixel_size_m)
    if scan.far_field:
        pitch = scan.wavelength_m * scan.distance_m / (pitch * (rows, columns))
    with writing(path, "simulated scan") as file:
        file["cxi_version"] = 160
        entry = file.create_group("entry_1")
        entry["instrument_1/source_1/energy"] = constants.h * constants.c / scan.wavelength_m
        # CXI stores the sample's (x, y, z); with these basis vectors the window is at (y, x) / pixel.
        translation = np.column_stack([scan.positions[:, ::-1] * scan.pixel_size_m, np.zeros(count)])
        entry["sample_1/geometry_1/translation"] = translation
        detector = entry.create_group("instrument_1/detector_1")
        detector["basis_vectors"] = [[0, -pitch[0], 0], [-pitch[1], 0, 0]]
        detector["y_pixel_size"], detector["x_pixel_size"] = pitch
        detector["distance"] = scan.distance_m
        detector["data"] = scan.frames[:]
        detector["data"].attrs["axes"] = "translation:y:x"
        for name, image in {"data_white": scan.flat, "data_dark": scan.dark}.items():
            if image is not None:
                detector[name] = image
        if scan.mask is not None:
            detector["mask"] = np.logical_not(scan.mask).astype(np.uint32)
        entry["data_1/data"] = h5py.SoftLink(detector["data"].name)
        for group in (entry["data_1"], detector):
            group["translation"] = h5py.SoftLink("/entry_1/sample_1/geometry_1/translation")
