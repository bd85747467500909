"""The report of `bh-ptycho inspect`."""

import os
import re
import stat
import tempfile
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.io.assembly import Examined
from bh_solvers.io.holograms import are_holograms, read_holograms
from bh_solvers.io.loading import examine
from bh_solvers.io.options import parse_options
from bh_solvers.io.outputs.atomic import check_output
from bh_solvers.io.outputs.claims import check_kinds
from bh_solvers.io.outputs.hdf5 import provenance_in, writer_of
from bh_solvers.io.outputs.resolution_file import load_resolution
from bh_solvers.quantities import format_bytes, format_duration, format_length
from bh_solvers.report.description import Rows, given_length, provenance_lines
from bh_solvers.report.methods import methods_of
from bh_solvers.report.progress import Display
from bh_solvers.report.sentences import Exposure
from bh_solvers.settings import Settings, flag
from bh_solvers.workflows.checked_scan import Geometry, Verdict, flags, judge
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.outputs import KINDS, kind_of, opened_output
from bh_solvers.workflows.request import Request

_LABEL = 18


def inspect_files(paths: Sequence[Path], request: Request, job: Job, for_paper: Mapping[str, Any]) -> None:
    """One file, a series' scans, or a holotomography's planes. The request's output is the picture.

    for_paper: those of the keywords of `methods_paragraph` that were given.
    """
    if len(paths) == 1 and (kind := kind_of(paths[0])):
        _inspect_output(paths[0], kind, request, **for_paper)
        return
    if kind_of(paths[0]):
        raise InputError(f"inspect takes one output at a time, and {paths[0]} is one")
    for name in for_paper:
        raise InputError(f"{flag(name)} is for the methods paragraph of an output, and {paths[0]} is none")
    if not are_holograms(paths, **request.geometry):
        inspect_file(paths[0], request, job, paths[1:])
        return
    from bh_solvers.report.drawing import save_picture
    from bh_solvers.workflows.holo.inspect import plane_picture, plane_rows
    from bh_solvers.workflows.holo.planes import open_planes

    angles = parse_options(request.geometry).exclude_frames  # Here each frame is an angle.
    request = replace(request, geometry=request.geometry | {"exclude_frames": None})
    holograms = read_holograms(paths, **request.geometry)
    inputs = [*request.inputs(*paths), *job.inputs, *holograms.files]
    if request.output is not None:
        _check_picture(request.output, inputs, request.overwrite)
    opened = open_planes(holograms, request, strict=False, excluded=angles)
    _print("A holotomography, for `joint` or `series`", plane_rows(opened, request.settings()[0]))
    picture = request.output or _default_picture(paths[0], inputs, request.overwrite)
    save_picture(plane_picture(opened), picture)
    Display().say(f"\nWrote {picture}.")


def _inspect_output(
    path: Path, kind: str, request: Request, frc: Path | None = None, **exposure: Any
) -> None:
    if (picture := request.output) is not None:
        if kind == "ring correlation":
            raise InputError(f"{path} lacks the two images, so only `frc` itself draws it: leave out -o")
        _check_picture(picture, [path, *filter(None, [frc])], request.overwrite)
    with opened_output(path) as item:
        methods = methods_of(item, Exposure(**exposure), load_resolution(frc) if frc else None)
        rows, lines = list(KINDS[kind].rows(item)), provenance_lines(item.provenance)
        if kind == "volume" and (earlier := provenance_in(item.file.get("series", {}))):
            lines = ["Its series was made by", f"  {earlier.command_line()}", "", *lines]
        if picture is not None:
            from bh_solvers.report.drawing import save_picture
            from bh_solvers.report.pictures import figure_of

            save_picture(figure_of(item, path.name), picture)
            lines += ["", f"Wrote {picture}."]
    _print(f"{path}: a {kind} of bh-solvers {writer_of(path, kind)}", rows)
    if methods.paragraph:
        doubts = ". Read the warnings above before you use it" * bool(methods.warnings)
        _print(f"\nMethods, for a paper{doubts}", [("", methods.paragraph)], label=0)
    if methods.lacking:
        _print("\nThe paragraph leaves out", (("-", text) for text in methods.lacking), label=2)
    Display().say("\n".join(["", *lines]))


def inspect_file(path: Path, request: Request, job: Job, others: Sequence[Path] = ()) -> None:
    """The request's output is the picture. others: further scans, which are counted but not read."""
    for missing in (other for other in others if not other.exists()):
        raise InputError(f"{missing} does not exist")
    geometry, picture, settings = request.geometry, request.output, request.settings()[0]
    check, auto, inputs = (
        request.check_geometry,
        request.corrects_geometry,
        [*request.inputs(path, *others), *job.inputs],
    )
    if picture is not None:
        _check_picture(picture, inputs, request.overwrite)
    examined = examine(path, **geometry)
    inputs = [*inputs, *examined.files]
    if picture is not None:
        check_output(picture, inputs)
    verdict = judge(examined, geometry) if check or auto else None
    heading = f"{path}: {examined.format}"
    if auto and verdict and verdict.fix:
        heading += f"\nWith {flags(verdict.fix)} from --auto-geometry.{verdict.caveat}"
        geometry = geometry | verdict.fix
        examined = examine(path, **geometry)
        verdict = judge(examined, geometry)

    _print(heading, _scan_rows(examined))
    if verdict and not examined.looks_far_field:
        _print("\nHow the sample moves", _motion_rows(examined, verdict, geometry))
    problems = [examined.doubt] if examined.doubt else []
    if verdict and verdict.fault:
        problems.append(f"{verdict.fault.capitalize()}. {verdict.advice}")
    if not examined.doubt:
        try:
            _print("\nA run, estimated", _cost_rows(examined.scan, settings))
            if others:
                _print_forecast(examined.scan, 1 + len(others), settings)
        except InputError as error:
            problems.append(str(error))
    if problems:
        _print("\n`reconstruct` would stop", (("-", problem) for problem in problems), label=2)

    from bh_solvers.report.drawing import save_picture
    from bh_solvers.report.scan_picture import scan_figure

    picture = picture or _default_picture(path, inputs, request.overwrite)
    save_picture(scan_figure(examined.scan, verdict.check if verdict else None, path.name), picture)
    Display().say(f"\nWrote {picture}.")


def _print(heading: str, rows: Iterable[tuple[str, str]], label: int = _LABEL) -> None:
    lines = [heading]
    for name, text in rows:
        # A flag and its value stay on one line, ready to be copied.
        text = re.sub(r"(--[a-z-]+) ", "\\1\0", text)
        pieces = textwrap.wrap(text, 98 - label, break_on_hyphens=False, break_long_words=False)
        lines += [f"  {'' if index else name:<{label}}{piece}" for index, piece in enumerate(pieces)]
    Display().say("\n".join(lines).replace("\0", " "))


def _scan_rows(examined: Examined) -> Rows:
    scan = examined.scan
    count, rows, columns = scan.frames.shape
    yield "frames", f"{count} of {rows} × {columns}, {'far' if scan.far_field else 'near'} field"
    yield "masked pixels", f"{0 if scan.mask is None else np.count_nonzero(~scan.mask)}"
    extras = [name for name in ("flat", "dark", "probe") if getattr(scan, name) is not None]
    yield "comes with", ", ".join(extras) or "no flat, dark or probe"
    if examined.energy_kev:
        yield "energy", f"{examined.energy_kev:.5g} keV, wavelength {given_length(scan.wavelength_m)}"
    else:
        yield "energy", "not given"
    yield (
        "detector",
        f"distance {given_length(examined.distance_m)}, pixel {given_length(examined.detector_pixel_m)}",
    )
    if examined.focus_distance_m:
        yield (
            "focus distance",
            f"{given_length(examined.focus_distance_m)}, magnification {examined.magnification:.5g}",
        )
        yield "as parallel beam", f"distance {given_length(scan.distance_m)}"
    elif not (scan.far_field or examined.looks_far_field):
        yield "focus distance", "none, so a parallel beam (--focus-distance)"
    yield "object pixel", given_length(scan.pixel_size_m)
    if not scan.far_field:
        yield "Fresnel number", f"{1 / abs(scan.fresnel):.3g} for one pixel"
    height, width = np.ptp(scan.positions, axis=0)
    metres = (
        f", {given_length(height * size)} × {given_length(width * size)}"
        if (size := scan.pixel_size_m)
        else ""
    )
    yield "scan range", f"{height:.4g} × {width:.4g} px{metres}"
    for note in scan.notes:
        yield "note", note


def _motion_rows(examined: Examined, verdict: Verdict, geometry: Geometry) -> Rows:
    check = verdict.check
    if not check.conclusive:
        yield "verdict", "the frames do not tell: too few overlap, or the sample is too faint"
        return
    given = geometry.get("position_axes")
    compared = [
        ("", "as loaded", "from the frames"),
        ("position axes", given or "y,x", check.position_axes(given)),
    ]
    evidence = f"along the frames' axes, {check.confidence:.1%} of the beam's deflection is a gradient"
    if not check.far_field:
        assert examined.magnification and examined.distance_m
        focus = check.focus_distance_m(examined.magnification, examined.distance_m)
        scaled = f"{examined.magnification * check.scale:.4g} ± {check.scale_error:.1%}"
        stated, seen = (format_length(z) if z else "none" for z in (examined.focus_distance_m, focus))
        compared += [
            ("magnification", f"{examined.magnification:.4g}", scaled),
            ("focus distance", stated, seen),
        ]
        evidence = (
            f"{len(check.measured)} pairs of frames; the fit explains {check.confidence:.1%} of their motion"
        )
    for name, loaded, found in [*compared, ("rotation", "0°", f"{check.turn_degrees:z.1f}°")]:
        yield name, f"{loaded:<14}{found}"
    yield "verdict", f"they {'disagree' if check.disagrees else 'agree'} ({evidence})"


def _cost_rows(scan: Scan, settings: Settings) -> Rows:
    from bh_solvers.fit.memory import plan

    cost = plan(scan, settings)
    (height, width), (rows, columns) = cost.object_shape, cost.probe_shape[-2:]
    yield "grids", f"object {height} × {width}, probe {rows} × {columns}"
    least = f"it can run in {format_bytes(cost.least)} (--memory)"
    yield "memory", f"{format_bytes(cost.peak)} of a budget of {format_bytes(cost.budget)}; {least}"
    each, count = cost.seconds_per_iteration, 100 if settings.iterations is None else settings.iterations
    threads = f"{cost.threads} thread{'' if cost.threads == 1 else 's'}"
    yield (
        "time",
        f"{format_duration(each)} an iteration on {threads}, {format_duration(each * count)} for {count}",
    )


def _print_forecast(scan: Scan, count: int, settings: Settings) -> None:
    from bh_solvers.fit.volume.forecast import JointJob
    from bh_solvers.report.forecast import forecast_rows

    job = JointJob.of(scan, count, np.ptp(scan.positions, axis=0), settings, is_holotomography=False)
    _print(f"\nIf the {count} inputs are the angles of a rotation, and all like this one", forecast_rows(job))


def _check_picture(picture: Path, inputs: list[Path], overwrite: bool) -> None:
    check_output(picture, inputs)
    if not overwrite:
        check_kinds({picture: "picture"})


def _default_picture(path: Path, inputs: list[Path], overwrite: bool) -> Path:
    """In the current folder, unless that is among raw data or cannot be written: then in a temporary one."""
    source, here = path.resolve(), Path.cwd()
    picture = Path(f"{source.stem}.inspect.png")
    # Permission bits rather than os.access, which lets the superuser write anywhere.
    protected = not all(item.stat().st_mode & stat.S_IWUSR for item in (source, source.parent))
    beside = here in (source.parent, path.absolute().parent.resolve())
    if not (here.is_relative_to(source) or (beside and (protected or not os.access(source, os.W_OK)))):
        with suppress(InputError):
            _check_picture(picture, inputs, overwrite)
            return picture
    return Path(tempfile.mkdtemp(prefix="bh-ptycho-")) / picture
