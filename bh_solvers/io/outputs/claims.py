"""A run's claim on its outputs: it replaces only its own kind of file, and no two runs write the same one."""

import fcntl
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.hdf5 import open_to_read
from bh_solvers.io.outputs.atomic import PathLike, check_outputs, discard, remove_leftovers, unfinished
from bh_solvers.io.outputs.hdf5 import provenance_in, reading, writer_of

Outputs = Mapping[Path, str]
"""Each file that a run writes, the main one first, with its kind: "picture", "TIFF", "Zarr", "truth",
"text", or the format of one of our HDF5 files."""

SOFTWARE = "bh-solvers"
"""How our pictures and TIFFs are signed."""
PICTURE_DPI = 110
_EXPORT_S = 600  # the longest that an export takes


@contextmanager
def claimed(outputs: Outputs, inputs: Iterable[PathLike], *, overwrite: bool) -> Iterator[None]:
    """Check the outputs, and hold them for the block. Not even `overwrite` lets an output be an input."""
    inputs, folders = (
        list(inputs),
        [path for path, kind in outputs.items() if kind == "Zarr" and path.is_dir()],
    )
    check_outputs([path for path in outputs if path not in folders], inputs)
    for folder in folders:
        if held := [file for file in inputs if Path(file).resolve().is_relative_to(folder.resolve())]:
            raise InputError(
                f"the output {folder} holds the input {held[0]}: choose another name for the output"
            )
    with ExitStack() as locks:
        # A simulated series may have more scans than a process can hold open. Its first stands for them all.
        for number, (path, kind) in enumerate(outputs.items()):
            if not number or kind != "simulated scan":
                locks.enter_context(_locked(path))
                remove_leftovers(path)
        if not overwrite:
            check_kinds(outputs)
        yield


def check_kinds(outputs: Outputs) -> None:
    found = {path: _kind_of(path) for path in outputs if path.exists() and path.stat().st_size}
    main = next(iter(outputs))
    for path, kind in found.items():
        is_rerun = found.get(main) == outputs[main]
        if kind is None and is_rerun and _bears_no_mark(path, outputs[path], main, outputs[main]):
            continue
        if kind != outputs[path]:
            what = f"a {kind} file" if kind else "a file that bh-ptycho does not know as its own"
            reason = f"{path} is {what}, and would be replaced by a {outputs[path]} file"
        elif kind == "Zarr" and (added := _added_to(path)):
            reason = f"{path} also holds {added[0]}, which bh-ptycho did not write and which would be deleted"
        elif kind == "projections" and (owner := _output_of(path)) not in (None, main.name):
            reason = f"{path} holds the projections of {owner}, and would be replaced"
        else:
            continue
        raise InputError(f"{reason}: choose another name for the output, or add --overwrite")


def _bears_no_mark(path: Path, kind: str, main: Path, main_kind: str) -> bool:
    """Whether it is ours all the same: text, or a TIFF that the first release wrote just after `main`."""
    if kind != "TIFF":
        return kind == "text"
    with suppress(Exception), _tiff(path) as tiff:
        delay = path.stat().st_mtime - main.stat().st_mtime
        return writer_of(main, main_kind) == "0.1.0" and tiff.is_imagej and 0 <= delay < _EXPORT_S
    return False


def _added_to(store: Path) -> list[str]:
    """Ours are its description, and a numbered folder for each level."""
    return sorted(
        item.name for item in store.iterdir() if item.name != "zarr.json" and not item.name.isdigit()
    )


def _output_of(export: Path) -> str | None:
    """The name of the volume that it was written with, if it says so."""
    with reading(export, "projections") as file:
        made = provenance_in(file)
    return Path(made.options["output"]).name if made else None


def _tiff(path: Path) -> Any:
    import tifffile

    return tifffile.TiffFile(path)


def _kind_of(path: Path) -> str | None:
    """None for a file that is not ours. Whatever a reader raises on it means just that."""
    with suppress(Exception):
        if path.is_dir():
            return "Zarr" if SOFTWARE in json.loads((path / "zarr.json").read_bytes())["attributes"] else None
        with path.open("rb") as file:
            start = file.read(4)
        if start == b"\x89PNG":
            return "picture" if _is_our_picture(path) else None
        if start[:2] in (b"II", b"MM"):
            with _tiff(path) as tiff:
                return "TIFF" if tiff.pages.first.software == SOFTWARE else None
        if start[:2] == b"PK":
            with np.load(path) as arrays:
                return "truth" if {"format_version", "probe"} <= arrays.keys() else None
        with open_to_read(path) as file:
            writer, _, kind = file.attrs["format"].partition(" ")
            if kind == "checkpoint":
                names = {dataset.attrs["name"] for dataset in file.values()}
                kind = f"{'series ' * ('series' in names)}{'joint ' * ('slabs' in names)}checkpoint"
            return kind if writer == SOFTWARE else None
    return None


def _is_our_picture(path: Path) -> bool:
    """Those of the first release are signed by Matplotlib alone, and known by their unusual resolution."""
    from PIL import Image

    with Image.open(path) as image:
        software, dpi = image.info.get("Software", ""), image.info.get("dpi", (0,))[0]
    return software == SOFTWARE or (software.startswith("Matplotlib") and round(dpi) == PICTURE_DPI)


@contextmanager
def _locked(output: Path) -> Iterator[None]:
    """The system drops the lock when its process ends, however that happens. The file alone means nothing."""
    target = Path(os.path.realpath(output))
    lock = target.parent / f".{target.name[:100]}.lock"
    descriptor = _acquired(lock, output)
    unfinished.add(lock)
    try:
        yield
    finally:
        discard(lock)
        if descriptor is not None:
            os.close(descriptor)


def _acquired(lock: Path, output: Path) -> int | None:
    """None where the file system has no locks."""
    while True:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        except OSError:
            return None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        except (BlockingIOError, PermissionError):
            os.close(descriptor)
            raise InputError(
                f"{output} is in use by another run: wait for it to end, or choose another name"
            ) from None
        except FileNotFoundError:
            pass  # Its holder has just ended, and removed it.
        except OSError:
            os.close(descriptor)
            return None
        os.close(descriptor)
