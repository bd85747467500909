"""From what the frames say of the geometry to the options that put it right."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bh_solvers.acquisition.geometry_check import GeometryCheck, check_geometry
from bh_solvers.acquisition.scan import Scan, parts_of
from bh_solvers.acquisition.table import notes_by_scan
from bh_solvers.errors import InputError
from bh_solvers.fit.far_geometry import check_far_geometry
from bh_solvers.io.assembly import SMALL_STACK_BYTES, Examined
from bh_solvers.io.options import parse_options
from bh_solvers.quantities import typed_length
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.request import Request

Geometry = dict[str, Any]
"""The keywords of `load`."""
_TWIN = " Negating both axes fits as well, and gives the image upside down with the opposite phase."


@dataclass(frozen=True)
class Verdict:
    """fault: how the frames contradict the geometry, or "" if they do not.
    fix: the keywords that cure it; empty if none can be told.
    caveat: what else could cause the same.
    """

    check: GeometryCheck
    fault: str
    fix: Geometry
    caveat: str

    @property
    def advice(self) -> str:
        if not self.fix:
            return "Check --position-unit, --pixel-size, --distance and --focus-distance."
        return f"Add {flags(self.fix)}, or let --auto-geometry do so.{self.caveat}"


def judge(examined: Examined, geometry: Geometry) -> Verdict:
    """Register the frames of a scan that was loaded with `geometry`."""
    # No focus distance or axes put diffraction patterns right, or their implausible positions.
    hopeless = examined.looks_far_field or (examined.scan.far_field and examined.doubt)
    check = GeometryCheck() if hopeless else _check(examined.scan)
    if not check.disagrees:
        return Verdict(check, "", {}, "")
    fix: Geometry = {}
    if check.wrong_axes:
        fix["position_axes"] = check.position_axes(geometry.get("position_axes"))
    given = parse_options({"position_turn": geometry.get("position_turn")}).position_turn
    if check.position_turn(given) != round(given, 1):
        fix["position_turn"] = check.position_turn(given)
    if check.far_field:
        return Verdict(check, _fault(check), fix, _TWIN)
    assert examined.magnification and examined.distance_m
    caveat = ""
    if check.wrong_scale:
        focus = check.focus_distance_m(examined.magnification, examined.distance_m)
        fix["focus_distance"] = _typed(focus or 0)
        thousands = math.log(check.scale, 1000)
        if round(thousands) and abs(thousands - round(thousands)) < 0.015:
            caveat += " A wrong unit of the positions (--position-unit) would look the same."
        if focus and abs(examined.magnification * check.scale) < 1:
            fix = {}  # a beam that shrinks the image is far less likely than a wrong unit
    across = check.focus_distance_m(examined.magnification, examined.distance_m, across=True)
    if check.may_be_across_focus and across and abs(examined.magnification * check.scale) > 1.5:
        caveat += (
            f" A sample {'upstream' if across < 0 else 'downstream'} of the focus moves in the same way, and "
            f"has the opposite phase: if so, keep the axes and give --focus-distance {_typed(across)}."
        )
    return Verdict(check, _fault(check), fix, caveat)


@dataclass(frozen=True, eq=False)
class Checked:
    """A scan, the keywords that load it so, and how its frames contradict them if the job is not strict."""

    examined: Examined
    geometry: Geometry
    warnings: tuple[str, ...] = ()

    @property
    def scan(self) -> Scan:
        return self.examined.scan


def geometry_warnings(scan: Scan) -> tuple[str, ...]:
    """For a scan that is read already."""
    checks = map(_check, parts_of(scan))
    found = [[_warning(_fault(check))] if check.disagrees else [] for check in checks]
    return notes_by_scan(scan.table.names if scan.table else [""], found)


def with_right_axes(scans: list[Scan]) -> list[Scan]:
    """What can be corrected in scans that are read already, as the first of them shows it."""
    check = _check(parts_of(scans[0])[0])
    if check.wrong_scale or not check.disagrees:
        return scans
    fix = {"position_axes": check.axes} if check.wrong_axes else {}
    fix |= {"position_turn": str(check.position_turn())} if check.wrong_turn else {}
    note = f"--auto applied {flags(fix)}: {_fault(check)}.{_TWIN * check.far_field}"
    return [replace(s, positions=s.positions @ check.matrix.T, notes=(*s.notes, note)) for s in scans]


def checked_scan(examine: Callable[..., Examined], request: Request, job: Job) -> Checked:
    """examine(**geometry) reads the scan. What `auto_geometry` corrects is among the scan's notes."""
    geometry, check, auto = request.geometry, request.check_geometry, request.corrects_geometry
    examined = examine(**geometry)
    verdict = judge(examined, geometry) if check or auto else None
    if verdict is None or not verdict.fault:
        if examined.doubt:
            extra = (
                ". The frames do not reveal it to --auto-geometry."
                if auto and not examined.looks_far_field
                else ""
            )
            raise InputError(examined.doubt.rstrip(".") + extra if extra else examined.doubt)
        return Checked(examined, geometry)
    if not (auto and verdict.fix):
        if examined.doubt:
            suggestion = f". The frames suggest {flags(verdict.fix)}, which --auto-geometry applies."
            raise InputError(
                examined.doubt.rstrip(".") + (suggestion + verdict.caveat if verdict.fix else "")
            )
        if not job.strict:
            return Checked(examined, geometry, (_warning(verdict.fault),))
        raise InputError(f"{verdict.fault}. {verdict.advice} To go on as it is, add --no-check-geometry.")

    geometry = geometry | verdict.fix
    examined = examine(**geometry)
    if remaining := examined.doubt or judge(examined, geometry).fault:
        raise InputError(
            f"--auto-geometry tried {flags(verdict.fix)}, but then {remaining.rstrip('.')}. "
            "`bh-ptycho inspect` shows what the frames say."
        )
    note = f"--auto-geometry applied {flags(verdict.fix)}: {verdict.fault}.{verdict.caveat}"
    return Checked(
        replace(examined, scan=replace(examined.scan, notes=(*examined.scan.notes, note))), geometry
    )


def _check(scan: Scan) -> GeometryCheck:
    """It takes one frame at a time, which is slow from a file. So one of many small scans is read whole."""
    if not isinstance(scan.frames, np.ndarray) and 4 * math.prod(scan.frames.shape) <= SMALL_STACK_BYTES:
        scan = replace(scan, frames=scan.frames[:])
    return check_far_geometry(scan) if scan.far_field else check_geometry(scan)


def _fault(check: GeometryCheck) -> str:
    faults = [f"along the axes {check.axes} where the positions say y,x"] * check.wrong_axes
    faults += [f"{check.scale:.3g} times as far as the positions say"] * check.wrong_scale
    faults += [f"turned by {check.turn_degrees:.1f}° from the positions"] * check.wrong_turn
    return f"the sample moves in the frames {', and '.join(faults)}"


def _warning(fault: str) -> str:
    return (
        f"the geometry is wrong, and so the image will be: {fault}. Check the positions' axes and unit "
        "and the magnification, or read the file with auto_geometry=True"
    )


def flags(geometry: Geometry) -> str:
    return " ".join(f"--{name.replace('_', '-')} {value}" for name, value in geometry.items())


def _typed(metres: float) -> str:
    """--auto-geometry applies this very text, so that typing it gives the same run."""
    return typed_length(metres) if metres else "0"
