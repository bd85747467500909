"""An Eiger detector's master file, whose frames are in the data files that it links to."""

import re

from bh_solvers.io.formats import generic
from bh_solvers.io.hdf5 import DatasetStack, Source
from bh_solvers.io.options import Options
from bh_solvers.io.recording import Recording
from bh_solvers.io.stacks import Joined


def recognises(source: Source) -> bool:
    return bool(_links(source))


def read(source: Source, options: Options) -> Recording:
    if options.frames_path:
        return generic.read(source, options)
    parts = [DatasetStack(source.required("frames", f"entry/data/{name}")) for name in _links(source)]
    return generic.with_nexus_geometry("Eiger", Joined(parts), source, "entry", options)


def _links(source: Source) -> list[str]:
    names = [name for name in source.members("entry/data") if re.fullmatch("data_[0-9]+", name)]
    return sorted(names, key=lambda name: int(name[5:]))
