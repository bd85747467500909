"""Open a scan, whatever its format."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from bh_solvers.errors import InputError
from bh_solvers.io.assembly import Examined, assemble
from bh_solvers.io.formats import cxi
from bh_solvers.io.hdf5 import opened
from bh_solvers.io.options import parse_options
from bh_solvers.ptycho.scan import Scan

PathLike = str | os.PathLike[str]


def load(path: PathLike, **geometry: Any) -> Scan:
    """Read a scan."""
    examined = examine(path, **geometry)
    if examined.doubt:
        raise InputError(examined.doubt)
    return examined.scan


def examine(path: PathLike, **geometry: Any) -> Examined:
    """As `load`, but an implausible geometry is reported in `doubt` and not raised."""
    options = parse_options(geometry)
    with opened(Path(path)) as source:
        recording = replace(cxi.read(source, options), files=source.files)
    return assemble(recording, options, os.fspath(path))
