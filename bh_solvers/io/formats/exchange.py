"""Data Exchange: frames, darks and flats. It has no scan positions."""

from bh_solvers.errors import InputError
from bh_solvers.io.formats import nexus
from bh_solvers.io.hdf5 import Source
from bh_solvers.io.options import Options
from bh_solvers.io.recording import Recording


def recognises(source: Source) -> bool:
    return source.has("exchange/data")


def read(source: Source, options: Options) -> Recording:
    if options.wants_stored_positions:
        raise InputError(
            f"{source.path} is Data Exchange, which has no scan positions. For tomography use "
            "`bh-ptycho tomo`; for a ptychographic scan give --positions"
        )
    frames = nexus.frames_of(source, options, "exchange/data")
    return Recording(
        format="Data Exchange",
        frames=frames,
        dark=source.images("exchange/data_dark"),
        flat=source.images("exchange/data_white"),
        angles=nexus.angles_of(source, len(frames), "exchange/theta"),
    )
