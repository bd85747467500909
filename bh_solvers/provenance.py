"""How an output was made: from which inputs, with which options, by which release."""

import json
import os
import shlex
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from numbers import Real
from typing import Any

from bh_solvers import __version__
from bh_solvers.quantities import parse_indices, typed_indices
from bh_solvers.settings import LENGTHS, flag

NOT_TYPED = "<given in Python>"
"""Stands for a value that no command line can hold, such as an array."""

_UNITS = dict.fromkeys(("focus_distance", "distance", "pixel_size", *LENGTHS), "m")
_UNITS |= {"energy": "keV", "memory": "B", "checkpoint_every": "s"}
_FILES = ("output", "angles", "probe", "start", "positions", "dark", "flat", "mask", "projections")
_OF_ONE_RUN = ("resume", "overwrite", "watch", "watch_timeout")


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """The geometry of a typical scan as it was read, in the terms of a `Scan`.

    pitches: for a holotomography, each plane's pixel over the first's.
    """

    frames: int
    detector_shape: list[int]
    far_field: bool
    wavelength_m: float | None
    distance_m: float | None
    pixel_size_m: float | None
    magnification: float | None = None
    pitches: list[float] | None = None


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """command, arguments: as on a command line. options: every one, as it would be typed.
    given: the names of those that are not at their defaults.
    inputs: the SHA-256 of each file that was read, by its path; or of the arrays of a scan that has none.
    measurement: None for `tomo`, and in the files of release 0.2.0.
    """

    command: str
    arguments: list[str]
    options: dict[str, Any]
    given: list[str]
    inputs: dict[str, str]
    version: str = field(default=__version__)
    measurement: Measurement | None = None

    def to_json(self) -> str:
        return json.dumps(asdict(self), indent=1)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Provenance":
        stored = json.loads(text)
        if found := stored.setdefault("measurement", None):
            known = found.keys() & Measurement.__dataclass_fields__
            stored["measurement"] = Measurement(**{name: found[name] for name in known})
        return cls(**{name: stored[name] for name in cls.__dataclass_fields__})

    def command_line(self) -> str:
        """For a shell. It repeats the run, unless it holds NOT_TYPED."""
        words = ["bh-ptycho", self.command, *self.arguments]
        for name in (name for name in self.given if name not in _OF_ONE_RUN):
            value = self.options[name]
            if value is False:
                words.append("--near-field" if name == "far_field" else flag(f"no_{name}"))
            elif isinstance(value, list):
                words += [word for item in value for word in (flag(name), item)]
            elif value is not None:
                words += [flag(name)] if value is True else [flag(name), str(value)]
        return shlex.join(words)


def as_typed(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options as JSON values that a command takes: quantities with their units, files by absolute paths."""
    return {name: _typed(name, value) for name, value in options.items()}


def _typed(name: str, value: Any) -> Any:
    value = value.item() if getattr(value, "shape", None) == () else value
    value = getattr(value, "path", value) if name in ("start", "probe") else value
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        is_file = name in _FILES and not text.startswith("::") and text != NOT_TYPED
        return os.path.abspath(text) if is_file else text  # noqa: PTH100
    if name.startswith("exclude"):
        return typed_indices(parse_indices(value, flag(name))) or None
    if (
        name == "positions"
        and isinstance(value, tuple | list)
        and value
        and isinstance(value[0], str | os.PathLike)
    ):
        return [_typed(name, table) for table in value]
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Real):
        return f"{value:.15g}{_UNITS[name]}" if name in _UNITS else value
    if (
        isinstance(value, tuple | list)
        and name not in _FILES
        and all(isinstance(x, Real | str) for x in value)
    ):
        return ",".join(map(str, value)) or None
    return NOT_TYPED
