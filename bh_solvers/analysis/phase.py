"""A result's object as people want to see it: the lit part, with its phase unwrapped and level.

No scan determines the phase's offset or ramp, and the barely lit rim is noise. Both are found on a binned
copy, made a strip at a time, so that time and memory hardly grow with the object.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import ndimage

from bh_solvers.acquisition.binning import binned
from bh_solvers.acquisition.illumination import illumination
from bh_solvers.analysis.unwrapping import unwrapped

SIDE = 800
"""The most pixels that a picture shows on a side."""
_LIT = 0.1
"""The share of the typical illumination below which the object is not shown."""


class Solution(Protocol):
    """What is read of a `Result`."""

    @property
    def object(self) -> np.ndarray: ...
    @property
    def probe(self) -> np.ndarray: ...
    @property
    def positions(self) -> np.ndarray: ...
    @property
    def detector_shape(self) -> tuple[int, int]: ...
    @property
    def far_field(self) -> bool: ...
    @property
    def pixel_size_m(self) -> float | None: ...
    @property
    def wavelength_m(self) -> float | None: ...
    @property
    def distance_m(self) -> float | None: ...


@dataclass(frozen=True, eq=False)
class ObjectView:
    """phase, amplitude, lit: images of `object[window]`, binned. Phase and amplitude hold where it is lit.

    plane: the phase that was removed is plane · (1, row, column), in the object's own pixels.
    """

    phase: np.ndarray
    amplitude: np.ndarray
    lit: np.ndarray
    window: tuple[slice, slice]
    binning: int
    plane: np.ndarray


def view_of(result: Solution, air: np.ndarray | None = None) -> ObjectView:
    """The plane is fitted in `air`, a mask on the object; else in the result's own air; else where lit."""
    binning = math.ceil(max(result.object.shape) / SIDE)
    binning = min(binning, *result.object.shape)
    lit = lit_part(result, binning)
    box = ndimage.find_objects(lit.astype(np.int8))[0]
    rows, columns = (slice(axis.start * binning, axis.stop * binning) for axis in box)
    lit, part = lit[box], result.object[rows, columns]
    y, x = np.arange(rows.start, rows.stop), np.arange(columns.start, columns.stop)

    # A steep ramp must go before binning, which would average it away.
    slope = _mean_slope(part, lit, binning)
    down, right = np.exp(-1j * slope[0] * y), np.exp(-1j * slope[1] * x)
    mean, amplitude = np.empty(lit.shape, complex), np.empty(lit.shape)
    for row in range(len(lit)):
        strip = slice(row * binning, (row + 1) * binning)
        mean[row] = binned(part[strip] * down[strip, None] * right, binning)
        amplitude[row] = binned(np.abs(part[strip]), binning)
    phase = unwrapped(np.angle(mean), lit)

    centres = np.broadcast_arrays(1.0, *np.ix_(*(axis.reshape(-1, binning).mean(1) for axis in (y, x))))
    air = getattr(result, "air", None) if air is None else air
    level = lit if air is None else to_view(air, (rows, columns), binning) & lit
    plane = np.linalg.lstsq(np.column_stack([term[level] for term in centres]), phase[level], rcond=None)[0]
    phase -= sum(weight * term for weight, term in zip(plane, centres, strict=True))
    return ObjectView(phase, amplitude, lit, (rows, columns), binning, plane + np.array([0, *slope]))


def full_phase(result: Solution, view: ObjectView, unlit: float | None = None) -> np.ndarray:
    """The view's phase on every pixel of the object. Where it is not lit, it is `unlit`, or within ±π."""
    height, width = result.object.shape
    rows, columns = view.window
    phase, guide = np.empty((height, width), np.float32), np.zeros(width)
    for row in range(height):
        guide[:] = 0
        if rows.start <= row < rows.stop:
            line = (row - rows.start) // view.binning
            guide[columns] = np.repeat(view.phase[line] * view.lit[line], view.binning)
        plane = view.plane[0] + view.plane[1] * row + view.plane[2] * np.arange(width)
        phase[row] = guide + _wrapped(np.angle(result.object[row]) - plane - guide)
    if unlit is not None:
        phase[~from_view(view.lit, view, phase.shape)] = unlit
    return phase


def to_view(mask: np.ndarray, window: tuple[slice, slice], binning: int) -> np.ndarray:
    """A mask on the object as one on a view's images."""
    return binned(mask[window].astype(np.float32), binning) >= 0.5


def from_view(mask: np.ndarray, view: ObjectView, shape: tuple[int, ...]) -> np.ndarray:
    """A mask on the view's images as one on the object, which has this shape."""
    whole = np.zeros(shape, bool)
    whole[view.window] = mask.repeat(view.binning, 0).repeat(view.binning, 1)
    return whole


def seen_part(result: Solution, probes: np.ndarray) -> np.ndarray:
    """The part of (..., h, w) probes that lies in front of the detector."""
    rows, columns = _seen(result)
    return probes[..., rows, columns]


def _seen(result: Solution, margin: int = 0) -> list[slice]:
    sides = zip(result.probe.shape[1:], result.detector_shape, strict=True)
    return [slice((side - seen) // 2 + margin, (side + seen) // 2 - margin) for side, seen in sides]


def _margin(result: Solution) -> int:
    """Near the detector's edge, a near-field frame holds only some of a point's fringes."""
    if result.far_field or not (result.wavelength_m and result.distance_m and result.pixel_size_m):
        return 0
    fresnel = abs(result.wavelength_m * result.distance_m) / result.pixel_size_m**2
    return int(min(fresnel / 4, min(result.detector_shape) / 10))


def lit_part(result: Solution, binning: int, share: float = _LIT) -> np.ndarray:
    """Of the binned object: where it gets at least this share of the typical illumination."""
    rows, columns = _seen(result, _margin(result))
    power = sum(np.abs(mode[rows, columns]) ** 2 for mode in result.probe)
    beam = binned(np.asarray(power), binning)
    # The beam's own fringes should not punch holes.
    beam = ndimage.uniform_filter(beam, max(min(beam.shape) // 16, 1)) if beam.size else np.ones((1, 1))
    corners = (result.positions + (rows.start, columns.start)) / binning
    light = illumination(beam, corners, tuple(side // binning for side in result.object.shape))
    if not light.any():
        return np.ones(light.shape, bool)
    smooth = ndimage.gaussian_filter(light, min(light.shape) / 80, mode="constant")  # for a calm outline
    typical = np.sum(light**2) / light.sum()  # what the average photon meets, however large the dark rim
    return ndimage.binary_fill_holes((smooth >= share * min(typical, smooth.max())) & (light > 0))


def _mean_slope(part: np.ndarray, lit: np.ndarray, binning: int) -> np.ndarray:
    """Radians per pixel down and across, from one pair of neighbours in each bin."""
    slopes = []
    for image, inside in ((part, lit), (part.T, lit.T)):
        second = image[1::binning, ::binning]
        pairs = second * image[::binning, ::binning][: len(second)].conj()
        slopes.append(np.angle(pairs[inside[: len(second)]].sum(dtype=complex)))
    return np.array(slopes)


def _wrapped(phase: np.ndarray) -> np.ndarray:
    return phase - 2 * np.pi * np.rint(phase / (2 * np.pi))
