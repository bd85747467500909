"""The keywords of `load`, parsed and checked before any file is opened."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.quantities import parse_energy, parse_indices, parse_length, unit_scale

PIXELS = "px"
Unit = float | str
"""A unit of positions: its size in metres, or PIXELS for object pixels."""


@dataclass(frozen=True, eq=False)
class GivenArray:
    """An array in place of a side file. It means what a .npy file of it would."""

    values: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Options:
    """Lengths in metres, the energy in keV. None leaves the matter to the file.

    position_axes: the signed permutation matrix that acts on (row, column).
    position_turn: degrees from rows towards columns, after the axes.
    crop: (rows, columns) around the centre, or (top, bottom, left, right), of the frames as stored.
    """

    focus_distance: float | None = None
    energy: float | None = None
    distance: float | None = None
    pixel_size: float | None = None
    far_field: bool | None = None
    beam_centre: tuple[float, float] | None = None
    positions: str | GivenArray | tuple[str, ...] | None = None
    position_unit: Unit | None = None
    position_axes: np.ndarray | None = None
    position_turn: float = 0.0
    crop: tuple[int, ...] | None = None
    bin: int = 1
    dark: str | GivenArray | None = None
    flat: str | GivenArray | None = None
    mask: str | GivenArray | None = None
    exclude_frames: tuple[int, ...] = ()
    entry: str | None = None
    frames_path: str | None = None
    positions_path: str | None = None

    @property
    def wants_stored_positions(self) -> bool:
        """If not, the file's own positions are not read, so that broken ones can be replaced."""
        return not (self.positions or self.positions_path)


def parse_options(keywords: dict[str, Any]) -> Options:
    known = [field.name for field in fields(Options)]
    parsed = {}
    for name, value in frames_excluded(keywords).items():
        if name not in known:
            raise InputError(f"{name!r} is not an option for reading a scan; those are {', '.join(known)}")
        if value is not None:
            parsed[name] = _PARSERS.get(name, _text)(value, "--" + name.replace("_", "-"))
    options = Options(**parsed)
    if options.positions and options.positions_path:
        raise InputError("give either --positions or --positions-path, not both")
    return options


def with_mask(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """`bad_pixels` is the plainer name of `mask`."""
    keywords = dict(keywords)
    if (bad := keywords.pop("bad_pixels", None)) is not None:
        if keywords.get("mask") is not None:
            raise InputError("give either bad_pixels or mask: they are two names for one thing")
        keywords["mask"] = bad
    return keywords


def frames_excluded(keywords: dict[str, Any]) -> dict[str, Any]:
    """For one scan, `exclude` is short for `exclude_frames`. In a series it names angles."""
    keywords = with_mask(keywords)
    if (frames := keywords.pop("exclude", None)) is not None:
        if keywords.get("exclude_frames") is not None:
            raise InputError("give either --exclude or --exclude-frames: in one scan, both name frames")
        keywords["exclude_frames"] = parse_indices(frames, "--exclude")
    return keywords


def position_unit(name: str) -> Unit | None:
    return PIXELS if name.strip().lower() in ("px", "pix", "pixel", "pixels") else unit_scale(name, "length")


def _text(value: Any, flag: str) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{flag} must be a name or a path, not {type(value).__name__} {value!r:.40}")
    return os.fspath(value)


def file_or_array(value: Any, flag: str) -> str | GivenArray:
    if isinstance(value, str | os.PathLike):
        return _text(value, flag)
    wanted = f"{flag[2:]} must be a path or an array of real numbers with two or more axes"
    try:
        # A copy, since the scans of a series are read later.
        array = np.array(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}, not {value!r:.40}") from error
    if array.dtype.kind not in "biuf" or array.ndim < 2:
        raise InputError(f"{wanted}, not {array.dtype} of the shape {array.shape}")
    return GivenArray(array)


def _positions(value: Any, flag: str) -> str | GivenArray | tuple[str, ...]:
    """Several files are for the planes of a holotomography."""
    if isinstance(value, list | tuple) and value and all(isinstance(x, str | os.PathLike) for x in value):
        return _text(value[0], flag) if len(value) == 1 else tuple(_text(name, flag) for name in value)
    return file_or_array(value, flag)


def _positive_length(value: Any, flag: str) -> float:
    length = parse_length(value, flag)
    if length <= 0:
        raise InputError(f"{flag} must be positive, not {value!r}")
    return length


def _switch(value: Any, flag: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{flag} must be true or false, not {value!r}")
    return bool(value)


def _unit(value: Any, flag: str) -> Unit:
    unit = position_unit(value) if isinstance(value, str) else None
    if unit is None:
        raise InputError(f"{flag} must be m, mm, um, nm or px, not {value!r}")
    return unit


def _axes(value: Any, flag: str) -> np.ndarray:
    match = re.fullmatch(r"([-+]?)([xy]),([-+]?)([xy])", _compact(value).replace("−", "-"))
    if match is None or match[2] == match[4]:
        raise InputError(f"{flag} must name y and x once each, as in y,x or x,y or -y,x, not {value!r}")
    matrix = np.zeros((2, 2))
    for row, (sign, axis) in enumerate((match.group(1, 2), match.group(3, 4))):
        matrix[row, "yx".index(axis)] = -1 if sign == "-" else 1
    return matrix


def _degrees(value: Any, flag: str) -> float:
    text = str(value).strip().lower().replace("−", "-")
    match = re.fullmatch(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?)\s*(?:°|deg|degrees)?", text)
    if match is None or abs(float(match[1])) > 360:
        raise InputError(f"{flag} must be degrees between -360 and 360, as in 25 or -3.5, not {value!r:.40}")
    return float(match[1])


def _crop(value: Any, flag: str) -> tuple[int, ...]:
    text = _compact(value)
    numbers = tuple(int(number) for number in re.findall("[0-9]{1,9}", text))
    if re.fullmatch("[0-9]{1,9}([x×,][0-9]{1,9})?", text) and min(numbers) > 0:
        return numbers[0], numbers[-1]
    is_ranges = re.fullmatch("[0-9]{1,9}:[0-9]{1,9},[0-9]{1,9}:[0-9]{1,9}", text)
    if is_ranges and numbers[0] < numbers[1] and numbers[2] < numbers[3]:
        return numbers
    raise InputError(f"{flag} must be a size (512, 512x640) or two ranges (100:612,0:640), not {value!r}")


def _bin(value: Any, flag: str) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise InputError(f"{flag} must be a whole number of at least 1, not {value!r}")
    return int(value)


def _centre(value: Any, flag: str) -> tuple[float, float]:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]*)?),([0-9]{1,9}(?:\.[0-9]*)?)", _compact(value))
    if match is None:
        raise InputError(f"{flag} must be a row and a column, as in 255,260, not {value!r}")
    return float(match[1]), float(match[2])


def _compact(value: Any) -> str:
    """A pair or a number as it would be typed, without blanks around the punctuation."""
    text = ",".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
    return re.sub(r"\s*([,:x×])\s*", r"\1", text.strip().lower())


_PARSERS: dict[str, Any] = {
    "focus_distance": parse_length,
    "energy": parse_energy,
    "distance": _positive_length,
    "pixel_size": _positive_length,
    "far_field": _switch,
    "beam_centre": _centre,
    "position_unit": _unit,
    "position_axes": _axes,
    "position_turn": _degrees,
    "crop": _crop,
    "bin": _bin,
    "exclude_frames": parse_indices,
    "positions": _positions,
    **dict.fromkeys(("dark", "flat", "mask"), file_or_array),
}
