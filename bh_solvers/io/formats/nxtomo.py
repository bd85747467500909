"""NXtomo as ESRF's ID16A writes it: frames, darks and flats in one stack, told apart by a key."""

import math
from dataclasses import replace

import h5py
import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.formats import nexus
from bh_solvers.io.formats.nxtomo_conventions import SAME_PIXEL, Conventions, pixel_conflict
from bh_solvers.io.hdf5 import Source
from bh_solvers.io.hdf5_values import as_text, read_numbers
from bh_solvers.io.options import Options
from bh_solvers.io.recording import Positions, Recording
from bh_solvers.io.stacks import Selected
from bh_solvers.quantities import format_length

DATA, _FLAT, _DARK = 0, 1, 2
UNKNOWN_FOCUS = 1.0  # metres; what nxtomomill writes where it does not know
_MILLIMETRE, _MICROMETRE = 1e-3, 1e-6


def recognises(source: Source) -> bool:
    return bool(_entries(source))


def read(source: Source, options: Options) -> Recording:
    recording, entry, keys = read_images(source, options)
    beams = [f"{entry}/instrument/beam", f"{entry}/beam"]
    energies, wavelengths = (
        [f"{beam}/incident_{name}" for beam in beams] for name in ("energy", "wavelength")
    )
    angles = nexus.angles_of(source, len(keys), *angle_paths(entry))
    recording = replace(
        recording,
        positions=_positions(source, entry, keys, options) if options.wants_stored_positions else None,
        energy_kev=options.energy or nexus.photon_energy(source, energies, wavelengths, 1.0),
        angles=None if angles is None else angles[keys == DATA],
    )
    return _with_lengths(recording, source, entry, options)


def read_images(source: Source, options: Options) -> tuple[Recording, str, np.ndarray]:
    """Without angles or geometry. Also the entry's path, and each stored frame's key."""
    entry, entries = nexus.choose_entry(source, _entries(source), options)
    detector = f"{entry}/instrument/detector"
    stack = nexus.frames_of(source, options, f"{detector}/data", f"{entry}/data/data")
    # image_key_control also marks alignment frames, which image_key counts as data.
    names = (f"{detector}/image_key_control", f"{detector}/image_key", f"{entry}/data/image_key")
    key = source.required("image_key", *names)
    keys = read_numbers(key).ravel()
    if len(keys) != len(stack):
        raise InputError(f"{source.path} has {len(stack)} frames but {len(keys)} values in {key.name}")
    data, flats, darks = (np.flatnonzero(keys == kind) for kind in (DATA, _FLAT, _DARK))
    if len(data) == 0:
        raise InputError(
            f"{source.path} has no projections: no frames of the sample, only darks, flats or invalid ones"
        )
    bad = nexus.pixel_mask(source, f"{detector}/pixel_mask")
    orientation, notes = Conventions.of(source, entry).orientation(source, detector)
    recording = Recording(
        format="NXtomo",
        frames=Selected(stack, data),
        orientation=orientation,
        bad=Selected(bad, data) if bad and len(bad) == len(stack) > 1 else bad,
        dark=Selected(stack, darks),
        flat=Selected(stack, flats),
        frames_before_flats=np.searchsorted(data, flats),
        entries=entries,
        notes=notes,
    )
    return recording, entry, keys


def angle_paths(entry: str) -> tuple[str, str]:
    return f"{entry}/sample/rotation_angle", f"{entry}/data/rotation_angle"


def _with_lengths(recording: Recording, source: Source, entry: str, options: Options) -> Recording:
    """A file may hold the detector's pixel, the pixel on the sample, or both."""
    detector, notes = f"{entry}/instrument/detector", list(recording.notes)
    distance = options.distance or source.quantity("length", _MILLIMETRE, f"{detector}/distance")
    focus = -(source.quantity("length", _MILLIMETRE, f"{entry}/instrument/source/distance") or 0.0)
    is_old = Conventions.of(source, entry).pixel_is_samples
    pitch = None if options.pixel_size else nexus.detector_pixel(source, detector, _MICROMETRE)
    at_sample = source.quantity("length", _MICROMETRE, f"{entry}/sample/x_pixel_size")
    if (is_old or at_sample) and math.isclose(focus, UNKNOWN_FOCUS):
        focus = 0.0
    if pitch and distance and not options.far_field:
        if is_old:
            stated = focus or options.focus_distance
            magnification = abs(1 + distance / stated) if stated else 1.0
            notes.append(
                f"NXtomo before version 1.5 stores the pixel on the sample: {format_length(pitch[1])}. "
                "--pixel-size gives the detector's."
            )
            pitch = pitch[0] * magnification, pitch[1] * magnification
        elif at_sample and options.focus_distance is None and options.distance is None:
            if not focus and pitch[1] > (1 + SAME_PIXEL) * at_sample > 0:
                focus = distance / (pitch[1] / at_sample - 1)
                notes.append(f"The focus distance, {format_length(focus)}, follows from the two pixel sizes.")
            magnification = abs(1 + distance / focus) if focus else 1.0
            if conflict := pixel_conflict(abs(at_sample), abs(pitch[1]), magnification):
                raise InputError(
                    f"{source.path} contradicts itself: {conflict}. To take the former, give --pixel-size "
                    f"{abs(at_sample) * magnification * 1e6:.6g}um; for the latter, {pitch[1] * 1e6:.6g}um"
                )
    return replace(
        recording, distance_m=distance, detector_pixel_m=pitch, focus_distance_m=focus or None,
        notes=tuple(notes),
    )  # fmt: skip


def _entries(source: Source) -> list[str]:
    """The entries that are NXtomo; of any other, the subentries that are, as Diamond writes them."""

    def groups(parent: str) -> list[str]:
        paths = [f"{parent}/{name}".lstrip("/") for name in source.members(parent or "/")]
        # A dead link is an error if it is an entry, and otherwise no concern of ours.
        found = [source.get(p) if p.startswith("entry") and not parent else source.root.get(p) for p in paths]
        return [path for path, node in zip(paths, found, strict=True) if isinstance(node, h5py.Group)]

    def is_nxtomo(path: str) -> bool:
        stated = source.text(f"{path}/definition"), as_text(source.get(path).attrs.get("definition"))
        return "NXtomo" in stated

    return [p for top in groups("") for p in ([top] if is_nxtomo(top) else filter(is_nxtomo, groups(top)))]


def _positions(source: Source, entry: str, keys: np.ndarray, options: Options) -> Positions | None:
    """The vertical motor is spz and the horizontal one spy; the window is at (+spz, -spy)."""
    axes = Conventions.of(source, entry).axes
    vertical, horizontal = (source.dataset(f"{entry}/sample/{axis}_translation") for axis in axes[:2])
    if vertical is None or horizontal is None:
        return None
    values, unit = nexus.motor_pair(vertical, horizontal, _MILLIMETRE, options)
    return Positions((values[keys == DATA] if len(values) == len(keys) else values) * [1, -1], unit)
