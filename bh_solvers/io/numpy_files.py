"""Arrays in .npy and .npz files, read by slice and never unpickled."""

import bz2
import gzip
import io
import lzma
import math
import struct
import tempfile
import weakref
import zipfile
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.file_kinds import kind_of, reading
from bh_solvers.io.stacks import BLOCK_BYTES, InMemory, Stack, stack_shape
from bh_solvers.quantities import format_bytes

COMPRESSIONS: dict[str, Any] = {"bz2": bz2.open, "gzip": gzip.open, "xz": lzma.open}
_LARGEST_IN_MEMORY = 1 << 30


@dataclass(frozen=True)
class _Place:
    """A file, or its decompressed content, and perhaps a member of that archive."""

    path: Path
    content: bytes | None = None
    member: str | None = None

    def open(self) -> IO[bytes]:
        source = self.path if self.content is None else io.BytesIO(self.content)
        if self.member is None:
            return source.open("rb") if isinstance(source, Path) else source
        try:
            with zipfile.ZipFile(source) as archive:
                return archive.open(self.member)
        except (RuntimeError, ValueError) as error:
            raise InputError(f"{self.path} is damaged or encrypted: {error}") from error


class StoredArray:
    """An array of which only the header has been read."""

    def __init__(self, place: _Place, size: int) -> None:
        self.place, self.name = place, str(place.path) + (f"::{place.member[:-4]}" if place.member else "")
        with reading(place.path), place.open() as file:
            try:
                old = np.lib.format.read_magic(file) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                self.shape, self.fortran, self.dtype = header(file)
            except (ValueError, TypeError, SyntaxError, TokenError) as error:
                raise InputError(f"{self.name} is truncated or damaged: {error}") from error
            self.offset = file.tell()
        self.bytes = math.prod(self.shape) * self.dtype.itemsize
        if not self.dtype.hasobject and (size < self.offset + self.bytes or min(self.shape, default=0) < 0):
            raise InputError(f"{self.name} is truncated: it is too short for its shape, {self.shape}")

    def read(self) -> np.ndarray:
        if self.dtype.kind not in "biufc":
            raise InputError(f"{self.name} holds no plain numbers: its type is {self.dtype}")
        if self.bytes > _LARGEST_IN_MEMORY:
            raise InputError(f"{self.name} is too large to read at once: save frames in C order")
        with reading(self.place.path), self.place.open() as file:
            file.seek(self.offset)
            values = _read_values(file, math.prod(self.shape), self.dtype)
        return values.reshape(self.shape, order="F" if self.fortran else "C")

    def images(self) -> Stack:
        stack_shape(self.shape, self.dtype, self.name)
        return InMemory(self.read()) if self.fortran or self.bytes <= BLOCK_BYTES else _Streamed(self)


class _Streamed(Stack):
    """A compressed member can only be read from its start, so what has been inflated is kept on disk."""

    def __init__(self, array: StoredArray) -> None:
        self.shape = stack_shape(array.shape, array.dtype, array.name)
        self.dtype, self._stored_dtype = array.dtype.newbyteorder("="), array.dtype
        self._place, self._offset = array.place, array.offset
        self._inflating: tuple[IO[bytes], IO[bytes]] | None = None
        if self._place.member:
            whole = replace(self._place, member=None)
            with whole.open() as file, zipfile.ZipFile(file) as archive:
                info = archive.getinfo(self._place.member)
                if info.compress_type == zipfile.ZIP_STORED:
                    # A member's bytes follow its 30-byte header, its name and its extra field.
                    file.seek(info.header_offset + 26)
                    self._offset += info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
                    self._place = whole

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_inflating": None}

    def read(self, start: int, stop: int) -> np.ndarray:
        pixels = self.shape[1] * self.shape[2]
        first, end = (self._offset + k * pixels * self.dtype.itemsize for k in (start, stop))
        with reading(self._place.path), self._opened(end) as file:
            file.seek(first)
            values = _read_values(file, (stop - start) * pixels, self._stored_dtype)
        return values.reshape(-1, *self.shape[1:])

    def _opened(self, end: int) -> AbstractContextManager[IO[bytes]]:
        """A file that holds the array's bytes up to `end`."""
        if not self._place.member:
            return self._place.open()
        if self._inflating is None:
            self._inflating = (self._place.open(), tempfile.TemporaryFile())  # noqa: SIM115
            for file in self._inflating:
                weakref.finalize(self, file.close)
        (source, kept), self._inflating = self._inflating, None  # After an error, start again.
        kept.seek(0, io.SEEK_END)
        while kept.tell() < end and (block := source.read(min(end - kept.tell(), BLOCK_BYTES))):
            kept.write(block)
        self._inflating = (source, kept)
        return nullcontext(kept)


def open_arrays(path: Path) -> dict[str, StoredArray]:
    """The arrays of a .npz by name, or that of a .npy under "". Either may be compressed as a whole."""
    kind, content, path = kind_of(path), None, path.absolute()
    with reading(path):
        if kind in COMPRESSIONS:
            content = _decompressed(path, kind)
            kind = "zip" if content.startswith(b"PK") else "npy" if content.startswith(b"\x93NUMPY") else kind
        if kind == "npy":
            return {"": StoredArray(_Place(path, content), len(content) if content else path.stat().st_size)}
        if kind != "zip":
            raise InputError(f"{path} is not a .npy or .npz file" + ": decompress it first" * bool(content))
        try:
            with zipfile.ZipFile(io.BytesIO(content) if content else path) as archive:
                members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
        except (NotImplementedError, ValueError) as error:
            raise InputError(f"{path} is damaged: {error}") from error
    if not members:
        raise InputError(f"{path} is an archive without NumPy arrays: unpack it first")
    return {m.filename[:-4]: StoredArray(_Place(path, content, m.filename), m.file_size) for m in members}


def pick(arrays: dict[str, StoredArray], name: str | None, path: Path) -> StoredArray:
    """The array of this name, or the only one."""
    if not name and len(arrays) == 1:
        return next(iter(arrays.values()))
    if not name or name.strip("/") not in arrays:
        wanted = f"no array {name!r}" if name else f"several arrays: name one, as in {path.name}::NAME"
        raise InputError(f"{path} has {wanted}. It holds {', '.join(arrays) or 'one without a name'}")
    return arrays[name.strip("/")]


def read_npy(path: Path) -> np.ndarray:
    return pick(open_arrays(path), None, path).read()


def _decompressed(path: Path, kind: str) -> bytes:
    content = io.BytesIO()
    with COMPRESSIONS[kind](path) as file:
        while block := file.read(BLOCK_BYTES):
            content.write(block)
            if content.tell() > _LARGEST_IN_MEMORY:
                raise InputError(
                    f"{path} holds more than {format_bytes(_LARGEST_IN_MEMORY)}: decompress it first"
                )
    return content.getvalue()


def _read_values(file: Any, count: int, dtype: np.dtype) -> np.ndarray:
    values = np.empty(count, dtype)
    if file.readinto(values.view(np.uint8).data) != values.nbytes:
        raise EOFError("it ends within an array")
    return values.astype(dtype.newbyteorder("="), copy=False)
