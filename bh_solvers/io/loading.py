"""Open a scan, a series or a probe, whatever the format. docs/formats.md describes formats and options."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import Scan, checked_probe
from bh_solvers.errors import InputError
from bh_solvers.io.assembly import Examined
from bh_solvers.io.file_kinds import kind_of
from bh_solvers.io.hdf5 import opened
from bh_solvers.io.hdf5_values import read_all
from bh_solvers.io.numpy_files import open_arrays, pick
from bh_solvers.io.options import parse_options
from bh_solvers.io.recognition import read_recording, split_location
from bh_solvers.io.recording import stored_probe
from bh_solvers.io.series_input import PathLike, SeriesInput, examine_one, find_scans

__all__ = ["Examined", "SeriesInput", "examine", "files_read", "load", "find_scans", "read_probe"]


def load(path: PathLike, **geometry: Any) -> Scan:
    """The scan, or an InputError if it cannot be read or its geometry is absent or implausible."""
    return examine(path, **geometry).checked()


def examine(path: PathLike, scans: int = 1, /, **geometry: Any) -> Examined:
    """As `load`, but with what the file said, and an implausible geometry is returned as `doubt`.

    scans: how many will be open at once. Frames are read now only if those of all would make a small stack.
    """
    return examine_one(_path(path), parse_options(geometry), scans)


def files_read(path: PathLike, **geometry: Any) -> tuple[Path, ...]:
    """Every file that `load` reads: links, virtual sources and side files too. It needs no geometry."""
    return read_recording(_path(path), parse_options(geometry)).files


def read_probe(path: PathLike) -> np.ndarray:
    """(modes, h, w) complex64, from a .npy, or the `probe` of a .npz or an HDF5 file such as a result."""
    file, inner = split_location(str(_path(path)))
    if kind_of(file) == "hdf5":
        with opened(file) as source:
            array = read_all(source.required("probe", inner or "probe"))
    else:
        arrays = open_arrays(file)
        array = pick(arrays, inner or ("probe" if "probe" in arrays else None), file).read()
    modes = stored_probe(array)
    return checked_probe(array if modes is None else modes, f"the probe in {file}")


def _path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise InputError(f"the input must be a path, not {path!r:.60}")
    return Path(path)
