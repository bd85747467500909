"""An ewoks task for each command that solves. Its optional inputs are the keywords of the Python function.

Outputs are paths, numbers and text, since ewoks may hash them, store them as JSON or send them to a worker.
"""

import glob
import inspect
import os
from collections.abc import Callable
from typing import Any, get_args

from ewokscore import Task

import bh_solvers
from bh_solvers import InputError

_COMMON = ("warnings", "methods")


def _keywords(*functions: Callable[..., Any]) -> set[str]:
    """Those that follow the functions' positional arguments, and that a workflow can hold."""
    names = set()
    for each in (each for function in functions for each in inspect.signature(function).parameters.values()):
        if each.kind is each.VAR_KEYWORD:
            names |= set(get_args(each.annotation)[0].__annotations__)
        elif each.kind is each.KEYWORD_ONLY:
            names.add(each.name)
    return names - {"output", "comm", "propagator", "shifter", "stages"}


def _paths(given: Any) -> list[Any]:
    """A workflow has no shell, so a pattern such as scan_*.cxi is expanded here."""
    found = []
    for name in given if isinstance(given, list | tuple) else [given]:
        if isinstance(name, str) and glob.has_magic(name) and not os.path.exists(name):  # noqa: PTH110
            if not (matches := sorted(glob.glob(name))):  # noqa: PTH207
                raise InputError(f"no file matches {name}")
            found += matches
        else:
            found.append(name)
    return found


class _Solving(Task, register=False):
    def given(self) -> dict[str, Any]:
        """The inputs that have a value. ewoks only warns of an unknown one, and would run without it."""
        values, known = (
            self.get_named_input_values(),
            self.required_input_names() | self.optional_input_names(),
        )
        # A link with `map_all_data` brings all outputs of the task before.
        handed_on = {name for task in _Solving.__subclasses__() for name in task.output_names()}
        if unknown := sorted(values.keys() - known - handed_on):
            raise InputError(f"there is no input {unknown[0]!r}; there are {', '.join(sorted(known))}")
        if empty := sorted(name for name in self.required_input_names() if values.get(name) is None):
            raise InputError(f"{type(self).__name__} needs a value for {empty[0]!r}")
        return {name: value for name, value in values.items() if name in known and value is not None}

    def hand_on(self, name: str, item: Any, **more: Any) -> None:
        """name: the output that holds the file's path."""
        path, methods = os.path.abspath(self.inputs.output), bh_solvers.methods_paragraph(item)  # noqa: PTH100
        for key, value in {
            name: path,
            "warnings": list(item.warnings),
            "methods": str(methods),
            **more,
        }.items():
            self.outputs[key] = value

    def many_scans(self) -> tuple[list[Any], dict[str, Any]]:
        """The scans, and the other inputs. With `watch`, a pattern also stands for the scans to come."""
        options = self.given()
        scans = options.pop("scans")
        return (scans if options.get("watch") else _paths(scans)), options


class Reconstruct(
    _Solving,
    input_names=["scans", "output"],
    optional_input_names=_keywords(bh_solvers.load, bh_solvers.reconstruct),
    output_names=["result", "phase_error_rad", *_COMMON],
):
    """Recover object, probe and positions from one scan, or one object from several."""

    def run(self) -> None:
        options = self.given()
        paths = _paths(options.pop("scans"))
        # As in the command, `exclude` counts through the frames of all scans.
        for_load = _keywords(bh_solvers.load) - ({"exclude"} if len(paths) > 1 else set())
        reading = {name: options.pop(name) for name in for_load & options.keys()}
        # There, `auto` corrects the geometry too.
        reading.setdefault("auto_geometry", bool(options.get("auto") and options.get("check_geometry", True)))
        scans: Any = [bh_solvers.load(path, **reading) for path in paths]
        result = bh_solvers.reconstruct(scans[0] if len(scans) == 1 else scans, **options)
        self.hand_on("result", result, phase_error_rad=result.phase_error_rad)


class Series(
    _Solving,
    input_names=["scans", "output"],
    optional_input_names=_keywords(bh_solvers.reconstruct_series) | {"angles"},
    output_names=["series", "failed", *_COMMON],
):
    """Reconstruct every angle of a rotation series with one probe."""

    def run(self) -> None:
        scans, options = self.many_scans()
        with bh_solvers.reconstruct_series(scans, **options) as series:
            self.hand_on("series", series, failed=[series.names[index] for index in series.failed])


class Stack(
    _Solving,
    input_names=["scans", "output"],
    optional_input_names=_keywords(bh_solvers.reconstruct_stack),
    output_names=["stack", "failed", *_COMMON],
):
    """Make registered images of one sample at several energies or times."""

    def run(self) -> None:
        scans, options = self.many_scans()
        with bh_solvers.reconstruct_stack(scans, **options) as stack:
            self.hand_on("stack", stack, failed=[stack.names[index] for index in stack.failed])


class Tomo(
    _Solving,
    input_names=["series", "output"],
    optional_input_names=_keywords(bh_solvers.reconstruct_volume),
    output_names=["volume", "delta_error", *_COMMON],
):
    """Align the projections of a series, or radiographs, and reconstruct their volume."""

    def run(self) -> None:
        options = self.given()
        with bh_solvers.reconstruct_volume(options.pop("series"), **options) as volume:
            self.hand_on("volume", volume, delta_error=volume.delta_error)


class Joint(
    _Solving,
    input_names=["scans", "output"],
    optional_input_names=_keywords(bh_solvers.reconstruct_joint) | {"angles"},
    output_names=["volume", "delta_error", *_COMMON],
):
    """Fit δ and β to the frames of every angle at once, from scans or the planes of a holotomography."""

    def run(self) -> None:
        scans, options = self.many_scans()
        with bh_solvers.reconstruct_joint(scans, **options) as volume:
            self.hand_on("volume", volume, delta_error=volume.delta_error)
