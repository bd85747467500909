"""PtyLab's input files."""

from bh_solvers.errors import InputError
from bh_solvers.io.formats import nexus
from bh_solvers.io.hdf5 import Source
from bh_solvers.io.hdf5_values import as_number, read_all, read_numbers
from bh_solvers.io.options import Options
from bh_solvers.io.recording import Orientation, Positions, Recording, pixel_pair
from bh_solvers.io.tables.columns import pairs_of


def recognises(source: Source) -> bool:
    return source.has("ptychogram") and source.has("encoder")


def read(source: Source, options: Options) -> Recording:
    if source.has("zled"):
        raise InputError(f"{source.path} is Fourier ptychography (it has zled), which is not supported")
    encoder, code = source.required("positions", "encoder"), source.dataset("orientation")
    bits = 0 if code is None else as_number(read_all(code), f"orientation in {source.path}") or 0
    if bits not in range(8):
        raise InputError(f"{source.path} has the orientation {bits:g}; PtyLab knows 0 to 7")
    pixel = options.pixel_size or source.quantity("length", 1.0, "dxd")
    # PtyLab's manual says (x, y), but its code takes the first column as the row.
    rows_and_columns = pairs_of(read_numbers(encoder), f"encoder in {source.path}")
    return Recording(
        format="PtyLab",
        frames=nexus.frames_of(source, options, "ptychogram"),
        positions=Positions(rows_and_columns, nexus.unit_of_positions(encoder, 1.0, options)),
        energy_kev=options.energy or nexus.photon_energy(source, [], ["wavelength"], 1.0),
        distance_m=options.distance or source.quantity("length", 1.0, "zo"),
        detector_pixel_m=pixel_pair(pixel, pixel),
        orientation=Orientation(*(bool(int(bits) & bit) for bit in (4, 2, 1))),
    )
