"""A folder of EDF or TIFF frames with its darks and flats, or one such file that holds a stack."""

import os
import re
from collections import Counter
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.file_kinds import reading
from bh_solvers.io.image_files import EdfStack, image_kind, open_images
from bh_solvers.io.options import Options
from bh_solvers.io.ordering import natural_key
from bh_solvers.io.recording import Positions, Recording
from bh_solvers.io.stacks import Joined, Stack
from bh_solvers.io.tables.columns import read_positions

_ROLES = {
    "dark": re.compile("(?<![a-z])dark"),
    "flat": re.compile("(?<![a-z])(ref(hst|s)?(?![a-z])|flat|white)"),
    "mask": re.compile("(?<![a-z])mask"),
}
_MICROMETRE = 1e-6


def read(path: Path, options: Options) -> Recording:
    files, notes = _sort_out(path, options) if path.is_dir() else ({"frames": [path]}, [])
    parts = [open_images(file) for file in files["frames"]]
    is_edf = isinstance(parts[0], EdfStack)
    positions = angles = None
    motors = [motors for part in parts for motors in getattr(part, "motors", [{}])]
    if options.wants_stored_positions:
        tables = tables_in(path, "pos") if path.is_dir() else []
        if (values := motor_values(motors, "spz", "spy")) is not None:
            positions = Positions(values * [1, -1], _MICROMETRE)
        elif len(tables) == 1:
            positions, files["positions"] = read_positions(tables[0], options.position_unit), tables
            notes.append(f"The positions were read from {tables[0].name} (--positions).")
    if (values := motor_values(motors, "somega")) is not None:
        angles = values[:, 0]
    dark, flat, mask = (join(files[role]) if files.get(role) else None for role in _ROLES)
    return Recording(
        format="EDF" if is_edf else "TIFF",
        frames=joined(parts, files["frames"]),
        positions=positions,
        usual_unit=_MICROMETRE if is_edf else None,
        bad=mask,
        dark=dark,
        flat=flat,
        angles=angles,
        frame_names=tuple(file.name for file in files["frames"]) if all(len(p) == 1 for p in parts) else (),
        notes=tuple(notes),
        files=tuple(file for group in files.values() for file in group),
    )


def images_in(folder: Path) -> list[Path]:
    """The image files in natural order, and those named like them: a damaged frame must not go unnoticed."""
    with reading(folder):
        files = [file for file in folder.iterdir() if not file.name.startswith(".") and not file.is_dir()]
    images = {file for file in files if file.is_file() and os.access(file, os.R_OK) and image_kind(file)}
    patterns = {_pattern(file) for file in images if not file.suffix[1:].isdigit()}
    return sorted((file for file in files if file in images or _pattern(file) in patterns), key=natural_key)


def join(files: list[Path]) -> Stack:
    return joined([open_images(file) for file in files], files)


def joined(parts: list[Stack], files: list[Path]) -> Stack:
    for part, file in zip(parts, files, strict=True):
        if part.shape[1:] != parts[0].shape[1:]:
            raise InputError(
                f"{file} has the shape {part.shape[1:]} but {files[0].name} has {parts[0].shape[1:]}"
            )
    return Joined(parts)


def _pattern(file: Path) -> str:
    return re.sub("[0-9]+", "0", file.name)


def _sort_out(folder: Path, options: Options) -> tuple[dict[str, list[Path]], list[str]]:
    """The folder's images by role."""
    given = [
        Path(name).resolve() for name in (options.dark, options.flat, options.mask) if isinstance(name, str)
    ]
    images = [file for file in images_in(folder) if not given or file.resolve() not in given]
    files: dict[str, list[Path]] = {}
    # A sample's own name, such as flat_fish, may be part of every name.
    for shared in ("", os.path.commonprefix([file.name for file in images])):
        files = {role: [] for role in ("frames", *_ROLES)}
        for file in images:
            name = file.name.removeprefix(shared).lower()
            files[next((role for role, word in _ROLES.items() if word.search(name)), "frames")].append(file)
        if files["frames"]:
            break
    else:
        raise InputError(f"{folder} is a folder without EDF or TIFF frames: name the scan's file itself")
    for role, word in _ROLES.items():
        for inner in sorted(folder.iterdir(), key=natural_key):
            if word.match(inner.name.lower()) and inner.is_dir():
                files[role] += images_in(inner)
        if getattr(options, role):
            files[role] = []
    usual, count = Counter(map(_pattern, files["frames"])).most_common(1)[0]
    odd = [file for file in files["frames"] if _pattern(file) != usual]
    if not odd or count <= 2 * len(odd):
        return files, []
    files["frames"] = [file for file in files["frames"] if _pattern(file) == usual]
    return files, [f"Images not named like the frames were left out: {len(odd)}, first {odd[0].name}."]


def tables_in(folder: Path, word: str) -> list[Path]:
    """Those with a part of their name that begins with this pattern."""
    return [
        file
        for file in folder.iterdir()
        if re.fullmatch(rf"(\w.*[-_ .])?({word})\w*\.(txt|csv|tsv|dat)", file.name.lower())
    ]


def motor_values(motors: list[dict[str, str]], *names: str) -> np.ndarray | None:
    try:
        return np.array([[float(frame[name]) for name in names] for frame in motors])
    except (KeyError, ValueError):
        return None
