"""ID16A's HDF5 files from before NXtomo. They hold frames and motor positions, but no geometry."""

import re

import h5py
import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.formats import nexus
from bh_solvers.io.hdf5 import Source
from bh_solvers.io.hdf5_values import as_text, read_all
from bh_solvers.io.options import Options
from bh_solvers.io.recording import Positions, Recording

_CAMERAS = ("entry_0000/instrument/Frelon", "entry_0000/instrument/PCIe", "entry_0000/ESRF-ID16A/PCIe")
_HEADERS = tuple(f"{camera}/header" for camera in _CAMERAS)
_FRAMES = ("entry_0000/measurement/data", *(f"{camera}/data" for camera in _CAMERAS))


def recognises(source: Source) -> bool:
    return any(source.has(header) for header in _HEADERS)


def read(source: Source, options: Options) -> Recording:
    positions = None
    if options.wants_stored_positions:
        spz, spy = _motor(source, "spz"), _motor(source, "spy")
        if len(spz) != len(spy):
            raise InputError(f"{source.path} has {len(spy)} values of spy but {len(spz)} of spz")
        positions = Positions(np.stack([spz, -spy], axis=1), 1e-6) if len(spy) else None
    frames = nexus.frames_of(source, options, *_FRAMES)
    return Recording(format="ID16A HDF5", frames=frames, positions=positions, usual_unit=1e-6)


def _motor(source: Source, name: str) -> np.ndarray:
    """Blank-separated µm: a dataset in the header, or a `name = values` line in a header of text."""
    header = next(path for path in _HEADERS if source.has(path))
    is_group = isinstance(source.get(header), h5py.Group)
    dataset = source.dataset(f"{header}/{name}" if is_group else header)
    text = "" if dataset is None else " ".join(as_text(value) for value in read_all(dataset).ravel())
    if not is_group:
        line = re.search(rf"\b{name}[\"']?\s*[=:]\s*[\"']?([^;\"'\n]*)", text)
        text = line[1] if line else ""
    try:
        return np.array([float(value) for value in text.split()])
    except ValueError as error:
        raise InputError(f"{name} in {source.path} is not a list of numbers: give --positions") from error
