"""The beamline's geometry from file and options, and the model's grid that follows from it."""

from dataclasses import dataclass

import numpy as np

from bh_solvers.acquisition import geometry
from bh_solvers.acquisition.scan import checked_probe
from bh_solvers.errors import InputError
from bh_solvers.io import detector
from bh_solvers.io.options import Options
from bh_solvers.io.recording import Recording
from bh_solvers.quantities import HC_KEV_M, LONGEST_M, format_length


@dataclass(frozen=True)
class Beamline:
    """The file's geometry, with the options' in its place where they give it."""

    name: str
    energy_kev: float | None
    distance_m: float | None
    detector_pixel_m: float | None
    focus_distance_m: float | None

    @property
    def wavelength_m(self) -> float | None:
        return HC_KEV_M / self.energy_kev if self.energy_kev else None

    def absent(self, otherwise: str = "") -> InputError:
        needs = (
            (self.energy_kev, "photon energy", "--energy 12.658keV"),
            (self.distance_m, "detector distance", "--distance 1.12m"),
            (self.detector_pixel_m, "pixel size", "--pixel-size 55um"),
        )
        words, examples = zip(*(need[1:] for need in needs if not need[0]), strict=True)
        return InputError(
            f"{self.name} does not give the {' or the '.join(words)}: "
            f"add options like {' '.join(examples)}{otherwise}"
        )


@dataclass(frozen=True, eq=False)
class Grid:
    """The model's grid. rescale turns positions in the file's object pixels into ours, as (row, column)."""

    view: detector.View
    pixel_m: float | None
    distance_m: float | None
    rescale: np.ndarray
    magnification: float | None = None
    probe: np.ndarray | None = None
    notes: tuple[str, ...] = ()


def beamline_of(recording: Recording, options: Options, name: str) -> Beamline:
    energy = options.energy or recording.energy_kev
    distance = options.distance or recording.distance_m
    pitch = options.pixel_size or _square_pixel(recording, name)
    focus = recording.focus_distance_m if options.focus_distance is None else options.focus_distance
    _check_ranges(energy, distance, pitch, abs(focus) if focus else None, name)
    return Beamline(name, energy, distance, pitch, focus or None)


def near_field_grid(recording: Recording, options: Options, beamline: Beamline, in_pixels: bool) -> Grid:
    if not (beamline.energy_kev and beamline.distance_m and beamline.detector_pixel_m):
        raise beamline.absent(", or --far-field for diffraction patterns" * in_pixels)
    beam = geometry.parallel_beam(beamline.detector_pixel_m, beamline.distance_m, beamline.focus_distance_m)
    orientation = detector.turned(recording.orientation) if beam.magnification < 0 else recording.orientation
    view = detector.near_field_view(recording.frames.shape[1:], orientation, options)
    return Grid(
        view, beam.pixel_size_m * view.bin, beam.distance_m, np.full(2, 1 / view.bin), beam.magnification
    )


def far_field_grid(recording: Recording, options: Options, beamline: Beamline, pattern: np.ndarray) -> Grid:
    # The object's pixel times the frames' size, which a crop does not change.
    extent = None
    if beamline.wavelength_m and beamline.distance_m and beamline.detector_pixel_m:
        extent = geometry.far_field_pixel(
            beamline.wavelength_m, beamline.distance_m, beamline.detector_pixel_m, 1
        )
    elif recording.object_pixel_m and pattern.shape[0] == pattern.shape[1]:
        extent = recording.object_pixel_m * pattern.shape[0]
    probe = _usable_probe(recording, options)
    view, notes = detector.far_field_view(
        pattern, recording.orientation, options, square=extent is not None, find_centre=probe is None
    )
    whole = detector.upright(pattern, recording.orientation).shape
    return Grid(
        view,
        extent / view.size[0] if extent else None,
        beamline.distance_m,
        np.divide(view.size, whole),
        probe=probe if view.size == whole else None,
        notes=tuple(notes),
    )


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


def _check_ranges(
    energy: float | None, distance: float | None, pitch: float | None, focus: float | None, name: str
) -> None:
    """From the far infrared to gamma rays: only a wrong unit or sign falls outside."""
    for what, value, unit, low, high, flag in (
        ("photon energy", energy, "keV", 1e-6, 1e3, "--energy"),
        ("detector distance", distance, "m", 1e-9, 200, "--distance"),
        ("detector pixel", pitch, "m", 1e-12, 5e-3, "--pixel-size"),
        ("focus distance", focus, "m", 1e-9, LONGEST_M, "--focus-distance"),
    ):
        if value is not None and not low <= value <= high:
            raise InputError(
                f"{name}: a {what} of {value:.4g} {unit} is implausible, so its unit or sign is probably "
                f"wrong. Give it, with its unit, by {flag}"
            )


def _usable_probe(recording: Recording, options: Options) -> np.ndarray | None:
    """A far-field file's probe has the frames' grid. Anything that changes the grid makes it useless."""
    probe, stored = recording.probe, recording.frames.shape[1:]
    if probe is None or probe.shape[-2:] != stored or options.bin > 1 or options.beam_centre:
        return None
    if options.crop not in (None, stored):
        return None
    try:
        return checked_probe(probe)
    except InputError:
        return None
