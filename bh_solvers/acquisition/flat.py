"""What a near-field flat is worth: its noise, and whether it shows the beam that the frames had."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from bh_solvers.acquisition.preprocess import filled
from bh_solvers.acquisition.tapering import taper
from bh_solvers.parallel.communicator import Communicator

_SIDE = 256  # pixels around the beam's centre that are compared
STILL = 0.15  # pixels; so small a move is left to the object, which takes it as a slight phase ramp
REFRACTED = 1.0  # pixels by which a sample may itself move the beam's pattern in the mean frame
_STRIPS, _NARROWEST = 6, 10  # enough to follow a pillar's slope, of so many pixels at least
_FURTHEST = 1 / 8  # of the side
_NOISY = 0.2  # about 25 photons a pixel; Paganin's filter would turn more noise into radians of phase
_SAME_BEAM = 0.15  # of the flat's pattern
_DARK = 0.1  # of the mean around a pixel. In fully developed speckle a tenth of the pixels are darker.
_GRAINS = 16  # pixels, the least over which that mean is taken: a few grains
_SPECKLED = 0.03  # of the lit pixels; the stripes of a mirror leave under 0.01


class UsableFlat(NamedTuple):
    """counts: with NaN at bad pixels, or None. notes: what was done with the scan's, for the user.
    shots: how many exposures `counts` is the mean of. move: the (rows, columns) by which it was moved.
    """

    counts: np.ndarray | None
    notes: tuple[str, ...] = ()
    shots: int = 1
    move: tuple[float, float] = (0.0, 0.0)


def usable_flat(
    flat: np.ndarray | None, mean: np.ndarray, *, register: bool, still: float = STILL
) -> UsableFlat:
    """mean: the mean frame. register: follow a beam that has moved since, and refuse another beam.

    still: the pixels below which a move is not followed.
    """
    if flat is None:
        return UsableFlat(None)
    move, share = np.zeros(2), 1.0
    if register:
        flat, move, share = registered(flat, mean, still)
    if roughness_over(flat, mean) > _NOISY:
        return UsableFlat(None, ("The flat is too noisy to start from: the mean frame is used instead.",))
    if share < _SAME_BEAM:
        return UsableFlat(
            None, ("The frames do not show the flat's pattern: the mean frame is used instead.",)
        )
    distance = float(np.hypot(*move))
    note = f"The flat was moved by {distance:.1f} pixels, to where the frames show the beam."
    return UsableFlat(flat, (note,) if distance >= 1 else (), move=(move[0], move[1]))


def mean_flat(
    flats: Iterable[np.ndarray | None], shape: tuple[int, ...], comm: Communicator
) -> np.ndarray | None:
    """Of all ranks' flats, which may differ in flux and in their bad pixels. Every rank must call it."""
    sums, totals = np.zeros((2, *shape), np.float32), np.zeros(2)
    for counts in flats:
        if counts is not None:
            flux = float(np.nanmean(counts, dtype=float))
            sums[0] += np.nan_to_num(counts)
            sums[1] += np.float32(flux) * ~np.isnan(counts)
            totals += flux, 1
    (counts, fluxes), (flux, number) = comm.sum(sums), comm.sum(totals).tolist()
    with np.errstate(invalid="ignore"):
        return counts / fluxes * np.float32(flux / number) if flux else None


def is_speckled(flat: np.ndarray | None) -> bool:
    """Whether the lit field is strewn with zeros of the intensity, at which the phase has vortices."""
    if flat is None:
        return False
    beam = filled(flat)
    beam = beam[around_centre(beam)]
    around = ndimage.uniform_filter(beam.astype(float), max(min(beam.shape) // 8, _GRAINS))
    lit = around * around.sum() >= 0.5 * np.vdot(around, around)
    return bool(np.mean(beam[lit] < _DARK * around[lit]) > _SPECKLED)


def roughness_over(image: np.ndarray, other: np.ndarray) -> float:
    """The rms noise per pixel that an image has and a like one lacks, relative to its typical value."""
    image, other = (filled(a).astype(float) for a in (image, other))
    second = np.diff(np.diff(image * other.sum() / (image.sum() or 1) - other, axis=0), axis=1)
    return float(np.vdot(second, second) / (4 * np.vdot(other, other))) ** 0.5


def noise_of(amplitudes: np.ndarray) -> float:
    """The variance of √counts from pixel to pixel, as the finest detail shows it. Negative pixels are bad.

    It is ¼ for photons. Real detail at that scale can only raise it.
    """
    part = amplitudes[around_centre(np.maximum(amplitudes, 0))]
    part = np.where(part < 0, np.nan, part)
    fine = np.diff(np.diff(part, 3, axis=0), 3, axis=1) / 20  # the norm of that stencil
    fine = np.abs(fine[np.isfinite(fine) & (part[1:-2, 1:-2] > 0)])
    return float(np.median(fine) / special.ndtri(0.75)) ** 2 if fine.size else 0.0


def registered(flat: np.ndarray, mean: np.ndarray, still: float = STILL) -> tuple[Any, Any, float]:
    """The flat moved onto the mean frame, that move, and the share of its pattern that is there.

    Both are counts with NaN at bad pixels. What moves in from beyond the edge is NaN too.
    """
    whole, beam = filled(flat), filled(mean)
    move, share = move_onto(whole, beam)
    if np.hypot(*move) < still:
        return flat, np.zeros(2), share
    moved = np.maximum(ndimage.shift(whole, move, order=3, mode="mirror"), 0)
    lost = ndimage.shift(np.isnan(flat).astype(np.float32), move, order=1, mode="grid-constant", cval=1) > 0.3
    return np.where(lost, np.nan, moved), move, share


def only_refracted(flat: np.ndarray, mean: np.ndarray) -> bool:
    """Whether the beam has stayed, though a pillar that all frames show alike has moved its pattern.

    With air on both sides, the pillar's slopes cancel over the field. They do not where the pattern is
    strongest, which is what `registered` follows.
    """
    whole, beam = filled(flat), filled(mean)
    if beam.shape[1] < _STRIPS * _NARROWEST:
        return False
    strips = zip(*(np.array_split(image, _STRIPS, axis=1) for image in (whole, beam)), strict=True)
    across = np.mean([move_onto(*pair)[0][1] for pair in strips])
    return bool(max(abs(across), abs(move_onto(whole, beam)[0][0])) < STILL)


def move_onto(whole: np.ndarray, beam: np.ndarray) -> tuple[np.ndarray, float]:
    """The (rows, columns) that take the flat onto the beam, and the share of its pattern that is there."""
    part = around_centre(beam)
    shape = beam[part].shape
    window = taper(shape, min(shape) / 6)
    down, across = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
    band = (down**2 + across**2) * np.exp(-(down**2 + across**2) / 0.2**2)  # neither envelope nor noise
    own, other = (fft.rfft2(window * (a[part] / (a[part].mean() + 1e-30) - 1)) for a in (whole, beam))
    cross, power = other * own.conj() * band, fft.irfft2(abs(own) ** 2 * band, shape)[0, 0]
    moves = np.stack(np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"))
    near = np.hypot(*moves) <= _FURTHEST * min(shape)
    move = moves[:, near][:, fft.irfft2(cross, shape)[near].argmax()]
    fine, cross = np.linspace(-0.6, 0.6, 25), cross * np.where(across > 0, 2, 1) / window.size
    rows, columns = (
        np.exp(2j * np.pi * np.outer(m + fine, f)) for m, f in zip(move, (down, across), strict=True)
    )
    surface = (rows @ cross @ columns.T).real
    peak = list(np.unravel_index(surface.argmax(), surface.shape))
    return move + fine[peak], float(surface.max() / (power + 1e-30))


def around_centre(image: np.ndarray) -> tuple[slice, slice]:
    spans = []
    for profile in (image.sum(1, dtype=float), image.sum(0, dtype=float)):
        centre = profile @ np.arange(len(profile)) / (profile.sum() + 1e-30)
        first = int(np.clip(centre - _SIDE / 2, 0, max(len(profile) - _SIDE, 0)))
        spans.append(slice(first, first + _SIDE))
    return spans[0], spans[1]
