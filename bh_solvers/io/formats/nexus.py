"""What the NeXus-like formats share: entries, pixel masks, motors and energies with units."""

import h5py
import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.hdf5 import DatasetStack, DeadLink, Source
from bh_solvers.io.hdf5_values import as_text, read_numbers, scale_of, unit_of
from bh_solvers.io.options import Options, Unit, position_unit
from bh_solvers.io.ordering import natural_key
from bh_solvers.io.recording import pixel_pair
from bh_solvers.io.stacks import Mapped, Stack
from bh_solvers.quantities import HC_KEV_M, JOULES_PER_KEV


def choose_entry(source: Source, entries: list[str], options: Options) -> tuple[str, tuple[str, ...]]:
    """The entry to read, and all entries if there is a choice that the user has not made."""
    entries = sorted(entries, key=natural_key)
    if options.entry is None:
        return entries[0], tuple(entries) if len(entries) > 1 else ()
    if options.entry.strip("/") not in entries:
        raise InputError(f"{source.path} has no entry {options.entry!r}: --entry takes {', '.join(entries)}")
    return options.entry.strip("/"), ()


def groups(source: Source, parent: str, nx_class: str, *usual: str) -> list[str]:
    """The paths of the groups in `parent` with one of the usual names, then of those of this class."""
    names = sorted(source.members(parent or "/"), key=natural_key)
    found = [name for name in usual if name in names]
    for name in names:
        try:
            node = source.get(f"{parent}/{name}")
        except DeadLink:
            continue
        if isinstance(node, h5py.Group) and as_text(node.attrs.get("NX_class")) == nx_class:
            found.append(name)
    return [f"{parent}/{name}".lstrip("/") for name in dict.fromkeys(found)]


def group(source: Source, parent: str, nx_class: str, *usual: str) -> str:
    """The first of `groups`, or else the path that it would usually have."""
    return next(iter(groups(source, parent, nx_class, *usual)), f"{parent}/{usual[0]}")


def frames_of(source: Source, options: Options, *paths: str) -> Stack:
    """The frames at --frames-path, or else at the first of the format's own paths."""
    paths = (options.frames_path,) if options.frames_path else paths
    frames = DatasetStack(source.required("frames (--frames-path)", *paths))
    if not frames.written and len(frames):
        raise InputError(
            f"{source.path}: the frames, of shape {frames.shape}, were never written to the file"
        )
    return frames


def bit_mask(stack: Stack | None, bits: int) -> Stack | None:
    """True where any of `bits` is set."""
    return None if stack is None else Mapped(stack, _AnyBit(bits), stack.shape[1:], bool)


class _AnyBit:
    def __init__(self, bits: int) -> None:
        self._bits = bits

    def __call__(self, mask: np.ndarray) -> np.ndarray:
        return np.nan_to_num(mask, nan=1).astype(np.int64) & self._bits != 0


def pixel_mask(source: Source, *paths: str) -> Stack | None:
    """NXdetector's pixel_mask: its upper 16 bits only describe a pixel."""
    return bit_mask(source.images(*paths), 0xFFFF)


def detector_pixel(source: Source, detector: str, default: float = 1.0) -> tuple[float, float] | None:
    return pixel_pair(*(source.quantity("length", default, f"{detector}/{a}_pixel_size") for a in "yx"))


def photon_energy(
    source: Source, energies: list[str], wavelengths: list[str], default: float
) -> float | None:
    """keV. A number without a unit is in the format's `default`, unless only joules can be meant."""
    for path in energies:
        energy = source.quantity("energy", default, path)
        if energy is None:
            continue
        if not unit_of(source.dataset(path)):
            stored = energy / default
            if 0 < stored < 1e-9:
                return stored / JOULES_PER_KEV
            if energy > 1e6 and (wavelength := source.quantity("length", 1.0, *wavelengths)):
                return HC_KEV_M / wavelength
        return energy
    wavelength = source.quantity("length", 1.0, *wavelengths)
    return HC_KEV_M / wavelength if wavelength else None


def unit_of_positions(dataset: h5py.Dataset, default: Unit | None, options: Options) -> Unit | None:
    name = unit_of(dataset)
    unit = options.position_unit or (position_unit(name) if name else default)
    if name and unit is None:
        raise InputError(f"{dataset.name} has the unknown unit {name!r}: give one with --position-unit")
    return unit


def motor_pair(
    rows: h5py.Dataset, columns: h5py.Dataset, default: Unit | None, options: Options
) -> tuple[np.ndarray, Unit | None]:
    """(K, 2) from two motors, each with its own unit, flattened in C order."""
    values = [read_numbers(motor).ravel() for motor in (rows, columns)]
    if 1 in (len(values[0]), len(values[1])):
        values = list(np.broadcast_arrays(*values))
    if len(values[0]) != len(values[1]):
        raise InputError(
            f"{rows.name} has {len(values[0])} positions but {columns.name} has {len(values[1])}"
        )
    first, second = (unit_of_positions(motor, default, options) for motor in (rows, columns))
    if isinstance(first, float) and isinstance(second, float):
        return np.stack([values[0], values[1] * (second / first)], axis=1), first
    if first != second:
        raise InputError(f"{rows.name} and {columns.name} have units that do not match: give --position-unit")
    return np.stack(values, axis=1), first


def angles_of(source: Source, count: int, *paths: str) -> np.ndarray | None:
    """Degrees for each of `count` frames, from one angle, one a frame, or one a row of a raster."""
    dataset = source.dataset(*paths)
    if dataset is None or dataset.size == 0 or count % dataset.size or count > 1e8:
        return None
    degrees = read_numbers(dataset).ravel() * (scale_of(dataset, "angle", 1.0) or 1.0)
    return np.repeat(degrees, count // dataset.size)
