"""Our own files in words, for `inspect`: rows of a label and a text."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from bh_solvers.analysis.materials import electrons_per_delta
from bh_solvers.fit.result import Result
from bh_solvers.io.outputs.resolution_file import SavedResolution
from bh_solvers.io.outputs.series_file import Series, settings_of
from bh_solvers.io.outputs.stack_file import Stack
from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.provenance import NOT_TYPED, Provenance
from bh_solvers.quantities import format_length, listed
from bh_solvers.report import summary
from bh_solvers.settings import RESOURCES, Settings

Rows = Iterator[tuple[str, str]]
_MOST_INPUTS = 6


def given_length(metres: float | None) -> str:
    return "not given" if metres is None else format_length(metres)


def changed_settings(settings: Settings) -> str:
    """Those that shape a result and are not at their defaults."""
    changed = {k: v for k, v in asdict(settings).items() if v != getattr(Settings, k) and k not in RESOURCES}
    return ", ".join(f"{name} = {value}" for name, value in changed.items())


def result_rows(result: Result) -> Rows:
    yield "outcome", summary.outcome(result)
    yield "object", "{} × {}".format(*result.object.shape) + f", pixel {given_length(result.pixel_size_m)}"
    if result.phase_error_rad:
        yield "phase error", f"about {result.phase_error_rad:.2g} rad (rms)"
    yield "probe", "{} of {} × {}".format(*result.probe.shape)
    yield "frames", "{} of {} × {}".format(len(result.positions), *result.detector_shape)
    yield "settings", changed_settings(result.settings) or "the defaults"
    yield from _texts(result)


def series_rows(series: Series) -> Rows:
    degrees = series.angles_deg
    yield (
        "angles",
        f"{len(series.done)} of {len(series)} solved, from {degrees.min():g}° to {degrees.max():g}°",
    )
    if series.failed:
        yield "failed", listed([series.names[index] for index in series.failed])
    if series.done:
        misfits = sorted(series.misfit(index)[-1] for index in series.done)
        yield (
            "misfit",
            f"{misfits[len(misfits) // 2]:.3g} in the median, from {misfits[0]:.3g} to {misfits[-1]:.3g}",
        )
    yield "frames", "{} × {}".format(*series.detector_shape) + f", pixel {given_length(series.pixel_size_m)}"
    yield "probe", "{} of {} × {}".format(*series.probe.shape)
    yield "settings", changed_settings(settings_of(series)) or "the defaults"
    yield from _texts(series)


def stack_rows(stack: Stack) -> Rows:
    yield "holds", stack.description
    if stack.failed:
        yield "failed", listed([stack.names[index] for index in stack.failed])
    if stack.done:
        yield (
            "drift",
            f"up to {max(math.hypot(*stack.drift_pixels[index]) for index in stack.done):.1f} pixels",
        )
        yield "settings", changed_settings(stack.result(stack.done[0]).settings) or "the defaults"
    yield from _texts(stack)


def volume_rows(volume: Volume) -> Rows:
    yield "holds", " and ".join(volume.quantities)
    yield "voxels", "{} × {} × {}".format(*volume.shape) + f", each {given_length(volume.pixel_size_m)}"
    if volume.delta is not None and volume.wavelength_m:
        yield "electron density", f"δ × {electrons_per_delta(volume.wavelength_m) * 1e-30:.4g} per Å³"
    if "trusted" in volume.alignment:
        degrees = volume.alignment["angles_deg"][volume.alignment["trusted"]]
        yield "projections", f"{len(degrees)}, from {degrees.min():g}° to {degrees.max():g}°"
    if volume.error:
        yield "error", volume.error.sentence
    if "history/misfit" in volume.file:
        misfit = volume.file["history/misfit"]
        yield "joint fit", f"misfit from {misfit[0]:.3g} to {misfit[-1]:.3g} in {len(misfit) - 1} iterations"
    yield from _texts(volume)


def resolution_rows(saved: SavedResolution) -> Rows:
    pixels, metres = saved.half_period_pixels, saved.half_period_m
    length = f", {format_length(metres)}" if math.isfinite(metres) else ""
    yield (
        "half period",
        f"{pixels:.2f} pixels{length}" if math.isfinite(pixels) else "the halves do not agree",
    )


def provenance_lines(provenance: Provenance | None) -> list[str]:
    """Not to be wrapped: the command is for a shell, and the inputs are as `sha256sum` lists them."""
    if provenance is None:
        return ["It does not record how it was made."]
    inputs, command = (
        [f"  {digest or 'unread'}  {name}" for name, digest in provenance.inputs.items()],
        provenance.command_line(),
    )
    if len(inputs) > _MOST_INPUTS:
        inputs[_MOST_INPUTS:] = [f"  and {len(inputs) - _MOST_INPUTS} more in /provenance"]
    heading = "Made in Python, as if by" if NOT_TYPED in command else "To repeat the run"
    return ["Inputs, with their SHA-256", *inputs, "", heading, f"  {command}"]


def _texts(item: Any) -> Rows:
    yield from (("note", note) for note in item.notes)
    yield from (("warning", warning) for warning in item.warnings)
