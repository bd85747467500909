"""What the workflows that solve scans are asked to do. Each keyword is a flag of the command too."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from bh_solvers.acquisition.scan import checked_probe
from bh_solvers.errors import InputError
from bh_solvers.fit.result import Result
from bh_solvers.fit.start.earlier import carried_over
from bh_solvers.io.loading import read_probe
from bh_solvers.io.options import Options, frames_excluded, with_mask
from bh_solvers.io.outputs.checkpoint import checkpoint_path, stored_identity
from bh_solvers.io.outputs.series_file import Series
from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.quantities import parse_duration, parse_indices
from bh_solvers.settings import Settings, flag


@dataclass(frozen=True, kw_only=True)
class Request:
    """probe: a first guess: an array, a file, or a `Result`, `Series` or `Volume`.
    geometry: the keywords of `load`. options: the fields of `Settings` that were given.
    """

    output: Path | None = None
    overwrite: bool = False
    picture: bool = True
    resume: bool = False
    checkpoint_every: float | None = None
    check_geometry: bool = True
    auto_geometry: bool | None = None
    auto: bool = False
    probe: Any = None
    geometry: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Sort the keywords out."""
        own = [each.name for each in fields(cls) if each.name not in ("geometry", "options")]
        reading, solving = ([each.name for each in fields(kind)] for kind in (Options, Settings))
        given = with_mask(given) if "exclude" in own else frames_excluded(given)
        if unknown := [name for name in given if name not in (*own, *reading, *solving)]:
            raise InputError(f"there is no setting {unknown[0]!r}; there are {', '.join([*solving, *own])}")
        taken = {name: given.pop(name) for name in own if name in given}
        if taken.get("output") is not None:
            taken["output"] = as_path(taken["output"], "output")
        if taken.get("checkpoint_every") is not None:
            taken["checkpoint_every"] = parse_duration(taken["checkpoint_every"], "checkpoint_every")
        geometry = {name: given.pop(name) for name in reading if name in given}
        if taken.get("auto", False) not in (True, False):
            raise InputError(f"auto must be true or false, not {taken['auto']!r:.60}")
        Settings(**given)
        return cls(**taken, geometry=geometry, options=given)

    @property
    def corrects_geometry(self) -> bool:
        """`auto` includes it, unless the correction or the check is turned off."""
        return self.auto and self.check_geometry if self.auto_geometry is None else self.auto_geometry

    def given_probe(self) -> np.ndarray | None:
        if self.probe is None:
            return None
        if isinstance(self.probe, str | os.PathLike):
            return read_probe(self.probe)
        if not isinstance(self.probe, Result | Series | Volume):
            return checked_probe(self.probe)
        if self.probe.probe is None:
            raise InputError("that volume holds no probe: only one from `joint` does")
        return checked_probe(self.probe.probe)

    def settings(self, effects: Mapping[str, Any] | None = None) -> tuple[Settings, list[str]]:
        """With the `effects` that the start was fitted with, unless the options overrule them; and notes."""
        effects = dict(effects or {})
        if self.resume and self.output is not None:
            # A run goes on as it began, and the first release did not carry effects over.
            began = stored_identity(checkpoint_path(self.output))
            effects = {
                name: value for name, value in effects.items() if began.get(flag(name), value) == value
            }
        options, notes = carried_over(self.options, effects)
        return Settings(**options), notes

    def inputs(self, *others: Any) -> list[Path]:
        """The files that these options and `others` name."""
        tables = self.geometry.get("positions")
        return named_files(
            [
                self.probe,
                *self.geometry.values(),
                *others,
                *(tables if isinstance(tables, tuple | list) else ()),
            ]
        )


@dataclass(frozen=True, kw_only=True)
class RotationRequest(Request):
    """exclude: angles, by their places among the inputs."""

    output: Path
    exclude: tuple[int, ...] = ()

    @classmethod
    def of(cls, **given: Any) -> Self:
        given["exclude"] = parse_indices(given.get("exclude"), "--exclude")
        return super().of(**given)


def as_path(value: Any, name: str) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in str(value):
        raise InputError(f"{name} must be a path, not {value!r:.60}")
    return Path(value)


def named_files(values: Iterable[Any]) -> list[Path]:
    """Those of the values that are existing files or folders, also as FILE::/dataset or as opened."""
    values = [value.path if isinstance(value, Series | Volume) else value for value in values]
    texts = [str(value) for value in values if isinstance(value, str | os.PathLike)]
    texts += [text.partition("::")[0] for text in texts if "::" in text]
    return [Path(text) for text in texts if os.path.exists(text)]  # noqa: PTH110 (Path.exists may raise)
