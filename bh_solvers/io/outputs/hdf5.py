"""Opening the HDF5 files that we write: atomically and safe on a full disk, marked with kind and version."""

import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bh_solvers import __version__
from bh_solvers.errors import InputError
from bh_solvers.io.hdf5 import open_to_read
from bh_solvers.io.outputs.atomic import PathLike, replacing
from bh_solvers.provenance import Provenance

_VERSIONS = {"checkpoint": 2, "volume": 2}
"""Of the formats that are beyond their first. A version rises when something changes its name or meaning."""


def format_version(kind: str) -> int:
    return _VERSIONS.get(kind, 1)


class _Absorbing(io.FileIO):
    """A file that holds its first write error back.

    HDF5 cannot close a file after a failed write: its destructors print tracebacks and may crash.
    """

    error: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


class UnfinishedFile(h5py.File):
    """temporary: the path under which it is being written."""

    def __init__(self, raw: _Absorbing) -> None:
        super().__init__(raw, "w")
        self._raw, self.temporary = raw, Path(raw.name)

    def sync(self) -> None:
        """Put all that was written so far on the disk, where other hosts see it."""
        self.flush()
        if self._raw.error:
            raise self._raw.error
        os.fsync(self._raw.fileno())


@contextmanager
def writing_hdf5(path: PathLike) -> Iterator[h5py.File]:
    """A new HDF5 file that replaces `path` once it is whole."""
    with replacing(path) as temporary, _Absorbing(temporary, "w+") as raw:
        try:
            with UnfinishedFile(raw) as file:
                yield file
        finally:
            if raw.error:
                raise raw.error


@contextmanager
def writing(path: PathLike, kind: str) -> Iterator[h5py.File]:
    """`writing_hdf5` for one of our own formats, such as "result"."""
    with writing_hdf5(path) as file:
        file.attrs.update(
            format_version=format_version(kind), format=f"bh-solvers {kind}", software_version=__version__
        )
        yield file


def writer_of(path: PathLike, kind: str) -> str | None:
    """The release that wrote `path`, or None if it is not one of our files of this kind."""
    with suppress(OSError, KeyError, ValueError, RuntimeError), open_to_read(path) as file:
        if file.attrs["format"] == f"bh-solvers {kind}":
            return str(file.attrs["software_version"])
    return None


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[h5py.File]:
    """Open a file from `writing`. Whatever is missing or damaged, also in the block, is an InputError."""
    try:
        with open_to_read(path) as file:
            if file.attrs.get("format") != f"bh-solvers {kind}":
                raise InputError(f"{path} is not a {kind} file of bh-ptycho")
            if (version := int(file.attrs["format_version"])) > format_version(kind):
                raise InputError(
                    f"{path} has format version {version}, and bh-solvers {__version__} reads up to "
                    f"{format_version(kind)}: upgrade bh-solvers"
                )
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {path}: {os.strerror(error.errno)}") from error
        raise InputError(f"{path} is damaged or is not a {kind} file of bh-ptycho: {error}") from error


@contextmanager
def held_open(path: PathLike, kind: str) -> Iterator[h5py.File]:
    """`reading`, but the file stays open after the block, unless that fails."""
    with reading(path, kind):
        file = open_to_read(path)
        try:
            yield file
        except BaseException:
            file.close()
            raise


def as_strings(lines: Sequence[str]) -> np.ndarray:
    """A file name in a line need not be valid UTF-8, and HDF5 text ends at a NUL."""
    clean = [line.encode(errors="backslashreplace").decode().replace("\0", "") for line in lines]
    return np.array(clean, dtype=h5py.string_dtype())


def strings_in(group: h5py.Group, name: str) -> tuple[str, ...]:
    """None, if the file is older than this dataset."""
    return tuple(group[name].asstr()[()]) if name in group else ()


def write_provenance(file: h5py.File, provenance: Provenance | None) -> None:
    if provenance is not None:
        file["provenance"] = provenance.to_json()


def provenance_in(file: h5py.File) -> Provenance | None:
    return Provenance.from_json(file["provenance"][()]) if "provenance" in file else None
