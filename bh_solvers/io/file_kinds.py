"""What kind of file a path is, by its first bytes."""

import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bh_solvers.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    "npy": (b"\x93NUMPY",),
    "zip": (b"PK\3\4", b"PK\5\6"),
    "bz2": tuple(b"BZh%d" % level for level in range(1, 10)),
    "gzip": (b"\x1f\x8b",),
    "xz": (b"\xfd7zXZ\0",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn what the system or a decompressor raises about `path` into an InputError."""
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist") from error
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{path} cannot be read: {error.strerror}") from error
        raise InputError(f"{path} is truncated or damaged: {error}") from error


def kind_of(path: Path) -> str:
    """One of folder, hdf5, edf, a key of _SIGNATURES, pipe, empty and other."""
    with reading(path):
        if path.is_dir():
            return "folder"
        if path.exists() and not path.is_file():
            # Reading a pipe's first bytes would use them up.
            return "pipe"
        with path.open("rb") as file:
            head = file.read(4096 + len(_HDF5))
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)):
        return "hdf5"
    if head.lstrip().startswith(b"{") and (b"Dim_1" in head or b"HeaderID" in head or b"EDF_" in head):
        return "edf"
    if not head:
        return "empty"
    return next((kind for kind, signatures in _SIGNATURES.items() if head.startswith(signatures)), "other")
