"""NXtomo as ESRF's ID16A writes it: frames, darks and flats in one stack, told apart by a key."""

import h5py
import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.formats import nexus
from bh_solvers.io.hdf5 import Source
from bh_solvers.io.hdf5_values import as_text, read_all, read_numbers
from bh_solvers.io.options import Options
from bh_solvers.io.recording import Positions, Recording
from bh_solvers.io.stacks import Selected

_DATA, _FLAT, _DARK = 0, 1, 2
_MILLIMETRE, _MICROMETRE = 1e-3, 1e-6


def recognises(source: Source) -> bool:
    return bool(_entries(source))


def read(source: Source, options: Options) -> Recording:
    entry, entries = nexus.choose_entry(source, _entries(source), options)
    detector = f"{entry}/instrument/detector"
    stack = nexus.frames_of(source, options, f"{detector}/data", f"{entry}/data/data")
    # image_key_control also marks alignment frames, which image_key counts as data.
    key = source.required("image_key", f"{detector}/image_key_control", f"{detector}/image_key")
    keys = read_numbers(key).ravel()
    if len(keys) != len(stack):
        raise InputError(f"{source.path} has {len(stack)} frames but {len(keys)} values in {key.name}")
    data, flats, darks = (np.flatnonzero(keys == kind) for kind in (_DATA, _FLAT, _DARK))
    if len(data) == 0:
        raise InputError(f"{source.path} has no frames of the sample, only darks, flats or invalid ones")
    beams = [f"{entry}/instrument/beam", f"{entry}/beam"]
    energies, wavelengths = (
        [f"{beam}/incident_{name}" for beam in beams] for name in ("energy", "wavelength")
    )
    source_distance = source.quantity("length", _MILLIMETRE, f"{entry}/instrument/source/distance")
    angles = nexus.angles_of(
        source, len(stack), f"{entry}/sample/rotation_angle", f"{entry}/data/rotation_angle"
    )
    bad = nexus.pixel_mask(source, f"{detector}/pixel_mask")
    return Recording(
        format="NXtomo",
        frames=Selected(stack, data),
        positions=_positions(source, entry, keys, options) if options.wants_stored_positions else None,
        energy_kev=options.energy or nexus.photon_energy(source, energies, wavelengths, 1.0),
        distance_m=options.distance or source.quantity("length", _MILLIMETRE, f"{detector}/distance"),
        detector_pixel_m=None if options.pixel_size else nexus.detector_pixel(source, detector, _MICROMETRE),
        focus_distance_m=source_distance and -source_distance,
        bad=Selected(bad, data) if bad and len(bad) == len(stack) > 1 else bad,
        dark=Selected(stack, darks),
        flat=Selected(stack, flats),
        angles=None if angles is None else angles[data],
        entries=entries,
        notes=("The file declares a flipped detector; the frames were read as stored.",)
        * _is_flipped(source, detector),
    )


def _entries(source: Source) -> list[str]:
    def is_nxtomo(name: str) -> bool:
        # A dead link is an error if it is an entry, and otherwise no concern of ours.
        group = source.get(name) if name.startswith("entry") else source.root.get(name)
        if not isinstance(group, h5py.Group):
            return False
        return "NXtomo" in (source.text(f"{name}/definition"), as_text(group.attrs.get("definition")))

    entries = [name for name in source.members("/") if is_nxtomo(name)]
    # Diamond's is a subentry, /entry1/tomo_entry.
    parents = nexus.groups(source, "", "NXentry", "entry1", "entry")
    inner = (name for top in parents for name in nexus.groups(source, top, "NXsubentry", "tomo_entry"))
    return entries or [name for name in inner if is_nxtomo(name)]


def _positions(source: Source, entry: str, keys: np.ndarray, options: Options) -> Positions | None:
    """x is the motor spy and y is spz; the window is at (+spz, -spy)."""
    y, x = (source.dataset(f"{entry}/sample/{axis}_translation") for axis in "yx")
    if x is None or y is None:
        return None
    values, unit = nexus.motor_pair(y, x, _MILLIMETRE, options)
    return Positions((values[keys == _DATA] if len(values) == len(keys) else values) * [1, -1], unit)


def _is_flipped(source: Source, detector: str) -> bool:
    turns = [f"transformations/{name}" for name in source.members(f"{detector}/transformations")]
    names = ["x_flipped", "y_flipped", *(name for name in turns if "gravity" not in name)]
    datasets = [source.dataset(f"{detector}/{name}") for name in names]
    return any(
        as_text(read_all(d)).lower() in ("true", "1", "180", "180.0") for d in datasets if d is not None
    )
