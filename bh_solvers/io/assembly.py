"""From what a file says and what the user says to a Scan."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bh_solvers.acquisition import geometry
from bh_solvers.acquisition.deflection import turn_matrix
from bh_solvers.acquisition.references import OddReferences
from bh_solvers.acquisition.scan import Scan, check_shape, counts_of, screened
from bh_solvers.errors import InputError
from bh_solvers.io import detector
from bh_solvers.io.exclusion import exclusion_note
from bh_solvers.io.far_field_check import doubt_about_near_field
from bh_solvers.io.grid import Beamline, beamline_of, far_field_grid, near_field_grid
from bh_solvers.io.options import PIXELS, Options, Unit
from bh_solvers.io.recording import Positions, Recording, select
from bh_solvers.io.stacks import InMemory, Mapped, Masked, Selected, Stack
from bh_solvers.quantities import kept_indices

SMALL_STACK_BYTES = 16 << 20
"""Frames up to this size are read at once; larger stacks stay on disk."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Examined:
    """A scan before its plausibility is checked, with the beamline's geometry: the file's, or the options'.

    doubt: the message with which `load` refuses the scan, or None.
    distance_m: sample to detector. focus_distance_m: focus to sample, None in a parallel beam.
    detector_pixel_m: before binning; the object's pixel is bin × detector_pixel_m / |magnification|.
    magnification: None in the far field. Where it is negative, the frames have been turned by 180°.
    looks_far_field: the doubt is that frames read as near field are diffraction patterns.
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
    looks_far_field: bool = False

    def checked(self) -> Scan:
        if self.doubt:
            raise InputError(self.doubt)
        return self.scan


def assemble(recording: Recording, options: Options, name: str, scans: int = 1) -> Examined:
    """name: what messages call the input. scans: how many like it will be open at once."""
    stored = recording.frames.shape[1:]
    recording = _without_excluded(recording, options.exclude_frames)
    positions = _matching_positions(recording, name)
    beamline = beamline_of(recording, options, name)
    notes = [*recording.notes, *positions.notes]
    is_small = 4 * math.prod(recording.frames.shape) * scans <= SMALL_STACK_BYTES
    frames, good = _frames_and_mask(recording, name, is_small)
    dark, flat, left_out = _references(recording, frames, good, name)
    notes += left_out
    if flat is not None and not (flat > 0).any():
        flat = None
        notes.append("The flat holds no counts and was left out.")

    unit = options.position_unit or positions.unit
    in_pixels = (unit or recording.usual_unit) == PIXELS
    far_field = _is_far_field(recording, options, beamline, frames, good)
    if far_field:
        grid = far_field_grid(recording, options, beamline, detector.mean_pattern(frames, good, dark))
        if grid.pixel_m is None and not in_pixels:
            raise beamline.absent()
        if recording.far_field and options.far_field is None:
            notes.append("The file describes a far-field scan, and was read as one (--near-field).")
    else:
        grid = near_field_grid(recording, options, beamline, in_pixels)
    view = grid.view
    notes += grid.notes

    values = positions.values if options.position_axes is None else positions.values @ options.position_axes.T
    values = values @ turn_matrix(options.position_turn).T if options.position_turn else values
    unit = unit or _unstated_unit(recording.usual_unit, values, grid.pixel_m, max(view.shape), notes)
    windows = values * (grid.rescale if isinstance(unit, str) or not grid.pixel_m else unit / grid.pixel_m)

    if not view.keeps(stored):
        frames = Mapped(frames, view.counts, view.shape, np.float32)
        good = view.good(np.ones(stored, bool) if good is None else good)
        dark, flat = (None if images is None else view.counts(images) for images in (dark, flat))
    scan = Scan(
        frames[:] if is_small else frames,
        windows,
        pixel_size_m=grid.pixel_m,
        wavelength_m=beamline.wavelength_m,
        distance_m=grid.distance_m,
        far_field=far_field,
        mask=None if good is None or good.all() else good,
        flat=flat,
        dark=dark,
        probe=grid.probe,
        notes=tuple(notes),
        magnification=grid.magnification or 1.0,
        excluded=options.exclude_frames,
    )
    focus = None if far_field else beamline.focus_distance_m
    is_stated = far_field or options.far_field is not None or recording.far_field is False
    patterns = None if is_stated else doubt_about_near_field(scan)
    return Examined(
        scan=scan,
        doubt=f"{name}: {patterns}"
        if patterns
        else _doubt(scan, view.bin, max(stored), focus is not None, name),
        format=recording.format,
        energy_kev=beamline.energy_kev,
        distance_m=beamline.distance_m,
        focus_distance_m=focus,
        detector_pixel_m=beamline.detector_pixel_m,
        magnification=grid.magnification,
        bin=view.bin,
        files=recording.files,
        looks_far_field=patterns is not None,
    )


def _without_excluded(recording: Recording, excluded: tuple[int, ...]) -> Recording:
    """The positions may be those of all frames, or of the rest."""
    if not excluded:
        return recording
    kept = kept_indices(len(recording.frames), excluded, "frames")
    return replace(select(recording, np.array(kept)), notes=(*recording.notes, exclusion_note(excluded)))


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


def _frames_and_mask(recording: Recording, name: str, is_small: bool) -> tuple[Stack, np.ndarray | None]:
    frames, good = recording.frames, None
    if is_small:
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


def _references(
    recording: Recording, frames: Stack, good: np.ndarray | None, name: str
) -> tuple[np.ndarray | None, np.ndarray | None, tuple[str, ...]]:
    """Darks and flats as counts, and notes. In a mean of several, the scan could not find the odd ones."""
    stacks = [recording.dark, recording.flat]
    for kind, images in zip(("dark", "flat"), stacks, strict=True):
        if images and images.shape[1:] != frames.shape[1:]:
            raise InputError(
                f"{name}: the {kind} has the shape {images.shape[1:]} but a frame has {frames.shape[1:]}"
            )
        if images:
            check_shape(images.shape)
    odd = OddReferences()
    if any(images and len(images) > max(3, images.block) for images in stacks):
        odd = screened(recording.dark or (), recording.flat or (), frames, good)
    dark, flat = (
        _few_images(Selected(images, np.delete(np.arange(len(images)), list(out)))) if images else None
        for images, out in zip(stacks, odd, strict=True)
    )
    return dark, flat, odd.notes


def _few_images(images: Stack) -> np.ndarray:
    """Many large ones are averaged in groups, to bound the memory."""
    most, stored = max(3, images.block), images.shape[1:]
    if len(images) <= most:
        return counts_of(images[:])
    means = np.empty((most, *stored), np.float32)
    for mean, group in zip(means, np.array_split(np.arange(len(images)), most), strict=True):
        total, count = np.zeros(stored), np.zeros(stored, np.int32)
        for start in range(0, len(group), images.block):
            counts = counts_of(images[group[start : start + images.block]])
            total += np.nansum(counts, axis=0)
            count += np.isfinite(counts).sum(axis=0)
        with np.errstate(invalid="ignore"):
            mean[:] = total / count
    return means


def _is_far_field(
    recording: Recording, options: Options, beamline: Beamline, frames: Stack, good: np.ndarray | None
) -> bool:
    if options.far_field and options.focus_distance:
        raise InputError("--focus-distance describes a near-field scan: leave out either it or --far-field")
    if options.far_field is not None:
        return options.far_field
    if options.focus_distance is not None:
        return False
    if recording.far_field is not None:
        return recording.far_field
    has_geometry = beamline.energy_kev and beamline.distance_m and beamline.detector_pixel_m
    return not has_geometry and detector.has_beam_in_corners(detector.mean_pattern(frames, good, None))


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
