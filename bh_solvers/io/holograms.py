"""The planes of a holotomography, from NXtomo files or EDF folders. See docs/holotomography.md."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.acquisition.geometry import doubt_about_propagation
from bh_solvers.acquisition.holograms import Holograms
from bh_solvers.acquisition.scan import odd_references_of
from bh_solvers.errors import InputError
from bh_solvers.io.assembly import Examined, assemble
from bh_solvers.io.formats import id16a_planes
from bh_solvers.io.options import PIXELS, GivenArray, Options, parse_options
from bh_solvers.io.ordering import natural_key
from bh_solvers.io.plane_tables import for_each_plane, is_beamlines, table_beside
from bh_solvers.io.recognition import read_recording
from bh_solvers.io.recording import Positions, Recording, select
from bh_solvers.io.tables.columns import checked_angles, read_angles
from bh_solvers.quantities import format_length

_LATER = GivenArray(np.zeros((0, 2)))
"""As positions, it keeps a reader from the file's own, which may be broken."""
_SAME_DEGREES = 0.002  # half the step of 40 000 angles
_LEAST_TURN = 5.0  # degrees. An encoder's jitter during a scan at one angle stays far below it.
_SAME_ENERGY, _SAME_LENGTH = 1e-3, 5e-3  # relative; an .info file rounds the pixel that gives its L


def are_holograms(paths: Sequence[Path], angles: Any = None, **geometry: Any) -> bool:
    """Whether the first input holds one frame at each of its angles, as no ptychographic scan does.

    Given `angles`, one for each of several inputs, say that these are scans whatever they store.
    """
    if not paths or geometry.get("far_field"):
        return False
    first = min(paths, key=natural_key)
    try:
        if angles is not None and len(paths) > 1 and len(_given_angles(angles)) == len(paths):
            return False
        if id16a_planes.recognises(first):
            return True
        options = parse_options(geometry)
        return _turns(read_recording(first, replace(options, positions=options.positions and _LATER)).angles)
    except InputError:  # The reader of scans says what is wrong.
        return False


def read_holograms(paths: Sequence[Path], angles: Any = None, **geometry: Any) -> Holograms:
    """angles: degrees or a table's path, in place of the stored ones. `geometry` is as for `load`."""
    given = parse_options(geometry)
    options = replace(given, positions=None)
    places: list[tuple[Path, str | None, int | None]] = []
    for path in paths:
        entries = () if options.entry else _recording(path, replace(options, positions=_LATER)).entries
        places += [(path, entry, number) for number, entry in enumerate(entries, 1)] or [(path, None, None)]
    for name in ("focus_distance", "distance"):
        if len(places) > 1 and getattr(options, name) is not None:
            raise InputError(
                f"--{name.replace('_', '-')} differs between planes, so each file must give its own"
            )
    read = []
    for (path, entry, number), positions in zip(
        places, for_each_plane(given, [p[0] for p in places]), strict=True
    ):
        table = Path(str(positions)) if is_beamlines(positions, options) else None
        table = table if positions else table_beside(path, number)
        own = replace(options, entry=entry or options.entry, positions=_LATER if table else positions)
        name = f"{path.name}:{entry}" if entry else path.name or str(path)
        read.append(_plane(name, _recording(path, own), options, angles, table))
    read.sort(key=lambda plane: plane[1].scan.pixel_size_m or 0.0)
    names, examined, recordings = zip(*read, strict=True)
    _check_agreement(names, examined, [recording.angles for recording in recordings])
    tables = [Path(angles)] if isinstance(angles, str | os.PathLike) else []
    odd = [odd_references_of(each.scan) for each in examined]
    notes = [note for each in examined for note in each.scan.notes]
    notes += [f"{name}: {note}" for name, each in zip(names, odd, strict=True) for note in each.notes]
    return Holograms(
        planes=tuple(each.scan for each in examined),
        angles=np.asarray(recordings[0].angles, float),
        names=names,
        flats=tuple(
            len(recording.flat or ()) - len(each.flats)
            for recording, each in zip(recordings, odd, strict=True)
        ),
        notes=tuple(dict.fromkeys(notes)),
        inputs=tuple(sorted(paths, key=natural_key)),
        files=tuple(dict.fromkeys([*tables, *(file for each in examined for file in each.files)])),
    )


def _recording(path: Path, options: Options) -> Recording:
    return read_recording(path, options, id16a_planes.read if id16a_planes.recognises(path) else None)


def _given_angles(angles: Any) -> np.ndarray:
    is_table = isinstance(angles, str | os.PathLike)
    return read_angles(Path(angles)) if is_table else checked_angles(angles, "--angles")


def _turns(angles: np.ndarray | None) -> bool:
    """Whether most frames have an angle of their own."""
    if angles is None or len(angles) <= id16a_planes.RETAKES or not np.isfinite(angles).all():
        return False
    # With two frames or more at each angle, most gaps are only the encoder's jitter.
    span, usual = np.ptp(angles), np.median(np.diff(np.sort(angles)))
    return bool(span > _LEAST_TURN and usual > 0.2 * span / len(angles))


def _plane(
    name: str, recording: Recording, options: Options, angles: Any, table: Path | None
) -> tuple[str, Examined, Recording]:
    """table: the beamline's, of the displacements."""
    if not _turns(recording.angles):
        raise InputError(
            f"{name} does not hold one frame at each angle, as the other inputs do: give only the planes. "
            "A scan of the beam is for `bh-ptycho reconstruct`, whose result --probe takes"
        )
    recording = _without_retakes(recording)
    count = len(recording.frames)
    if angles is not None:
        recording = replace(recording, angles=_given_angles(angles))
    if recording.angles is None or len(recording.angles) != count:
        raise InputError(f"{name} has {count} frames, and --angles needs one angle for each")
    if table:
        note = f"The displacements of {name} were read from {table.name}, as the sample's in detector pixels."
        positions = replace(id16a_planes.displacements(table, count), notes=(note,))
        recording = replace(recording, positions=positions, files=(*recording.files, table))
    if recording.positions is None:
        note = f"{name} gives no displacements, so the sample is taken to stand still."
        recording = replace(recording, positions=Positions(np.zeros((count, 2)), PIXELS, (note,)))
    examined = assemble(recording, replace(options, far_field=False), name)
    scan, has_focus = examined.scan, examined.focus_distance_m is not None
    if (scan.distance_m or 0) < 0:
        raise InputError(f"{name} lies before the focus, and holotomography needs every plane behind it")
    size = max(recording.frames.shape[1:])
    if doubt := doubt_about_propagation(scan.fresnel * examined.bin**2, 0, size, has_focus):
        raise InputError(f"{name}: {doubt}")
    if (span := np.ptp(scan.positions, axis=0).max()) * examined.bin > size:
        raise InputError(
            f"{name}: the displacements span {span:.3g} pixels, more than a frame. Their unit is probably "
            "wrong: give it with --position-unit"
        )
    return name, examined, recording


def _without_retakes(recording: Recording) -> Recording:
    """Frames at the end that turn back are retakes, in a file that does not mark them."""
    angles = recording.angles
    assert angles is not None
    steps = np.diff(angles)
    onwards = steps * np.sign(np.median(steps)) > _SAME_DEGREES
    count = len(angles) if onwards.all() else 1 + int(onwards.argmin())
    if not 0 < len(angles) - count <= id16a_planes.RETAKES:
        return recording
    notes = (*recording.notes, f"The last {len(angles) - count} frames are retakes, and were left out.")
    return replace(select(recording, np.arange(count)), angles=angles[:count], notes=notes)


def _check_agreement(names: Sequence[str], planes: Sequence[Examined], angles: Sequence[np.ndarray]) -> None:
    def length(plane: Examined) -> float | None:
        return plane.focus_distance_m and plane.distance_m and plane.focus_distance_m + plane.distance_m

    first, step = planes[0], float(np.median(abs(np.diff(angles[0]))))
    for i, (name, plane, own) in enumerate(zip(names, planes, angles, strict=True)):
        both = partial(_disagreement, name, names[0])
        if not math.isclose(plane.energy_kev or 0, first.energy_kev or 0, rel_tol=_SAME_ENERGY):
            raise InputError(both(f"an energy of {plane.energy_kev:.5g} keV", f"{first.energy_kev:.5g} keV"))
        if len(own) != len(angles[0]):
            raise InputError(both(f"{len(own)} angles", len(angles[0])))
        if abs(own - angles[0]).max() > max(step / 4, 5 * _SAME_DEGREES):
            k = int(abs(own - angles[0]).argmax())
            raise InputError(both(f"frame {k} at the angle {own[k]:g}°", f"at {angles[0][k]:g}°"))
        if (a := length(plane)) and (b := length(first)) and not math.isclose(a, b, rel_tol=_SAME_LENGTH):
            raise InputError(both(f"{format_length(a)} from the focus to the detector", format_length(b)))
        if (shape := plane.scan.frames.shape[1:]) != first.scan.frames.shape[1:]:
            raise InputError(both(f"frames of {shape}", first.scan.frames.shape[1:]))
        if i and math.isclose(plane.scan.fresnel, planes[i - 1].scan.fresnel, rel_tol=1e-5):
            raise InputError(
                f"{names[i - 1]} and {name} were taken at the same distance, and hold one frame at each "
                "angle: a holotomography has one input for each distance"
            )


def _disagreement(name: str, other: str, own: object, others: object) -> str:
    return f"the planes disagree: {name} has {own}, and {other} {others}"
