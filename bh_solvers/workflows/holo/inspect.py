"""What `inspect` says of the planes of a holotomography."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from bh_solvers.fit.memory import PROGRAM
from bh_solvers.fit.planes_memory import run_bytes
from bh_solvers.fit.start.planes_paganin import contrasts
from bh_solvers.fit.volume.forecast import JointJob
from bh_solvers.quantities import HC_KEV_M, format_bytes, format_length
from bh_solvers.report.forecast import forecast_rows
from bh_solvers.settings import Settings
from bh_solvers.workflows.holo.planes import Opened

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plane_rows(opened: Opened, settings: Settings) -> Iterator[tuple[str, str]]:
    holograms, beamline, scan = opened.series.holograms, opened.beamline, opened.typical
    angles, wavelength = holograms.angles, scan.wavelength_m or 0.0
    yield "frames", "{} of {} × {} at each plane".format(len(angles), *beamline.detector)
    yield "angles", f"{angles[0]:g}° to {angles[-1]:g}°"
    yield "energy", f"{HC_KEV_M / wavelength:.5g} keV, wavelength {format_length(wavelength)}"
    for number, (name, plane, flats) in enumerate(
        zip(holograms.names, holograms.planes, holograms.flats, strict=True), 1
    ):
        height, width = np.ptp(plane.positions, axis=0)
        yield f"plane {number}", (
            f"{name}: pixel {format_length(plane.pixel_size_m or 0)}, as a parallel beam "
            f"{format_length(plane.distance_m or 0)} from the detector, "
            f"Fresnel number {1 / plane.fresnel:.3g}; "
            f"displaced over {height:.3g} × {width:.3g} px; {flats} flats{', no dark' * (plane.dark is None)}"
        )  # fmt: skip
    for label, texts in (("note", opened.notes), ("warning", opened.warnings)):
        yield from ((label, text) for text in texts)
    span = np.ptp(opened.series.windows[:, 0], axis=0)
    yield from forecast_rows(JointJob.of(scan, len(angles), span, settings, is_holotomography=True))
    if len(holograms.planes) > 1:
        yield (
            "memory of series",
            f"{format_bytes(PROGRAM + sum(run_bytes(beamline, scan, settings)))} for one angle",
        )


def plane_picture(opened: Opened) -> "Figure":
    from bh_solvers.report.planes_picture import planes_figure

    holograms, beamline = opened.series.holograms, opened.beamline
    pixels = [plane.pixel_size_m or 0.0 for plane in holograms.planes]
    return planes_figure(
        contrasts(beamline, opened.typical.frames[:]), beamline.flats, pixels, holograms.names
    )
