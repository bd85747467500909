"""A result's object as people want to see it: the lit part, with its phase unwrapped and level.

No scan determines the phase's offset or ramp, and the barely lit rim is noise. Both are found on a binned
copy, made a strip at a time, so that time and memory hardly grow with the object.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from bh_solvers.ptycho.result import Result

SIDE = 800
"""The most pixels that a picture shows on a side."""
_LIT = 0.1
"""The share of the typical illumination below which the object is not shown."""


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


def view_of(result: Result) -> ObjectView:
    binning = math.ceil(max(result.object.shape) / SIDE)
    binning = min(binning, *result.object.shape)
    lit = _lit(result, binning)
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
    phase = _unwrapped(np.angle(mean), lit)

    centres = np.broadcast_arrays(1.0, *np.ix_(*(axis.reshape(-1, binning).mean(1) for axis in (y, x))))
    plane = np.linalg.lstsq(np.column_stack([term[lit] for term in centres]), phase[lit], rcond=None)[0]
    phase -= sum(weight * term for weight, term in zip(plane, centres, strict=True))
    return ObjectView(phase, amplitude, lit, (rows, columns), binning, plane + np.array([0, *slope]))


def full_phase(result: Result, view: ObjectView) -> np.ndarray:
    """The view's phase on every pixel of the object. Where it is not lit, it stays within ±π."""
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
    return phase


def seen_part(result: Result, probes: np.ndarray) -> np.ndarray:
    """The part of (..., h, w) probes that lies in front of the detector."""
    rows, columns = _seen(result)
    return probes[..., rows, columns]


def binned(image: np.ndarray, binning: int) -> np.ndarray:
    """Means over squares; rows and columns that fill no square are left out."""
    rows, columns = image.shape[0] // binning, image.shape[1] // binning
    return image[: rows * binning, : columns * binning].reshape(rows, binning, columns, binning).mean((1, 3))


def _seen(result: Result, margin: int = 0) -> list[slice]:
    sides = zip(result.probe.shape[1:], result.detector_shape, strict=True)
    return [slice((side - seen) // 2 + margin, (side + seen) // 2 - margin) for side, seen in sides]


def _margin(result: Result) -> int:
    """Near the detector's edge, a near-field frame holds only some of a point's fringes."""
    if result.far_field or not (result.wavelength_m and result.distance_m and result.pixel_size_m):
        return 0
    fresnel = abs(result.wavelength_m * result.distance_m) / result.pixel_size_m**2
    return int(min(fresnel / 4, min(result.detector_shape) / 10))


def _lit(result: Result, binning: int) -> np.ndarray:
    rows, columns = _seen(result, _margin(result))
    power = sum(np.abs(mode[rows, columns]) ** 2 for mode in result.probe)
    beam = binned(np.asarray(power), binning)
    # The beam's own fringes should not punch holes.
    beam = ndimage.uniform_filter(beam, max(min(beam.shape) // 16, 1)) if beam.size else np.ones((1, 1))
    light = np.zeros([side // binning for side in result.object.shape])
    corners = (result.positions + (rows.start, columns.start)) / binning
    for top, left in np.rint(corners).astype(int):
        target = light[max(top, 0) : max(top + len(beam), 0), max(left, 0) : max(left + beam.shape[1], 0)]
        target += beam[max(-top, 0) :, max(-left, 0) :][: len(target), : target.shape[1]]
    if not light.any():
        return np.ones(light.shape, bool)
    smooth = ndimage.gaussian_filter(light, min(light.shape) / 80, mode="constant")  # for a calm outline
    typical = np.sum(light**2) / light.sum()  # what the average photon meets, however large the dark rim
    return ndimage.binary_fill_holes((smooth >= _LIT * min(typical, smooth.max())) & (light > 0))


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


def _unwrapped(phase: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Add whole turns to follow the least-squares integral of the wrapped steps between lit pixels.

    Conjugate gradients, preconditioned by the solution for a wholly lit image, which is a cosine transform.
    """
    middle = np.angle(np.exp(1j * phase[lit]).sum())
    centred = _wrapped(phase - middle)
    links = lit[1:] & lit[:-1], lit[:, 1:] & lit[:, :-1]

    def steps(image: np.ndarray) -> list[np.ndarray]:
        return [np.diff(image.reshape(lit.shape), axis=axis) * links[axis] for axis in (0, 1)]

    def steps_adjoint(down: np.ndarray, right: np.ndarray) -> np.ndarray:
        total = np.diff(down, axis=0, prepend=0, append=0) + np.diff(right, axis=1, prepend=0, append=0)
        return -total.ravel()

    if not any((np.abs(step) > np.pi).any() for step in steps(centred)):
        return middle + centred
    from scipy.sparse.linalg import LinearOperator, cg

    down, right = (2 - 2 * np.cos(np.pi * np.arange(side) / side) for side in lit.shape)
    spectrum = down[:, None] + right
    spectrum[0, 0] = np.inf
    normal, inverse = (
        LinearOperator((phase.size, phase.size), apply, dtype=float)
        for apply in (
            lambda image: steps_adjoint(*steps(image)),
            lambda image: fft.idctn(fft.dctn(image.reshape(lit.shape)) / spectrum).ravel(),
        )
    )
    smooth = cg(normal, steps_adjoint(*map(_wrapped, steps(centred))), M=inverse, maxiter=12)[0]
    rest = centred - smooth.reshape(lit.shape)
    offset = np.angle(np.exp(1j * rest[lit]).sum())
    return middle + centred - rest + offset + _wrapped(rest - offset)
