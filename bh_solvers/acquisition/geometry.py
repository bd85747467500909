"""From the beamline's geometry to the model's, and whether the numbers can be right."""

from dataclasses import dataclass

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.quantities import format_length


@dataclass(frozen=True)
class ParallelBeam:
    """The parallel beam that gives the same frames as a cone beam (the Fresnel scaling theorem).

    Upstream of the focus the magnification and the distance are negative, and the frames are turned by 180°.
    """

    magnification: float
    pixel_size_m: float
    distance_m: float


def parallel_beam(detector_pixel_m: float, distance_m: float, focus_distance_m: float | None) -> ParallelBeam:
    """distance_m is sample to detector; focus_distance_m is focus to sample, None or 0 without a focus."""
    if not focus_distance_m:
        return ParallelBeam(1.0, detector_pixel_m, distance_m)
    magnification = (focus_distance_m + distance_m) / focus_distance_m
    if abs(magnification) < 1e-6:
        raise InputError(
            f"a focus distance of {format_length(focus_distance_m)} puts the detector in the focus: "
            "check --focus-distance and --distance"
        )
    return ParallelBeam(magnification, detector_pixel_m / abs(magnification), distance_m / magnification)


def focus_distance_for(magnification: float, distance_m: float) -> float:
    """The focus-to-sample distance that gives this signed magnification."""
    return distance_m / (magnification - 1)


def far_field_pixel(wavelength_m: float, distance_m: float, detector_pixel_m: float, size: int) -> float:
    """The object's pixel for diffraction patterns of `size` pixels a side."""
    return wavelength_m * distance_m / (size * detector_pixel_m)


def doubt_about_propagation(fresnel: float, span: float, size: int, has_focus: bool) -> str | None:
    """Why frames of `size` pixels cannot be near-field ones, if so. `span` is the scan's range in pixels."""
    spread = abs(fresnel)
    if spread < 0.1 or (spread < 1 and 0 < span < 4):
        cure = (
            "Check --focus-distance, --distance, --energy and --pixel-size"
            if has_focus
            else "For near field in a cone beam give the focus-to-sample distance with --focus-distance"
        )
        return (
            f"by its numbers this is a far-field scan: near-field fringes would spread over {spread:.2g} "
            f"pixels, and the scan would span {span:.3g}. {cure}; for diffraction patterns give --far-field"
        )
    if spread > 4 * size:
        cure = "leave out --focus-distance if the file's pixel and distance are scaled already; " * has_focus
        return (
            f"the geometry is implausible: near-field fringes would spread over {spread:.3g} pixels, but a "
            f"frame has {size}. Check --distance, --energy and --pixel-size; {cure}"
            "for diffraction patterns give --far-field"
        )
    return None


def doubt_about_range(positions: np.ndarray, size: int, pixel_size_m: float | None) -> str | None:
    """Why these positions, in object pixels, cannot belong to frames of `size` pixels, if so."""
    if len(positions) < 2:
        return None
    span = float(np.ptp(positions, axis=0).max())
    if span == 0:
        return "all positions are the same, so this is no scan: give the right ones with --positions"
    extent = f"the positions span {span:.3g} pixels"
    if pixel_size_m:
        extent += f" ({format_length(span * pixel_size_m)})"
    if span < 0.5:
        return (
            f"{extent}, too little for a scan. Their unit may be wrong (--position-unit), "
            "or the magnification (--focus-distance)"
        )
    if _typical_step(positions) > size:
        return (
            f"{extent}, so frames of {size} pixels would not overlap. Their unit is probably wrong, such as "
            "µm read as metres: give it with --position-unit, or check the geometry"
        )
    if span > len(positions) * size:
        farthest = int(np.abs(positions - np.median(positions, axis=0)).max(axis=1).argmax())
        return (
            f"{extent}, because that of frame {farthest} lies far from the rest: "
            "a bad motor reading? Give corrected ones with --positions"
        )
    return None


def _typical_step(positions: np.ndarray) -> float:
    """The median distance to the nearest other position, from a sample of them."""
    nearest = []
    for position in positions[:: max(1, len(positions) // 16)]:
        distances = np.abs(positions - position).max(axis=1)
        nearest.append(distances[distances > 0].min())
    return float(np.median(nearest))
