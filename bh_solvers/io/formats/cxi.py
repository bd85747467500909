"""CXI in its dialects (CDTools, PyNX), and NXcxi_ptycho, which is CXI with NeXus units."""

import math
import re
from contextlib import suppress

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.formats import nexus, transformations
from bh_solvers.io.hdf5 import DeadLink, Source
from bh_solvers.io.hdf5_values import as_text, read_numbers, scale_of
from bh_solvers.io.options import Options
from bh_solvers.io.recording import Orientation, Positions, Recording
from bh_solvers.quantities import JOULES_PER_KEV

_HAS_SIGNAL = 0x1000
_UPRIGHT = np.array([[0.0, -1, 0], [-1, 0, 0]])
"""CXI's default steps from row to row and from column to column: down, and right as the source sees it."""


def recognises(source: Source) -> bool:
    entries = _entries(source)
    return bool(entries) and (
        source.has("cxi_version") or source.has(f"{entries[0]}/data_1") or _is_nexus(source, entries[0])
    )


def read(source: Source, options: Options) -> Recording:
    entry, entries = nexus.choose_entry(source, _entries(source), options)
    is_nexus = _is_nexus(source, entry)
    instrument = nexus.group(source, entry, "NXinstrument", "instrument_1", "instrument")
    sample = nexus.group(source, entry, "NXsample", "sample_1", "sample")
    stages = nexus.group(source, sample, "NXtransformations", "transformations")
    detector, *aliases = _detectors(source, instrument, options)
    frames = nexus.frames_of(
        source, options, f"{entry}/data_1/data", f"{detector}/data", f"{entry}/data/data"
    )
    basis, pixel = _basis(source, detector)
    orientation, basis = _turn_upright(basis)
    # In NXcxi_ptycho the source's energy is the storage ring's.
    beams = nexus.groups(source, instrument, "NXbeam", "beam_1", "beam")
    beams += [f"{instrument}/source_1"] * (not is_nexus)
    energies = [
        f"{beam}/{name}" for beam in beams for name in ("energy", "incident_beam_energy", "incident_energy")
    ]
    wavelengths = [f"{beam}/{name}" for beam in beams for name in ("wavelength", "incident_wavelength")]
    pixels = (nexus.detector_pixel(source, name) for name in (detector, *aliases))
    rotations = transformations.vertical_rotations(source, stages) if is_nexus else []
    return Recording(
        format="NXcxi_ptycho" if is_nexus else "CXI",
        frames=frames,
        positions=_positions(source, entry, sample, stages, basis, len(frames), options)
        if options.wants_stored_positions
        else None,
        energy_kev=options.energy or nexus.photon_energy(source, energies, wavelengths, 1 / JOULES_PER_KEV),
        distance_m=options.distance
        or source.quantity("length", 1.0, *(f"{name}/distance" for name in (detector, *aliases)))
        or _corner_distance(source, detector),
        detector_pixel_m=None if options.pixel_size else next(filter(None, pixels), pixel),
        orientation=orientation,
        bad=nexus.bit_mask(source.images(f"{detector}/mask"), ~_HAS_SIGNAL)
        or nexus.pixel_mask(source, f"{detector}/pixel_mask"),
        dark=source.images(f"{detector}/data_dark", f"{detector}/dark"),
        flat=source.images(f"{detector}/data_white"),
        angles=nexus.angles_of(source, len(frames), f"{sample}/rotation_angle", *rotations[:1]),
        entries=entries,
    )


def _entries(source: Source) -> list[str]:
    entries = [name for name in source.members("/") if re.fullmatch("entry_[1-9][0-9]*", name)]
    # PyNX appends its results to a scan as further entries, which have no frames.
    places = ("data_1/translation", "instrument_1/detector_1/data", "sample_1/geometry_1/translation")
    scans = [name for name in entries if any(source.has(f"{name}/{p}") for p in places)]
    declared = [name for name in nexus.groups(source, "", "NXentry", "entry") if _is_nexus(source, name)]
    return list(dict.fromkeys(scans + declared)) or entries


def _detectors(source: Source, instrument: str, options: Options) -> list[str]:
    """The group with the frames, then others with the same frames: Diamond splits a detector over two."""
    found = nexus.groups(source, instrument, "NXdetector", "detector_1", "detector")
    shapes = {}
    for name in found:
        # A dead link is reported when the frames are opened.
        with suppress(DeadLink):
            shape = getattr(source.get(f"{name}/data"), "shape", None) or ()
            if len(shape) > 2:
                shapes[name] = (math.prod(shape[:-2]), *shape[-2:])
    chosen = [name for name in found if f"{name}/data" == (options.frames_path or "").strip("/")]
    chosen = chosen or [name for name in found if name.endswith("/detector_1")] or list(shapes)
    if len(chosen) > 1 and not options.frames_path:
        raise InputError(
            f"{source.path} has several detectors: choose one, as in --frames-path {chosen[0]}/data"
        )
    main = next(iter(chosen or found), f"{instrument}/detector_1")
    return [main, *(name for name in shapes if name != main and shapes[name] == shapes.get(main))]


def _is_nexus(source: Source, entry: str) -> bool:
    return source.text(f"{entry}/definition") in ("NXcxi_ptycho", "NXptycho")


def _basis(source: Source, detector: str) -> tuple[np.ndarray, tuple[float, float] | None]:
    """The unit steps (2, 3) along rows and columns, and their lengths if the file has them."""
    dataset = source.dataset(f"{detector}/basis_vectors")
    if dataset is None:
        return _UPRIGHT, None
    basis = np.squeeze(read_numbers(dataset)) * scale_of(dataset, "length", 1.0)
    basis = basis.T if basis.shape == (3, 2) else basis
    if basis.shape != (2, 3) or not np.isfinite(basis).all() or not np.cross(*basis)[2]:
        raise InputError(f"{dataset.name} in {source.path} is not two vectors that span a detector")
    height, width = np.linalg.norm(basis, axis=1).tolist()
    return basis / [[height], [width]], (height, width)


def _turn_upright(basis: np.ndarray) -> tuple[Orientation, np.ndarray]:
    """The quarter turn or mirror that brings the detector nearest to the default, and its basis then."""
    overlap = basis @ _UPRIGHT.T
    transpose = bool(abs(overlap[0, 1] * overlap[1, 0]) > abs(overlap[0, 0] * overlap[1, 1]))
    basis = basis[::-1] if transpose else basis
    signs = np.where((basis * _UPRIGHT).sum(axis=1) < 0, -1, 1)
    return Orientation(transpose, bool(signs[0] < 0), bool(signs[1] < 0)), basis * signs[:, None]


def _corner_distance(source: Source, detector: str) -> float | None:
    corner = source.dataset(f"{detector}/corner_position")
    if corner is None or corner.size != 3:
        return None
    return float(read_numbers(corner).ravel()[2] * scale_of(corner, "length", 1.0)) or None


def _positions(
    source: Source, entry: str, sample: str, stages: str, basis: np.ndarray, count: int, options: Options
) -> Positions | None:
    """The sample moves by t, so the window moves by -t on it."""
    dataset = source.dataset(f"{sample}/geometry_1/translation", f"{entry}/data_1/translation")
    if dataset is None:
        motion = transformations.translation(source, stages, options)
        if motion is None:
            return None
        translation, unit = motion
    else:
        translation, unit = (
            np.atleast_2d(read_numbers(dataset)),
            nexus.unit_of_positions(dataset, 1.0, options),
        )
        by_pynx = "pynx" in as_text(source.root.attrs.get("creator")).lower()
        axes_first = translation.shape[0] in (2, 3) and translation[0].size == count
        axes_last = translation.shape[-1] in (2, 3) and translation[..., 0].size == count
        if axes_first and axes_last and translation.shape == (3, 3) and not by_pynx:
            # Three positions: z, which does not move, tells the layouts apart.
            by_pynx = bool(np.ptp(translation[2]) == 0 and np.ptp(translation[:, 2]) > 0)
        if translation.shape[-1] not in (2, 3) or (axes_first and (by_pynx or not axes_last)):
            translation = np.moveaxis(translation, 0, -1)
        if translation.shape[-1] not in (2, 3):
            raise InputError(
                f"{dataset.name} in {source.path} has the shape {dataset.shape}, not (frames, 3)"
            )
        translation = translation.reshape(-1, translation.shape[-1])
    # An unused z is sometimes NaN.
    axes = 3 if translation.shape[1] == 3 and basis[:, 2].any() else 2
    return Positions(-translation[:, :axes] @ basis[:, :axes].T, unit)
