"""One plane of a holotomography as ID16A's folder of EDF files, in the layouts before and from 2026."""

import math
import re
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.file_kinds import reading
from bh_solvers.io.formats.images import join, joined, motor_values
from bh_solvers.io.image_files import EdfStack
from bh_solvers.io.options import PIXELS, Options
from bh_solvers.io.ordering import natural_key
from bh_solvers.io.recording import Positions, Recording
from bh_solvers.io.tables.text import read_table
from bh_solvers.text_files import decode

RETAKES = 3
_MILLIMETRE, _MICROMETRE = 1e-3, 1e-6
_DARKS = r"darkend\d+", r"dark\d+", "dark"
_FLATS = r"ref\d+_\d+", r"refHST\d*"
"""The first pattern that any file has. The last ones are averages of the others."""


def recognises(folder: Path) -> bool:
    """A folder with an .info file, whose first two frames were not taken at one angle."""
    info = _info_file(folder)
    frames = _named(folder, re.escape(info.stem) + r"\d+")[:2] if info else []
    if len(frames) < 2:
        return False
    angles = motor_values([EdfStack(frame).motors[0] for frame in frames], "somega")
    return angles is None or bool(angles[0] != angles[1])


def read(folder: Path, options: Options) -> Recording:
    path = _info_file(folder)
    assert path
    info, names = _Info(path), _named(folder, re.escape(path.stem) + r"\d+")
    count = info.count("TOMO_N")
    numbers = [int(name.stem.removeprefix(path.stem)) for name in names]
    if lost := sorted(set(range(min(count, len(names) + 1))) - set(numbers)):
        raise InputError(f"{folder} lacks frame {lost[0]} of the {count} that {path.name} names")
    if len(names) > count + RETAKES:
        raise InputError(f"{folder} holds {len(names)} frames, but {path.name} names {count}")
    frames = [EdfStack(name) for name in names[:count]]
    motors = [frame.motors[0] for frame in frames]
    darks, flats = (next(filter(None, (_named(folder, p) for p in each)), []) for each in (_DARKS, _FLATS))
    is_early = (folder / "correct.txt").exists() or bool(_named(folder, _DARKS[0]))
    table = folder / "correct.txt" if is_early else _late_table(path)
    positions, tables = None, [table] if table and table.exists() and not options.positions else []
    if tables:
        positions = displacements(tables[0], count)
    elif (moves := motor_values(motors, "spz", "spy")) is not None:
        positions = Positions(moves * [1, -1], _MICROMETRE)
    angles = motor_values(motors, "somega")
    pixel, distance = info.positive("Optic_used"), info.positive("Distance") * _MILLIMETRE
    if (magnification := pixel / info.positive("PixelSize")) <= 1:
        raise InputError(
            f"{path}: PixelSize, on the sample, must be smaller than Optic_used, on the detector"
        )
    focus = distance if is_early else distance / (magnification - 1)
    return Recording(
        format="ID16A EDF",
        frames=joined(list(frames), names[:count]),
        positions=positions,
        energy_kev=options.energy or info.positive("Energy"),
        distance_m=focus * (magnification - 1),
        focus_distance_m=focus,
        detector_pixel_m=(pixel * _MICROMETRE,) * 2,
        dark=join(darks) if darks else None,
        flat=join(flats) if flats else None,
        angles=np.arange(count) * info.number("ScanRange") / count if angles is None else angles[:, 0],
        files=(path, *names, *darks, *flats, *tables),
    )


class _Info:
    """Lines of `key= value`."""

    def __init__(self, path: Path) -> None:
        with reading(path):
            text = decode(path.read_bytes(), path)
        self._path, self._values = path, dict[str, set[str]]()
        for key, _, value in (line.partition("=") for line in text.splitlines()):
            self._values.setdefault(key.strip().lower(), set()).add(value.partition("#")[0].strip())

    def number(self, key: str) -> float:
        values = self._values.get(key.lower(), set())
        if len(values) != 1:
            raise InputError(f"{self._path} gives {'several values' if values else 'no value'} for {key}")
        text = min(values)
        if not re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text) or math.isinf(
            float(text)
        ):
            raise InputError(f"{self._path}: {key} must be a plain number, not {text!r:.40}")
        return float(text)

    def positive(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise InputError(f"{self._path}: {key} must be positive, not {value:g}")
        return value

    def count(self, key: str) -> int:
        if (value := self.positive(key)) % 1:
            raise InputError(f"{self._path}: {key} must be a whole number, not {value:g}")
        return int(value)


def _info_file(folder: Path) -> Path | None:
    """The one that is named like the folder, or else the only one."""
    with reading(folder):
        found = sorted(folder.glob("[!.]*.[iI][nN][fF][oO]")) if folder.is_dir() else []
    own = [path for path in found if path.stem == folder.absolute().name]
    return own[0] if own else found[0] if len(found) == 1 else None


def _named(folder: Path, pattern: str) -> list[Path]:
    with reading(folder):
        files = [file for file in folder.iterdir() if re.fullmatch(rf"{pattern}\.edf", file.name)]
    return sorted(files, key=natural_key)


def _late_table(info: Path) -> Path | None:
    """NAME/projections/NAME_000j.txt, beside the folder NAME_j_."""
    if not (match := re.fullmatch(r"(.+)_(\d+)_", info.stem)):
        return None
    return info.resolve().parents[1] / match[1] / "projections" / f"{match[1]}_{int(match[2]):04d}.txt"


def displacements(path: Path, count: int) -> Positions:
    """From the sample's (horizontal, vertical) moves in detector pixels. The window moves against them."""
    table = read_table(path)
    moves = table.numbers
    if moves.shape[1] != 2 or not count <= len(moves) <= count + RETAKES or not np.isfinite(moves).all():
        raise InputError(
            f"{path} must have two numbers for each of the {count} frames, and has {len(moves)} rows "
            f"of {moves.shape[1]} cells"
        )
    if table.unit not in (None, PIXELS):
        raise InputError(f"{path} must be in detector pixels, not in {table.unit}")
    return Positions(-moves[:count, ::-1], PIXELS)
