"""Scans and results in a few words."""

from typing import Any

from bh_solvers.acquisition.scan import Scan
from bh_solvers.fit.result import Result
from bh_solvers.quantities import format_duration, format_length


def scan_line(scan: Scan) -> str:
    count, rows, columns = scan.frames.shape
    pixel = f", object pixel {format_length(scan.pixel_size_m)}" if scan.pixel_size_m else ""
    return f"{count} frames of {rows} × {columns}, {'far' if scan.far_field else 'near'} field{pixel}"


def outcome(result: Result) -> str:
    count = len(result.misfit) - 1
    steps = f"{count} iteration{'' if count == 1 else 's'} of {result.settings.method.upper()}"
    steps += " as published" if result.settings.paper else ""
    ending = ", not converged" if result.settings.iterations is None else ""
    return (
        f"Misfit from {result.misfit[0]:.3g} to {result.misfit[-1]:.3g} in {steps}, "
        f"{format_duration(result.seconds[-1])}{', converged' if result.converged else ending}"
    )


def standard_errors(result: Result) -> list[str]:
    """A sentence on those of the effects' numbers, if there are any."""
    found = [f"{name} ± {x:.2g}" for name, x in result.standard_errors.items() if name in result.fitted]
    return [f"Standard errors: {', '.join(found)}."] * bool(found)


def resolution_line(found: Any) -> str:
    """Of a `RingCorrelation`."""
    two = "repeats" if found.of_repeats else "halves"
    if found.half_period is None:
        return f"No resolution: the two {two} do not agree. Check that `reconstruct` gives a sound image."
    pixels = f"{found.half_period:.2f} px"
    length = (
        pixels
        if found.pixel_size_m is None
        else f"{format_length(found.half_period * found.pixel_size_m)} ({pixels})"
    )
    limit = f", limited by the pixel: the {two} agree at every frequency" if found.cutoff == 0.5 else ""
    return f"Half-bit resolution: {length} as a half period{limit}."
