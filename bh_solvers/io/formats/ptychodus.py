"""Ptychodus and Pty-Chi: the frames in one file, positions and geometry in a product file beside it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.file_kinds import kind_of
from bh_solvers.io.formats import nexus
from bh_solvers.io.hdf5 import Source, opened
from bh_solvers.io.hdf5_values import as_number, as_text, read_all, read_numbers
from bh_solvers.io.options import Options
from bh_solvers.io.recording import Positions, Recording, pixel_pair, stored_probe
from bh_solvers.io.stacks import Selected

_PARTNERS = (("_dp", "_para"), ("diffraction", "product"), ("dp", "para"))


def recognises(source: Source) -> bool:
    return _has_frames(source) or _is_product(source)


def read(source: Source, options: Options) -> Recording:
    if not _has_frames(source):
        path = _partner(source.path, [pair[::-1] for pair in _PARTNERS])
        if path is None:
            raise InputError(
                f"{source.path} is a Ptychodus product, and its frames (diffraction.h5 or *_dp.hdf5) are not "
                "beside it: give them as the input, and this file with --positions"
            )
        with opened(path) as frames:
            return _with_product(_patterns(frames, options), frames, source, options)
    recording = _patterns(source, options)
    path = source.path if _is_product(source) else _partner(source.path, list(_PARTNERS))
    given = Path(options.positions if isinstance(options.positions, str) else "")
    if options.positions and given.is_file() and kind_of(given) == "hdf5":
        path, options = given, replace(options, positions=None)
    if path is None:
        return recording
    with opened(path) as product:
        return _with_product(recording, source, product, options)


def _has_frames(source: Source) -> bool:
    return source.has("dp") or source.has("patterns")


def _is_product(source: Source) -> bool:
    return source.has("probe_position_x_m")


def _partner(path: Path, swaps: list[tuple[str, str]]) -> Path | None:
    names = [new.join(path.name.rsplit(old, 1)) for old, new in swaps if old in path.name]
    return next((path.with_name(name) for name in names if path.with_name(name).is_file()), None)


def _patterns(source: Source, options: Options) -> Recording:
    attributes = source.required("frames", "patterns", "dp").attrs
    sides = (as_number(attributes.get(f"detector_pixel_{s}_m"), "the pixel") for s in ("height", "width"))
    return Recording(
        format="Ptychodus",
        frames=nexus.frames_of(source, options, "patterns", "dp"),
        detector_pixel_m=pixel_pair(*sides),
        bad=source.images("bad_pixels"),
    )


def _with_product(recording: Recording, frames: Source, product: Source, options: Options) -> Recording:
    def attribute(name: str, dataset: str = "/") -> float | None:
        node = product.get(dataset)
        return None if node is None else as_number(node.attrs.get(name), f"{name} in {product.path}")

    if options.wants_stored_positions:
        recording = _with_positions(recording, frames, product, options)
    electronvolts = attribute("photon_energy_eV") or attribute("probe_energy_eV")
    distance, focus = attribute("detector_object_distance_m"), -(attribute("focus_object_distance_m") or 0)
    stated = product.root.attrs.get("far_field")
    far_field = stated is None or as_text(stated).lower() not in ("false", "0", "0.0")
    object_pixel = attribute("pixel_width_m", "object")
    pixel = recording.detector_pixel_m
    if pixel is None and object_pixel and distance and not far_field:
        scale = abs((focus + distance) / focus) if focus else 1.0
        pixel = pixel_pair((attribute("pixel_height_m", "object") or 0) * scale, object_pixel * scale)
    probe, angle = product.dataset("probe"), attribute("tomography_angle_deg") or 0.0
    has_angle = "tomography_angle_deg" in product.root.attrs
    return replace(
        recording,
        energy_kev=electronvolts and electronvolts / 1e3,
        distance_m=distance,
        focus_distance_m=focus or None,
        detector_pixel_m=pixel,
        object_pixel_m=object_pixel if far_field else None,
        far_field=far_field,
        probe=stored_probe(read_all(probe)) if far_field and probe is not None else None,
        angles=np.full(len(recording.frames), angle) if has_angle else None,
        files=(*frames.files, *product.files),
    )


def _with_positions(recording: Recording, frames: Source, product: Source, options: Options) -> Recording:
    """`dp` pairs with positions by order; `patterns` by index, as Ptychodus does."""
    y, x = (product.required("positions", f"probe_position_{axis}_m") for axis in "yx")
    values, unit = nexus.motor_pair(y, x, 1.0, options)
    wanted, known = frames.dataset("indexes"), product.dataset("probe_position_indexes")
    if wanted is None or known is None or not frames.has("patterns"):
        return replace(recording, positions=Positions(values, unit))
    wanted, known = read_numbers(wanted).ravel(), read_numbers(known).ravel()
    if len(wanted) != len(recording.frames) or len(known) != len(values) or not len(known):
        raise InputError(
            f"{frames.path} and {product.path} do not have one index for each frame and position"
        )
    indexes, which, repeats = np.unique(known, return_inverse=True, return_counts=True)
    kept = np.flatnonzero((wanted >= indexes[0]) & (wanted <= indexes[-1]))
    if len(kept) == 0:
        raise InputError(f"no frame of {frames.path} has an index among the positions of {product.path}")
    paired = [np.interp(wanted[kept], indexes, np.bincount(which, axis) / repeats) for axis in values.T]
    dropped, guessed = len(wanted) - len(kept), np.count_nonzero(~np.isin(wanted[kept], indexes))
    notes = [f"Frames outside the range of the positions' indexes were left out: {dropped}."] * bool(dropped)
    notes += [f"Positions missing from the product were interpolated: {guessed}."] * bool(guessed)
    positions = Positions(np.stack(paired, axis=1), unit, tuple(notes))
    return replace(recording, frames=Selected(recording.frames, kept), positions=positions)
