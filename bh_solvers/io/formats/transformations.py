"""A sample's motion from NXtransformations, whose axes are told by their attributes and not their names."""

import posixpath

import h5py
import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.formats import nexus
from bh_solvers.io.hdf5 import Source
from bh_solvers.io.hdf5_values import as_text, read_numbers
from bh_solvers.io.options import Options, Unit

_BY_NAME = {"x": (1, 0, 0), "y": (0, 1, 0)}
"""Diamond's examples give these two axes no vector."""


def translation(source: Source, group: str, options: Options) -> tuple[np.ndarray, Unit | None] | None:
    """(K, 3) in the laboratory: the sum of the stages that move, each turned by those that carry it."""
    moving = {path: axis for path, axis in _axes(source, group, "translation").items() if axis.size > 1}
    # An unused z is sometimes NaN.
    moving = {
        path: axis
        for path, axis in moving.items()
        if _direction(path, axis)[:2].any() or np.isfinite(read_numbers(axis)).all()
    }
    if not moving:
        return None
    sizes = {axis.size for axis in moving.values()}
    if len(sizes) > 1:
        raise InputError(f"the axes in {group} of {source.path} have {min(sizes)} to {max(sizes)} positions")
    units = [nexus.unit_of_positions(axis, 1.0, options) or 1.0 for axis in moving.values()]
    total = np.zeros((sizes.pop(), 3))
    for (path, axis), unit in zip(moving.items(), units, strict=True):
        if unit != units[0] and str in (type(unit), type(units[0])):
            raise InputError(f"the axes in {group} have units that do not match: give --position-unit")
        step = read_numbers(axis).reshape(-1, 1) * _direction(path, axis)
        step *= 1.0 if unit == units[0] else float(unit) / float(units[0])
        for carrier in _rotations_under(source, path):
            degrees = nexus.angles_of(source, len(step), carrier)
            if degrees is None:
                raise InputError(f"{carrier} in {source.path} does not have an angle for each position")
            step = _turned(step, _direction(carrier, source.dataset(carrier)), np.radians(degrees)[:, None])
        total += step
    return total, units[0]


def vertical_rotations(source: Source, group: str) -> list[str]:
    """The axes that turn the sample about y, as in tomography."""
    axes = _axes(source, group, "rotation")
    return [path for path, axis in axes.items() if _direction(path, axis)[1] > 0.999]


def _axes(source: Source, group: str, kind: str) -> dict[str, h5py.Dataset]:
    found = {f"{group}/{name}": source.dataset(f"{group}/{name}") for name in source.members(group)}
    return {path: axis for path, axis in found.items() if axis is not None and _kind(path, axis) == kind}


def _kind(path: str, axis: h5py.Dataset) -> str:
    stated = as_text(axis.attrs.get("transformation_type"))
    if "vector" in axis.attrs and stated:
        return stated
    return "translation" if posixpath.basename(path) in _BY_NAME else ""


def _direction(path: str, axis: h5py.Dataset) -> np.ndarray:
    vector = np.asarray(axis.attrs.get("vector", _BY_NAME.get(posixpath.basename(path))), float).ravel()
    if vector.shape != (3,) or not 0 < np.linalg.norm(vector) < np.inf:
        raise InputError(f"the vector of {path} in {axis.file.filename} is no direction")
    return vector / np.linalg.norm(vector)


def _rotations_under(source: Source, path: str) -> list[str]:
    """The rotations along the axis's `depends_on` chain, nearest first."""
    chain, rotations = [path], []
    while (axis := source.dataset(chain[-1])) is not None:
        if _kind(chain[-1], axis) == "rotation":
            rotations.append(chain[-1])
        carrier = as_text(axis.attrs.get("depends_on"))
        if carrier in ("", "."):
            break
        chain.append(posixpath.join(posixpath.dirname(chain[-1]), carrier))
        if chain[-1] in chain[:-1]:
            raise InputError(f"the axes under {path} in {source.path} depend on each other in a loop")
    return rotations


def _turned(vectors: np.ndarray, axis: np.ndarray, radians: np.ndarray) -> np.ndarray:
    """Rodrigues' formula."""
    along = np.outer(vectors @ axis, axis)
    return along + (vectors - along) * np.cos(radians) + np.cross(axis, vectors) * np.sin(radians)
