"""Choose the reader by a file's content, and add the side files that the options name."""

import glob
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from bh_solvers.acquisition.scan import SMALLEST_FRAME, check_shape
from bh_solvers.errors import InputError
from bh_solvers.io.file_kinds import kind_of
from bh_solvers.io.formats import (
    arrays,
    cxi,
    eiger,
    exchange,
    generic,
    id16a,
    images,
    nxtomo,
    ptychodus,
    ptyd,
    ptylab,
)
from bh_solvers.io.hdf5 import DatasetStack, opened
from bh_solvers.io.image_files import image_kind
from bh_solvers.io.numpy_files import COMPRESSIONS, open_arrays, pick
from bh_solvers.io.options import GivenArray, Options
from bh_solvers.io.ordering import natural_key
from bh_solvers.io.recording import Positions, Recording
from bh_solvers.io.stacks import InMemory, Stack
from bh_solvers.io.tables.columns import pairs_of, read_positions

_HDF5_READERS = (cxi, ptyd, ptylab, ptychodus, nxtomo, id16a, eiger, exchange)
_NUMPY = ("npy", "zip", *COMPRESSIONS)


def read_recording(
    path: Path, options: Options, reader: Callable[[Path, Options], Recording] | None = None
) -> Recording:
    recording = (reader or read_by_content)(path, options)
    check_shape(recording.frames.shape)
    if isinstance(options.positions, tuple):
        raise InputError("--positions takes one table, unless the inputs are the planes of a holotomography")
    files = [path, *recording.files]
    # A Ptychodus product given as --positions has been read with its frames.
    is_read = isinstance(options.positions, str) and Path(options.positions) in files
    if options.positions and not (recording.format == "Ptychodus" and is_read):
        positions, more = _side_positions(options.positions, path, options)
        recording, files = replace(recording, positions=positions), files + more
    return with_side_images(replace(recording, files=tuple(files)), path, options)


def with_side_images(recording: Recording, path: Path, options: Options) -> Recording:
    """With the darks, flats and mask that the options name."""
    files = list(recording.files)
    if options.dark:
        dark, more = side_images(options.dark, path, "--dark")
        recording, files = replace(recording, dark=dark), files + more
    if options.flat:
        flat, more = side_images(options.flat, path, "--flat")
        recording, files = replace(recording, flat=flat, frames_before_flats=None), files + more
    if options.mask:
        mask, more = side_images(options.mask, path, "--mask")
        if np.count_nonzero(mask[0]) > 2 / 3 * mask[0].size:
            name = options.mask if isinstance(options.mask, str) else "the array"
            raise InputError(f"{name} marks most pixels as bad: --mask must be zero at good pixels")
        recording, files = replace(recording, also_bad=mask), files + more
    return replace(recording, files=tuple(dict.fromkeys(files)))


def split_location(location: str, input: Path | None = None) -> tuple[Path, str | None]:
    """FILE, FILE::/dataset, or ::/dataset in the input."""
    file, colons, inner = location.rpartition("::")
    if not colons or Path(location).exists():
        return Path(location), None
    return Path(file) if file or input is None else input, inner


def read_by_content(path: Path, options: Options) -> Recording:
    kind = kind_of(path)
    if kind == "hdf5":
        with opened(path) as source:
            reader = next((reader for reader in _HDF5_READERS if reader.recognises(source)), generic)
            recording = reader.read(source, options)
            if options.positions_path:
                positions = generic.positions_at(source, options.positions_path, options)
                recording = replace(recording, positions=positions)
            return replace(recording, files=(*source.files, *recording.files))
    if kind == "folder" or image_kind(path):
        if options.frames_path or options.positions_path:
            raise InputError(f"--frames-path and --positions-path are for HDF5 and .npz files, not {path}")
        return images.read(path, options)
    if kind in _NUMPY:
        return arrays.read(path, options)
    if kind == "empty":
        raise InputError(f"{path} is empty")
    raise InputError(
        f"{path} is not a scan: it is not an HDF5, NumPy, TIFF or EDF file, or its start is damaged"
    )


def _side_positions(
    location: str | GivenArray, input: Path, options: Options
) -> tuple[Positions, list[Path]]:
    if isinstance(location, GivenArray):
        return Positions(pairs_of(location.values, "the array of positions"), None), []
    path, inner = split_location(location, input)
    kind = kind_of(path)
    if kind == "hdf5":
        if not inner:
            raise InputError(f"{path} is HDF5: name the positions in it, as {path.name}::/x,/y or ::/xy")
        with opened(path) as source:
            return generic.positions_at(source, inner, options), list(source.files)
    if inner:
        array = pick(open_arrays(path), inner, path)
        return Positions(pairs_of(array.read(), array.name), None), [path]
    return read_positions(path, options.position_unit), [path]


def side_images(location: str | GivenArray, input: Path, flag: str) -> tuple[Stack, list[Path]]:
    if isinstance(location, GivenArray):
        if location.values.size == 0:
            raise InputError(f"the array for {flag[2:]} holds no images")
        return InMemory(location.values), []
    path, inner = split_location(location, input)
    matches = [] if path.exists() else [Path(name) for name in glob.glob(location)]  # noqa: PTH207
    kind = "folder" if matches else kind_of(path)
    if kind == "hdf5":
        with opened(path) as source:
            if inner or not eiger.recognises(source):
                name = inner or generic.only_images(source, 2, f"name one, as {flag} {path.name}::/dataset")
                stack: Stack = DatasetStack(source.required(f"images for {flag}", name))
            else:
                stack = eiger.read(source, Options()).frames
            files = list(source.files)
    elif kind in _NUMPY and not image_kind(path):
        stack, files = pick(open_arrays(path), inner, path).images(), [path]
    else:
        files = sorted(matches, key=natural_key) or (images.images_in(path) if kind == "folder" else [path])
        if not files:
            raise InputError(f"{flag} {path} is a folder without EDF or TIFF images")
        stack = images.join(files)
    if len(stack) == 0:
        raise InputError(f"{flag} {location} holds no images")
    check_shape((len(stack), *np.maximum(stack.shape[1:], SMALLEST_FRAME)))  # Radiographs may be one row.
    return stack, files
