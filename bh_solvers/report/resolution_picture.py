"""The ring correlation of two results: over which area, in words, as a file and as a picture."""

import math
from pathlib import Path

import numpy as np

from bh_solvers.analysis.phase import ObjectView, binned
from bh_solvers.analysis.resolution import RingCorrelation, offset_between, ring_correlation
from bh_solvers.io.outputs.hdf5 import writing
from bh_solvers.ptycho.result import Result
from bh_solvers.quantities import format_length
from bh_solvers.report import drawing
from bh_solvers.scan.scan import Scan


def compare(view: ObjectView, first: Result, second: Result, scans: tuple[Scan, Scan]) -> RingCorrelation:
    """Correlate the two objects over the area that `view`, of the first, shows."""
    lit = view.lit.repeat(view.binning, 0).repeat(view.binning, 1)
    corner = offset_between(first, second, scans) + [axis.start for axis in view.window]
    return ring_correlation(first.object[view.window], second.object, corner, lit)


def verdict(found: RingCorrelation, pixel_size_m: float | None) -> str:
    """One line on the resolution."""
    if found.half_period is None:
        return "No resolution: the two halves do not agree. Check that `reconstruct` gives a sound image."
    pixels = f"{found.half_period:.2f} px"
    length = (
        pixels if pixel_size_m is None else f"{format_length(found.half_period * pixel_size_m)} ({pixels})"
    )
    limit = ", limited by the pixel: the halves agree at every frequency" if found.cutoff == 0.5 else ""
    return f"Half-bit resolution: {length} as a half period{limit}."


def save(found: RingCorrelation, pixel_size_m: float | None, path: Path) -> None:
    """The curve as HDF5; what is not known is NaN."""
    with writing(path, "ring correlation") as file:
        file["frequency_per_pixel"] = found.frequencies
        file["correlation"] = found.correlation
        file["half_bit_threshold"] = found.threshold
        pixel, pixels = pixel_size_m or math.nan, found.half_period or math.nan
        file.attrs.update(pixel_size_m=pixel, half_period_pixels=pixels, half_period_m=pixels * pixel)


def draw(view: ObjectView, found: RingCorrelation, pixel_size_m: float | None, name: str, path: Path) -> None:
    """The phase of both halves on one grey scale, and the curve."""
    phase, lit, (first, second) = view.phase, view.lit, found.images
    low, high = np.percentile(phase[lit], [0.5, 99.5])
    with drawing.picture(path, width=14, height=4.7) as figure:
        figure.suptitle(f"{name}    {verdict(found, pixel_size_m)}", x=0.005, ha="left", size=12)
        *panels, curve = figure.subplots(1, 3, width_ratios=(1, 1, 1.25))
        phases = {"first": phase, "second": phase + np.angle(binned(second * first.conj(), view.binning))}
        for axes, (which, image) in zip(panels, phases.items(), strict=True):
            title = f"Phase of the {which} half"
            drawing.show(axes, np.where(lit, image, np.nan), title, unit="rad", limits=(low, high))
            drawing.scale_bar(axes, pixel_size_m, view.binning)

        per_unit, unit = (1.0, "pixel") if pixel_size_m is None else (1e-6 / pixel_size_m, "µm")
        curve.plot(found.frequencies * per_unit, found.correlation, label="correlation")
        curve.plot(found.frequencies * per_unit, found.threshold, "--", label="half-bit threshold")
        if found.cutoff and found.cutoff < 0.5:
            curve.axvline(found.cutoff * per_unit, color=drawing.FAINT, linewidth=0.8)
        curve.set(title="Fourier ring correlation", xlabel=f"cycles per {unit}", xlim=(0, 0.5 * per_unit))
        curve.set_ylim(min(found.correlation.min(), 0) - 0.02, 1.02)
        curve.grid()
        curve.legend()
