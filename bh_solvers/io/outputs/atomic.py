"""Outputs are checked before the work starts, and replaced whole or not at all."""

import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bh_solvers.errors import InputError
from bh_solvers.quantities import format_bytes

PathLike = str | os.PathLike[str]

unfinished: set[Path] = set()
"""This process's temporary files and folders, and its locks."""


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse a file that cannot be written, or that is an input or a file in an input folder, by any link."""
    target = _target(path)
    try:
        if target.exists():
            _check_replaceable(path, target, inputs)
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {target.parent}")
        # Permissions do not tell of read-only mounts, quotas or full disks; trying does.
        trial = _temporary(target)
        try:
            trial.write_bytes(b"\0")
        finally:
            with suppress(OSError):
                trial.unlink()
    except OSError as error:
        raise unwritable(path, error) from error


def check_outputs(paths: Iterable[PathLike], inputs: Iterable[PathLike] = ()) -> None:
    """`check_output` for all that a command writes; no two may be the same file."""
    inputs, targets = list(inputs), set()
    for path in paths:
        check_output(path, inputs)
        if _target(path) in targets:
            raise InputError(f"two outputs would both be written to {path}: choose another name")
        targets.add(_target(path))


def make_folder(path: PathLike) -> None:
    """A folder for outputs, which may exist already."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise InputError(f"cannot write into {path}: it is not a folder") from None
    except OSError as error:
        raise unwritable(path, error) from error


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary path with the same suffix, which becomes `path` if the block ends without error.

    An OSError in the block, such as a full disk, becomes an InputError; `path` then stays as it was.
    """
    target = _target(path)
    temporary = _temporary(target)
    unfinished.add(temporary)
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())  # else a power cut could leave the new name on missing data
        temporary.replace(target)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        discard(temporary)


@contextmanager
def replacing_folder(path: PathLike) -> Iterator[Path]:
    """`replacing` for a folder. No system swaps two in one step, so for a moment the old one lies aside."""
    target = _target(path)
    temporary = _temporary(target)
    aside = temporary.with_name(temporary.name.replace(".partial-", ".former-"))
    unfinished.add(temporary)
    try:
        yield temporary
        if target.exists():
            target.rename(aside)
        temporary.rename(target)
    except OSError as error:
        if aside.exists():
            aside.rename(target)
        raise unwritable(path, error) from error
    finally:
        discard(temporary)
    discard(aside)


@contextmanager
def trial_file(path: PathLike) -> Iterator[str]:
    """The name of an empty file that lies beside `path` during the block. No file has had it before."""
    trial = _temporary(_target(path))
    unfinished.add(trial)
    try:
        trial.touch()
        yield trial.name
    finally:
        discard(trial)


def sibling(path: PathLike, name: str) -> Path:
    """Where this process finds a temporary file of `path`. Another host may mount the folder elsewhere."""
    return _target(path).with_name(name)


def discard(path: Path) -> None:
    """Delete a file or folder of our own, if it is there."""
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    unfinished.discard(path)


def require_space(path: Path, size: int, cure: str) -> None:
    """Refuse outputs of so many bytes that the disk has no room for. Older ones go only afterwards."""
    with suppress(OSError):
        if size > (free := shutil.disk_usage(_target(path).parent).free):
            raise InputError(
                f"cannot write {path}: that takes {format_bytes(size)}, and its disk has "
                f"{format_bytes(free)} free. Write elsewhere, or {cure}"
            )


def remove_leftovers(path: PathLike) -> None:
    """Delete the temporary files of writers of `path` that were killed."""
    target = _target(path)
    with suppress(OSError):
        for file in target.parent.iterdir():
            if file.name.startswith(_temporary_prefix(target)):
                discard(file)


def _check_replaceable(path: PathLike, target: Path, inputs: Iterable[PathLike]) -> None:
    if not target.is_file():
        kind = "a folder" if target.is_dir() else "not a regular file"
        raise InputError(f"cannot write {path}: it is {kind}. Give the name of a file.")
    for source in map(Path, inputs):
        for file in source.iterdir() if source.is_dir() else [source]:
            if file.exists() and file.samefile(target):
                raise InputError(f"the output {path} is the input {file}: choose another name for the output")
    if not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: the file is read-only")


def _target(path: PathLike) -> Path:
    """A symbolic link is written through, as by any other program."""
    return Path(os.path.realpath(path))


def _temporary_prefix(target: Path) -> str:
    return f".{target.name[:100]}.partial-"


def _temporary(target: Path) -> Path:
    return target.parent / f"{_temporary_prefix(target)}{secrets.token_hex(4)}{target.suffix}"


def unwritable(path: PathLike, error: OSError) -> InputError:
    # NumPy's `tofile` reports a short write without the system's reason.
    short = (
        "no space is left on the disk, or in the quota"
        if re.search(r"requested and \d+ written", str(error))
        else error
    )
    return InputError(f"cannot write {path}: {os.strerror(error.errno) if error.errno else short}")
