"""Writing a plane as NXtomo, the format of simulated holotomography."""

import numpy as np

from bh_solvers.io.outputs.atomic import PathLike
from bh_solvers.io.outputs.hdf5 import writing
from bh_solvers.quantities import HC_KEV_M
from bh_solvers.simulation.holograms import FOCUS_TO_DETECTOR_M, Plane
from bh_solvers.simulation.scans import WAVELENGTH_M


def save_nxtomo(plane: Plane, degrees: np.ndarray, path: PathLike) -> None:
    """The flats, and then the frames."""
    before = np.zeros(len(plane.flats))
    rows, columns = plane.displacements.T
    with writing(path, "simulated scan") as file:
        entry = file.create_group("entry0000")
        entry.attrs["NX_class"], entry["definition"] = "NXentry", "NXtomo"
        entry["instrument/detector/data"] = np.concatenate([plane.flats, plane.frames])
        entry["instrument/detector/image_key"] = np.repeat([1, 0], [len(before), len(degrees)])
        for name, (value, unit) in {
            "instrument/beam/incident_energy": (HC_KEV_M / WAVELENGTH_M, "keV"),
            "instrument/source/distance": (-plane.focus_distance_m, "m"),
            "instrument/detector/distance": (FOCUS_TO_DETECTOR_M - plane.focus_distance_m, "m"),
            "instrument/detector/x_pixel_size": (plane.detector_pixel_m, "m"),
            "instrument/detector/y_pixel_size": (plane.detector_pixel_m, "m"),
            "sample/rotation_angle": (np.r_[before, degrees], "degree"),
            "sample/x_translation": (np.r_[before, -columns], "m"),
            "sample/y_translation": (np.r_[before, rows], "m"),
        }.items():
            entry[name] = value
            entry[name].attrs["units"] = unit
