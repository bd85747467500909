"""Any other HDF5 file: datasets that the user names, and geometry where NeXus puts it."""

import h5py
import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.formats import nexus
from bh_solvers.io.hdf5 import Source
from bh_solvers.io.hdf5_values import read_numbers
from bh_solvers.io.options import Options
from bh_solvers.io.recording import Positions, Recording
from bh_solvers.io.stacks import Stack


def read(source: Source, options: Options) -> Recording:
    if "format_version" in source.root.attrs and not options.frames_path:
        raise InputError(f"{source.path} is a result of a reconstruction, not a scan")
    path = options.frames_path or only_images(source, 3, "name the frames with --frames-path")
    frames = nexus.frames_of(source, options, path)
    return with_nexus_geometry("HDF5", frames, source, path.strip("/").split("/")[0], options)


def with_nexus_geometry(
    format: str, frames: Stack, source: Source, entry: str, options: Options
) -> Recording:
    detector = f"{entry}/instrument/detector"
    beam, monochromator = f"{entry}/instrument/beam", f"{entry}/instrument/monochromator"
    energies = [f"{beam}/incident_energy", f"{monochromator}/energy"]
    wavelengths = [f"{beam}/incident_wavelength", f"{monochromator}/wavelength"]
    distances = [f"{detector}/detector_distance", f"{detector}/distance"]
    return Recording(
        format=format,
        frames=frames,
        energy_kev=options.energy or nexus.photon_energy(source, energies, wavelengths, 1.0),
        distance_m=options.distance or source.quantity("length", 1.0, *distances),
        detector_pixel_m=None if options.pixel_size else nexus.detector_pixel(source, detector),
        bad=nexus.pixel_mask(source, f"{detector}/pixel_mask", f"{detector}/detectorSpecific/pixel_mask"),
    )


def only_images(source: Source, axes: int, cure: str) -> str:
    """The path of the file's one real dataset with at least so many axes."""
    found = {}

    def visit(name: str, node: h5py.HLObject) -> None:
        is_real = isinstance(node, h5py.Dataset) and node.dtype.kind in "biuf"
        if is_real and node.ndim >= axes and min(node.shape[-2:]) > 3:
            found["/" + str(name)] = node.shape

    source.root.visititems(visit)
    if len(found) == 1:
        return next(iter(found))
    if not found and source.has("entry/data/data"):
        return "/entry/data/data"
    listed = ", ".join(f"{name} {shape}" for name, shape in list(found.items())[:6])
    holds = f"several sets of images ({listed})" if found else "no stack of images"
    raise InputError(f"{source.path} is HDF5 in no known layout, with {holds}: {cure}")


def positions_at(source: Source, paths: str, options: Options) -> Positions:
    """From XPATH,YPATH, or from one dataset of x, y and perhaps z."""
    datasets = [source.required("positions", path.strip()) for path in paths.split(",")]
    if len(datasets) == 2:
        return Positions(*nexus.motor_pair(datasets[1], datasets[0], None, options))
    values = np.atleast_2d(read_numbers(datasets[0]))
    if values.shape[-1] not in (2, 3):
        values = np.moveaxis(values, 0, -1)
    if len(datasets) > 2 or values.shape[-1] not in (2, 3):
        raise InputError(
            f"{paths} in {source.path} has the shape {datasets[0].shape}: positions are one dataset of "
            "(frames, 2) or (frames, 3), or two given as XPATH,YPATH"
        )
    note = f"The columns of {datasets[0].name} were read as x, then y (--position-axes)."
    unit = nexus.unit_of_positions(datasets[0], None, options)
    return Positions(values.reshape(-1, values.shape[-1])[:, [1, 0]], unit, (note,))
