"""Reading HDF5 without its traps: dead links, missing virtual sources, filters."""

import math
import os
import posixpath
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.hdf5_values import as_number, as_text, read_all, scale_of
from bh_solvers.io.stacks import Stack, stack_shape

_LARGEST_CACHE = 64 << 20
_MOST_LINKS = 16
_BUILT_IN_FILTERS = {1, 2, 3, 4, 5, 6, 32000}


class DeadLink(InputError):
    """A link whose target is not there."""


def open_to_read(path: str | os.PathLike[str]) -> h5py.File:
    """Every HDF5 file is opened here."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "lock" not in str(error).rpartition(Path(path).name)[2].replace("block", ""):
            raise
        # Some network file systems have no locks, and a detector's writer may still hold one.
        return h5py.File(path, "r", locking=False)


def open_file(path: Path) -> h5py.File:
    try:
        return open_to_read(path)
    except OSError as error:
        if "truncated" in str(error):
            raise InputError(f"{path} is truncated: copy it again, or wait until it is written") from error
        raise InputError(f"{path} cannot be opened as HDF5: {error}") from error


class Source:
    """An open file, and every file that has been reached through it."""

    def __init__(self, path: Path, closing: ExitStack) -> None:
        self.path, self._closing = path, closing
        self._open: dict[Path, h5py.File] = {}
        self._raw_files: list[Path] = []
        self.root = self._file(path)

    @property
    def files(self) -> tuple[Path, ...]:
        return (*self._open, *self._raw_files)

    def has(self, path: str) -> bool:
        """Whether the path is listed, be it only as a dead link."""
        try:
            return self.get(path) is not None
        except DeadLink:
            return True

    def get(self, path: str) -> Any:
        """The group or dataset, or None. A dead link on the way is an error."""
        return self._walk(self.root, path, 0)

    def members(self, path: str) -> list[str]:
        group = self.get(path)
        return [name for name in group if isinstance(name, str)] if isinstance(group, h5py.Group) else []

    def dataset(self, *paths: str) -> h5py.Dataset | None:
        """The first of these that is a dataset, with all its storage present."""
        dead = None
        for path in paths:
            try:
                found = self.get(path)
            except DeadLink as error:
                dead = dead or error
                continue
            if isinstance(found, h5py.Dataset) and found.shape is not None:
                self._check_storage(found, 0)
                return found
        if dead:
            raise dead
        return None

    def required(self, what: str, *paths: str) -> h5py.Dataset:
        found = self.dataset(*paths)
        if found is None:
            raise InputError(f"{self.path} has no {what}: there is no dataset {' or '.join(paths)}")
        return found

    def text(self, path: str) -> str:
        found = self.dataset(path)
        return as_text(found[()]) if found is not None and found.size == 1 else ""

    def quantity(self, kind: str, default: float, *paths: str) -> float | None:
        """A length in metres or an energy in keV. `default` is the size of the format's own unit."""
        for path in paths:
            found = self.dataset(path)
            number = None if found is None else as_number(read_all(found), f"{path} in {self.path}")
            if number is not None:
                return number * (scale_of(found, kind, default) or default)
        return None

    def images(self, *paths: str) -> Stack | None:
        found = self.dataset(*paths)
        return None if found is None or found.ndim < 2 or found.size == 0 else DatasetStack(found)

    def _file(self, path: Path) -> h5py.File:
        if path not in self._open:
            self._open[path] = self._closing.enter_context(open_file(path))
        return self._open[path]

    def _walk(self, node: Any, path: str, links: int) -> Any:
        if links > _MOST_LINKS:
            raise DeadLink(f"the links at {path} in {self.path} form a loop")
        if path.startswith("/"):
            node = node.file
        for name in (name for name in path.split("/") if name not in ("", ".")):
            link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
            if link is None:
                return None
            if isinstance(link, h5py.HardLink):
                node = node[name]
                continue
            where = f"{posixpath.join(node.name, name)} in {node.file.filename}"
            target = link.path
            if isinstance(link, h5py.ExternalLink):
                file = _locate(link.filename, node.file, anywhere_beside=True)
                if file is None:
                    raise DeadLink(
                        f"{where} links to the missing file {link.filename}: put it beside this one"
                    )
                node, target = self._file(file), f"{link.path} in {file}"
            node = self._walk(node, link.path, links + 1)
            if node is None:
                raise DeadLink(f"{where} is a dead link: there is no {target}")
        return node

    def _check_storage(self, dataset: h5py.Dataset, depth: int) -> None:
        """HDF5 reads what is missing as zeros, without a word."""
        where = f"{dataset.name} in {dataset.file.filename}"
        if depth > _MOST_LINKS:
            raise InputError(f"the virtual sources of {where} form a loop")
        _load_filters(dataset)
        for name, _, _ in dataset.external or ():
            if not Path(name).is_file():
                raise InputError(f"{where} is stored in the missing file {name}")
            self._raw_files.append(Path(name))
        if not dataset.is_virtual:
            return
        for mapping in dataset.virtual_sources():
            name = mapping.file_name.replace("%%", "%")
            file = Path(dataset.file.filename) if name == "." else _locate(name, dataset.file)
            if file is None:
                raise InputError(f"{where} is virtual, and its source {name} is missing: restore that file")
            source = self._walk(self._file(file), mapping.dset_name, 0)
            if not isinstance(source, h5py.Dataset):
                raise InputError(f"{where} is virtual, and its source {mapping.dset_name} is not in {file}")
            if not _covers(source, mapping):
                raise InputError(f"{where} is virtual, and its source in {file} is too short: {source.shape}")
            self._check_storage(source, depth + 1)


@contextmanager
def opened(path: Path) -> Iterator[Source]:
    """A Source. What HDF5 raises on a damaged file becomes an InputError."""
    with ExitStack() as closing:
        try:
            yield Source(path, closing)
        except InputError:
            raise
        except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{path} is damaged, or not laid out as its format says: {error}") from error


class DatasetStack(Stack):
    """A dataset of images, flattened in C order if it is a raster. The file is open only while it is read."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._path, self._name = Path(dataset.file.filename).absolute(), dataset.name
        self._stored_shape = dataset.shape
        self.shape = stack_shape(dataset.shape, dataset.dtype, f"{dataset.name} in {dataset.file.filename}")
        self.dtype = dataset.dtype.newbyteorder("=")
        self.written = is_written(dataset)
        # A chunk that spans several frames would be decompressed again for each of them.
        depth = dataset.chunks[0] if dataset.chunks and dataset.ndim == 3 else 1
        fits = depth * self.shape[1] * self.shape[2] * self.dtype.itemsize <= _LARGEST_CACHE
        self._depth = depth if fits else 1
        packed = dataset.chunks and dataset.id.get_create_plist().get_nfilters()
        self._chunk_bytes = math.prod(dataset.chunks) * self.dtype.itemsize if packed else 0
        self._sources = _virtual_files(dataset) if dataset.is_virtual else []
        self._cached: tuple[int, np.ndarray] | None = None

    def read(self, start: int, stop: int) -> np.ndarray:
        if stop - start >= self._depth:
            return self._read(start, stop)
        first = start - start % self._depth
        end = min(first + self._depth, len(self))
        if stop > end:
            return np.concatenate([self.read(start, end), self.read(end, stop)])
        cached = (
            self._cached if self._cached and self._cached[0] == first else (first, self._read(first, end))
        )
        self._cached = None if stop == end else cached
        return cached[1][start - first : stop - first].copy()

    def bands(self, index: int, rows: Sequence[slice]) -> Iterator[np.ndarray]:
        if self._depth > 1:
            return super().bands(index, rows)
        return (self._read(index, index + 1, band)[0] for band in rows)

    @property
    def least_read(self) -> int:
        return self._chunk_bytes

    def _read(self, start: int, stop: int, rows: slice = slice(None)) -> np.ndarray:
        for first, last, file in self._sources:
            if first < stop and start <= last and not file.is_file():
                raise InputError(
                    f"{self._path} is virtual, and its source {file} has gone since it was opened"
                )
        with opened(self._path) as source:
            dataset = source.root[self._name]
            if dataset.shape[1:] != self._stored_shape[1:] or dataset.shape[0] < self._stored_shape[0]:
                raise InputError(f"{self._path} has changed since it was opened")
            _load_filters(dataset)
            if dataset.ndim == 3:
                images = dataset[start:stop, rows]
            else:
                indices = (np.unravel_index(k, dataset.shape[:-2]) for k in range(start, stop))
                images = np.stack([dataset[(*index, rows)] for index in indices])
        return images.astype(self.dtype, copy=False)


def is_written(dataset: h5py.Dataset) -> bool:
    """If not, it reads as its fill value."""
    if dataset.is_virtual:
        return bool(dataset.id.get_create_plist().get_virtual_count())
    return bool(dataset.external) or dataset.id.get_storage_size() > 0


def _locate(name: str, holder: h5py.File, anywhere_beside: bool = False) -> Path | None:
    """Where HDF5 finds a file that `holder` names. Only links that we follow ourselves may look further."""
    given, folder = Path(name), Path(holder.filename).parent
    real_folder = Path(holder.filename).resolve().parent
    short = Path(given.name) if given.is_absolute() else given
    prefixes = os.environ.get("HDF5_EXT_PREFIX" if anywhere_beside else "HDF5_VDS_PREFIX", "")
    places = [given] if given.is_absolute() else []
    places += [Path(p.replace("${ORIGIN}", str(folder))) / short for p in prefixes.split(os.pathsep) if p]
    places += [folder / short, real_folder / short]
    places += [folder / given.name] if anywhere_beside else []
    return next((place for place in places if place.is_file()), None)


def _virtual_files(dataset: h5py.Dataset) -> list[tuple[int, int, Path]]:
    """The first and last image that each other file holds."""
    files, per_row = [], math.prod(dataset.shape[1:-2])
    for mapping in dataset.virtual_sources():
        file = _locate(mapping.file_name, dataset.file)
        bounds = None if _is_unlimited(mapping.vspace) else mapping.vspace.get_select_bounds()
        if file and bounds and dataset.ndim > 2:
            files.append((bounds[0][0] * per_row, (bounds[1][0] + 1) * per_row - 1, file.absolute()))
    return files


def _is_unlimited(space: Any) -> bool:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    _, _, count, block = space.get_regular_hyperslab()
    return h5py.h5s.UNLIMITED in (*count, *block)


def _covers(source: h5py.Dataset, mapping: Any) -> bool:
    space = mapping.src_space
    if _is_unlimited(space):
        return True
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(source.size >= mapping.vspace.get_select_npoints())
    bounds = space.get_select_bounds()
    return bounds is None or all(last < size for last, size in zip(bounds[1], source.shape, strict=False))


def _load_filters(dataset: h5py.Dataset) -> None:
    properties = dataset.id.get_create_plist()
    used = {properties.get_filter(i)[0] for i in range(properties.get_nfilters())}
    if dataset.is_virtual or used - _BUILT_IN_FILTERS:
        import hdf5plugin  # noqa: F401  (importing it registers bitshuffle, LZ4 and others)

        for missing in (number for number in used if not h5py.h5z.filter_avail(number)):
            raise InputError(f"{dataset.file.filename} needs HDF5 filter {missing}: set HDF5_PLUGIN_PATH")
