"""From what a file says and what the user says to a Scan."""

import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io import detector
from bh_solvers.io.options import PIXELS, Options, Unit
from bh_solvers.io.recording import Positions, Recording
from bh_solvers.io.stacks import InMemory, Mapped, Masked, Stack
from bh_solvers.ptycho import geometry
from bh_solvers.ptycho.scan import Scan, check_shape, checked_probe, counts_of
from bh_solvers.quantities import HC_KEV_M, format_length

SMALL_STACK_BYTES = 16 << 20
"""Frames up to this size are read at once; larger stacks stay on disk."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Examined:
    """A scan before its plausibility is checked, with the beamline's geometry: the file's, or the options'.

    doubt: the message with which `load` refuses the scan, or None.
    distance_m: sample to detector. focus_distance_m: focus to sample, None in a parallel beam.
    detector_pixel_m: before binning; the object's pixel is bin × detector_pixel_m / |magnification|.
    magnification: None in the far field. Where it is negative, the frames have been turned by 180°.
    """

    scan: Scan
    doubt: str | None
    format: str
    energy_kev: float | None
    distance_m: float | None
    focus_distance_m: float | None
    detector_pixel_m: float | None
    magnification: float | None
    bin: int
    files: tuple[Path, ...]

    def checked(self) -> Scan:
        if self.doubt:
            raise InputError(self.doubt)
        return self.scan


def assemble(recording: Recording, options: Options, name: str) -> Examined:
    """`name` is what messages call the input."""
    stored = recording.frames.shape[1:]
    positions = _matching_positions(recording, name)
    notes = [*recording.notes, *positions.notes]
    energy = options.energy or recording.energy_kev
    distance = options.distance or recording.distance_m
    pitch = options.pixel_size or _square_pixel(recording, name)
    focus = (recording.focus_distance_m if options.focus_distance is None else options.focus_distance) or None
    _check_ranges(energy, distance, pitch, name)
    wavelength = HC_KEV_M / energy if energy else None

    frames, good = _frames_and_mask(recording, name)
    dark, flat = (_few_images(getattr(recording, kind), stored, kind, name) for kind in ("dark", "flat"))
    if flat is not None and not (flat > 0).any():
        flat = None
        notes.append("The flat holds no counts and was left out.")
    far_field = _is_far_field(recording, options, bool(energy and distance and pitch), frames, good)
    in_pixels = (options.position_unit or positions.unit or recording.usual_unit) == PIXELS
    known = {"--energy": energy, "--distance": distance, "--pixel-size": pitch}

    magnification = pixel = probe = None
    if far_field:
        probe = _usable_probe(recording, options)
        # The object's pixel times the frames' size: it does not change with the crop.
        extent = None
        if wavelength and distance and pitch:
            extent = geometry.far_field_pixel(wavelength, distance, pitch, 1)
        elif recording.object_pixel_m and stored[0] == stored[1]:
            extent = recording.object_pixel_m * stored[0]
        elif not in_pixels:
            raise _absent_geometry(known, name, "")
        view, centring = detector.far_field_view(
            detector.mean_pattern(frames, good, dark),
            recording.orientation,
            options,
            square=extent is not None,
            find_centre=probe is None,
        )
        notes += centring
        upright_shape = stored[::-1] if recording.orientation.transpose else stored
        probe = probe if view.size == upright_shape else None
        pixel = extent / view.size[0] if extent else None
        per_stored_pixel = np.divide(view.size, upright_shape)
        model_distance, focus = distance, None
    else:
        if not (wavelength and distance and pitch):
            raise _absent_geometry(known, name, ", or --far-field for diffraction patterns" * in_pixels)
        beam = geometry.parallel_beam(pitch, distance, focus)
        magnification, model_distance = beam.magnification, beam.distance_m
        orientation = detector.turned(recording.orientation) if magnification < 0 else recording.orientation
        view = detector.near_field_view(stored, orientation, options)
        pixel, per_stored_pixel = beam.pixel_size_m * view.bin, np.full(2, 1 / view.bin)

    values = positions.values if options.position_axes is None else positions.values @ options.position_axes.T
    unit = options.position_unit or positions.unit
    unit = unit or _unstated_unit(recording.usual_unit, values, pixel, max(view.shape), notes)
    if isinstance(unit, str):
        windows = values * per_stored_pixel
    else:
        assert pixel is not None
        windows = values * (unit / pixel)

    if not view.keeps(stored):
        frames = Mapped(frames, view.counts, view.shape, np.float32)
        good = view.good(np.ones(stored, bool) if good is None else good)
        dark, flat = (None if images is None else view.counts(images) for images in (dark, flat))
    small = 4 * len(frames) * stored[0] * stored[1] <= SMALL_STACK_BYTES
    scan = Scan(
        frames[:] if small else frames,
        windows,
        pixel_size_m=pixel,
        wavelength_m=wavelength,
        distance_m=model_distance,
        far_field=far_field,
        mask=None if good is None or good.all() else good,
        flat=flat,
        dark=dark,
        probe=probe,
        notes=tuple(notes),
    )
    return Examined(
        scan=scan,
        doubt=_doubt(scan, view.bin, max(stored), focus is not None, name),
        format=recording.format,
        energy_kev=energy,
        distance_m=distance,
        focus_distance_m=focus,
        detector_pixel_m=pitch,
        magnification=magnification,
        bin=view.bin,
        files=recording.files,
    )


def _matching_positions(recording: Recording, name: str) -> Positions:
    positions = recording.positions
    if positions is None:
        raise InputError(
            f"{name} ({recording.format}) has no scan positions: give a table of them with --positions, "
            "or their dataset with --positions-path"
        )
    if len(positions.values) != len(recording.frames):
        raise InputError(
            f"{name} has {len(recording.frames)} frames but there are {len(positions.values)} positions: "
            "give one for each frame with --positions"
        )
    return replace(positions, values=np.asarray(positions.values, np.float64))


def _square_pixel(recording: Recording, name: str) -> float | None:
    if recording.detector_pixel_m is None:
        return None
    height, width = np.abs(recording.detector_pixel_m).tolist()
    if abs(height - width) > 1e-3 * width:
        raise InputError(
            f"{name} has pixels of {format_length(height)} × {format_length(width)}, and only square ones "
            "are supported. If the file is wrong, give --pixel-size"
        )
    return width


def _check_ranges(energy: float | None, distance: float | None, pitch: float | None, name: str) -> None:
    """From the far infrared to gamma rays: only a wrong unit or sign falls outside."""
    for what, value, unit, low, high, flag in (
        ("photon energy", energy, "keV", 1e-6, 1e3, "--energy"),
        ("detector distance", distance, "m", 1e-9, 200, "--distance"),
        ("detector pixel", pitch, "m", 1e-12, 5e-3, "--pixel-size"),
    ):
        if value is not None and not low <= value <= high:
            raise InputError(
                f"{name}: a {what} of {value:.4g} {unit} is implausible, so its unit or sign is probably "
                f"wrong. Give it, with its unit, by {flag}"
            )


def _absent_geometry(known: dict[str, float | None], name: str, otherwise: str) -> InputError:
    examples = {"--energy": "12.658keV", "--distance": "1.12m", "--pixel-size": "55um"}
    words = {"--energy": "photon energy", "--distance": "detector distance", "--pixel-size": "pixel size"}
    absent = [flag for flag, value in known.items() if not value]
    return InputError(
        f"{name} does not give the {' or the '.join(words[flag] for flag in absent)}: "
        f"add options like {' '.join(f'{flag} {examples[flag]}' for flag in absent)}{otherwise}"
    )


def _frames_and_mask(recording: Recording, name: str) -> tuple[Stack, np.ndarray | None]:
    frames, good = recording.frames, None
    if 4 * math.prod(frames.shape) <= SMALL_STACK_BYTES:
        frames = InMemory(frames[:])
    for bad in (recording.bad, recording.also_bad):
        if bad is None:
            continue
        if bad.shape not in (frames.shape, (1, *frames.shape[1:])):
            shape = bad.shape[1:] if len(bad) == 1 else bad.shape
            raise InputError(f"{name}: the mask has the shape {shape} but the frames have {frames.shape}")
        if len(bad) == 1:
            good = (bad[0] == 0) & (True if good is None else good)
        else:
            frames = Masked(frames, bad)
    return frames, good


def _few_images(images: Stack | None, stored: tuple[int, ...], kind: str, name: str) -> np.ndarray | None:
    """Darks or flats as counts. Many large ones are averaged in groups, to bound the memory."""
    if images is None or len(images) == 0:
        return None
    if images.shape[1:] != stored:
        raise InputError(f"{name}: the {kind} has the shape {images.shape[1:]} but a frame has {stored}")
    check_shape(images.shape)
    most = max(3, images.block)
    if len(images) <= most:
        return counts_of(images[:])
    means = np.empty((most, *stored), np.float32)
    for mean, group in zip(means, np.array_split(np.arange(len(images)), most), strict=True):
        total, count = np.zeros(stored), np.zeros(stored, np.int32)
        for start in range(0, len(group), images.block):
            counts = counts_of(images[group[start : start + images.block]])
            total += np.nansum(counts, axis=0)
            count += np.isfinite(counts).sum(axis=0)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            mean[:] = total / count
    return means


def _is_far_field(
    recording: Recording, options: Options, has_geometry: bool, frames: Stack, good: np.ndarray | None
) -> bool:
    if options.far_field and options.focus_distance:
        raise InputError("--focus-distance describes a near-field scan: leave out either it or --far-field")
    if options.far_field is not None:
        return options.far_field
    if options.focus_distance is not None:
        return False
    if recording.far_field is not None:
        return recording.far_field
    return not has_geometry and detector.has_beam_in_corners(detector.mean_pattern(frames, good, None))


def _usable_probe(recording: Recording, options: Options) -> np.ndarray | None:
    """A far-field file's probe has the frames' grid. Anything that changes the grid makes it useless."""
    probe, stored = recording.probe, recording.frames.shape[1:]
    if probe is None or probe.shape[-2:] != stored or options.bin > 1 or options.beam_centre:
        return None
    if options.crop not in (None, stored) or (
        options.position_axes is not None and options.position_axes.trace() != 2
    ):
        return None
    try:
        return checked_probe(probe)
    except InputError:
        return None


def _unstated_unit(
    usual: Unit | None, values: np.ndarray, pixel: float | None, size: int, notes: list[str]
) -> Unit:
    """Metres if the numbers are too small for another unit, else the format's custom. Never a guess."""
    finite = values[np.isfinite(values).all(axis=1)]
    span = float(np.ptp(finite, axis=0).max()) if len(finite) else 0.0
    units = {"m": 1.0, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "px": pixel}
    fitting = [
        name
        for name, unit in units.items()
        if pixel and unit and geometry.doubt_about_range(finite * unit / pixel, size, pixel) is None
    ]
    if pixel and span < 0.05 and ("m" in fitting or "mm" not in fitting):
        usual = 1.0
    elif usual is None or (usual == PIXELS and span < 0.5):
        hint = f" ({' or '.join(fitting)} would fit)" if fitting else ""
        raise InputError(
            f"the positions name no unit, and span {span:.4g}: give the unit with --position-unit{hint}, "
            "or in the header of their table"
        )
    word = "object pixels" if usual == PIXELS else "metres" if usual == 1 else "µm"
    notes.append(f"The positions name no unit and were read as {word} (--position-unit).")
    return usual


def _doubt(scan: Scan, bin: int, stored_size: int, has_focus: bool, name: str) -> str | None:
    """Judged on the detector's own pixels, so that --crop and --bin change nothing."""
    size, doubt = max(scan.frames.shape[1:]), None
    if not scan.far_field:
        span = float(np.ptp(scan.positions, axis=0).max()) * bin
        doubt = geometry.doubt_about_propagation(scan.fresnel * bin**2, span, stored_size, has_focus)
    doubt = doubt or geometry.doubt_about_range(scan.positions, size, scan.pixel_size_m)
    return doubt and f"{name}: {doubt}"
