"""Radiographs in NXtomo: projections, darks and series of flats in one stack, told apart by a key."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.formats import nexus
from bh_solvers.io.hdf5 import DatasetStack, Source, opened
from bh_solvers.io.hdf5_values import as_text, read_numbers, scale_of, unit_of
from bh_solvers.io.ordering import natural_key
from bh_solvers.io.radiographs import Radiographs, corrected
from bh_solvers.io.stacks import Selected

_PROJECTION, _FLAT, _DARK = 0, 1, 2


def is_nxtomo(path: Path) -> bool:
    with opened(path) as source:
        return bool(_entries(source))


def read_nxtomo(path: Path) -> Radiographs:
    with opened(path) as source:
        entry, *others = _entries(source)
        detector = f"{entry}/instrument/detector"
        stack = DatasetStack(source.required("projections", f"{detector}/data", f"{entry}/data/data"))
        if not stack.written:
            raise InputError(f"{path}: the frames, of shape {stack.shape}, were never written to the file")
        keys = _keys(source, entry, len(stack))
        views, flats, darks = (np.flatnonzero(keys == key) for key in (_PROJECTION, _FLAT, _DARK))
        if not len(views):
            raise InputError(f"{path} has no projections, only darks, flats or invalid frames")
        angles = _angles(source, entry, keys)
        pixel, notes = _pixel_size(source, entry)
        mask = nexus.pixel_mask(source, f"{detector}/pixel_mask")
        bad = None if mask is None else np.any([mask[index] for index in range(len(mask))], axis=0)
    if bad is not None and bad.shape != stack.shape[1:]:
        raise InputError(f"the pixel mask in {path} is {bad.shape}, and its projections {stack.shape[1:]}")
    # The flats between the same two projections are one series.
    before = np.searchsorted(views, flats)
    series = [(count - 0.5, Selected(stack, flats[before == count])) for count in np.unique(before)]
    images = corrected(path, Selected(stack, views), Selected(stack, darks), series, bad)
    warnings = (f"only {entry} was read, and the file also holds {', '.join(others)}",) if others else ()
    return replace(
        images, angles_deg=angles, pixel_size_m=pixel, notes=images.notes + notes, warnings=warnings
    )


def _entries(source: Source) -> list[str]:
    """The entries that are NXtomo; of any other, the subentries that are, as Diamond writes them."""

    def groups(parent: str) -> list[str]:
        paths = [f"{parent}/{name}" for name in sorted(source.members(parent or "/"), key=natural_key)]
        # A dead link is an error if it is an entry, and otherwise no concern of ours.
        found = [
            source.get(p) if p.startswith("/entry") and not parent else source.root.get(p) for p in paths
        ]
        return [path for path, node in zip(paths, found, strict=True) if isinstance(node, h5py.Group)]

    def declared(path: str) -> bool:
        return "NXtomo" in (
            source.text(f"{path}/definition"),
            as_text(source.get(path).attrs.get("definition")),
        )

    return [
        path for top in groups("") for path in ([top] if declared(top) else filter(declared, groups(top)))
    ]


def _keys(source: Source, entry: str, count: int) -> np.ndarray:
    # image_key_control also marks alignment frames, which image_key counts as projections.
    names = ("instrument/detector/image_key_control", "instrument/detector/image_key", "data/image_key")
    key = source.required("image_key", *(f"{entry}/{name}" for name in names))
    if key.size != count:
        raise InputError(f"{source.path} has {count} frames but {key.size} values in {key.name}")
    return read_numbers(key).ravel()


def _angles(source: Source, entry: str, keys: np.ndarray) -> np.ndarray | None:
    """One for each projection. Any other count is handed on, since --angles may yet replace it."""
    dataset = source.dataset(f"{entry}/sample/rotation_angle", f"{entry}/data/rotation_angle")
    if dataset is None:
        return None
    degrees = read_numbers(dataset).ravel() * (scale_of(dataset, "angle", 1.0) or 1.0)
    return degrees[keys == _PROJECTION] if len(degrees) == len(keys) else degrees


def _pixel_size(source: Source, entry: str) -> tuple[float | None, tuple[str, ...]]:
    """A column's width at the sample, and notes. Writers differ in their units, so none is assumed."""

    def length(name: str) -> float | None:
        dataset = source.dataset(f"{entry}/{name}")
        return source.quantity("length", 1.0, f"{entry}/{name}") if dataset and unit_of(dataset) else None

    try:
        if at_sample := length("sample/x_pixel_size"):
            return abs(at_sample), ()
        pitch = length("instrument/detector/x_pixel_size")
        z1, z2 = length("instrument/source/distance"), length("instrument/detector/distance")
    except InputError as error:
        return None, (f"the file's pixel size was not used: {error}",)
    if not pitch:
        return None, ()
    magnification = 1 + abs(z2 / z1) if z1 and z2 else 1
    note = f"the file's pixel size is the detector's, over a magnification of {magnification:.4g}"
    return abs(pitch) / magnification, (note,) if magnification > 1.01 else ()
