"""The keywords that public functions share, for editors and type checkers, and their part of a docstring."""

import inspect
import os
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, TypedDict, TypeVar

from numpy.typing import ArrayLike

from bh_solvers.fit.result import Result
from bh_solvers.io.outputs.series_file import Series
from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.settings import SolverKeywords

PathLike = str | os.PathLike[str]
Quantity = float | str | None
"""Text with a unit, or a number of metres, keV, bytes or seconds."""
Images = PathLike | ArrayLike | None
Indices = str | Sequence[int] | None
Function = TypeVar("Function", bound=Callable[..., Any])


class FrameKeywords(TypedDict, total=False):
    pixel_size: Quantity
    crop: str | int | Sequence[int] | None
    bin: int
    dark: Images
    flat: Images
    bad_pixels: Images
    mask: Images
    entry: str | None
    frames_path: str | None
    exclude: Indices


class ReadingKeywords(FrameKeywords, total=False):
    focus_distance: Quantity
    energy: Quantity
    distance: Quantity
    far_field: bool | None
    beam_centre: str | Sequence[float] | None
    positions: Images | Sequence[PathLike]
    position_unit: str | None
    position_axes: str | None
    position_turn: float
    exclude_frames: Indices
    positions_path: str | None


class FitKeywords(SolverKeywords, total=False):
    probe: Images | Result | Series | Volume
    auto: bool
    check_geometry: bool


class FileKeywords(TypedDict, total=False):
    overwrite: bool
    picture: bool


class LongRunKeywords(FileKeywords, total=False):
    resume: bool
    checkpoint_every: Quantity


class RotationKeywords(FitKeywords, LongRunKeywords, ReadingKeywords, total=False):
    auto_geometry: bool | None


def described_as_in(command: str, keywords: Any) -> Callable[[Function], Function]:
    """Put the command's help on each of these keywords into the docstring, unless that has its own."""

    def decorate(function: Function) -> Function:
        text, lines = inspect.getdoc(function) or "", ["Other Parameters", "-" * 16]
        for option in import_module(f"bh_solvers.cli.{command}").command.params:
            if option.name in keywords.__annotations__ and f"\n{option.name} : " not in text:
                names = {option.name, *(flag[2:].replace("-", "_") for flag in option.opts if flag[1] == "-")}
                kind = (option.metavar or option.type.name).lower()
                lines += [f"{', '.join(sorted(names))} : {kind}", f"    {option.help}"]
        function.__doc__ = text.replace("Examples\n", "\n".join([*lines, "", "Examples\n"]))
        return function

    return decorate
