"""The curvature of a far-field probe's wavefront, defocus and astigmatism, read off the frames.

A ripple of frequency q in a weak sample mixes the beam's amplitude A(k) on the detector with A(k ± q).
Under a beam of phase −π k·Ck that pattern carries fringes exp(−2πi k·Cq). So the frames are Fourier
transformed over the positions, and C is the matrix whose fringes explain most of them.

A curvature is given as `widths`, the symmetric matrix C · (the beam's diameter) / (the window's side):
along its axes the probe spreads over those shares of the window, with the sign of the defocus.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from bh_solvers.acquisition.binning import block_sums
from bh_solvers.acquisition.deflection import mean_frequency
from bh_solvers.acquisition.scan import Frames

_RIPPLES = 64
_FINEST = 12.0  # periods across the window; finer ripples would need a finer search
_DIAMETER = 20  # the least pixels across the beam after binning, which still resolve those ripples' fringes
_TABLE = 64  # the side of a ripple's table of fringes: a power of two, with about three samples across a peak
_WIDEST, _STEP = 0.8, 0.08  # of the search in widths; a peak is about 1 / _FINEST wide
_SIGNIFICANT = 4.5  # standard deviations; the highest of so many trials has about 3.5 by chance
_RIVAL, _APART, _MOST_RIVALS = 0.7, 0.3, 3
"""A rival has this share of the best peak's height, and lies this far from it."""


class Curvature(NamedTuple):
    """rivals: other widths that explain nearly as much, as for a periodic sample or a narrow beam."""

    widths: np.ndarray
    rivals: list[np.ndarray]
    is_clear: bool


def beam_diameter(beam: np.ndarray) -> float:
    """In cycles per pixel, from the radius of half the light, which the sample hardly moves."""
    counts = fft.ifftshift(beam)
    squared = fft.fftfreq(beam.shape[0])[:, None] ** 2 + fft.fftfreq(beam.shape[1]) ** 2
    order = np.argsort(squared, None)
    half = squared.flat[order[np.searchsorted(np.cumsum(counts.flat[order], dtype=float), counts.sum() / 2)]]
    return float(max(2 * (2 * half) ** 0.5, 2 / min(beam.shape)))


def curved_probe(beam: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """(1, h, w), the probe with this far field and this curvature."""
    (yy, yx), (_, xx) = widths * min(beam.shape) / beam_diameter(beam)
    # Curved about the frame's centre, a beam that is off it would make a probe at the window's edge.
    down, across = np.rint(mean_frequency(fft.ifftshift(beam)) * beam.shape).astype(int)
    y, x = np.roll(fft.fftfreq(beam.shape[0]), down)[:, None], np.roll(fft.fftfreq(beam.shape[1]), across)
    spectrum = np.sqrt(fft.ifftshift(beam)) * np.exp(-1j * np.pi * (yy * y**2 + 2 * yx * y * x + xx * x**2))
    return fft.fftshift(fft.ifft2(spectrum, norm="ortho")).astype(np.complex64)[None]


def curvature_of(
    amplitudes: Frames, chosen: np.ndarray, positions: np.ndarray, beam: np.ndarray
) -> Curvature:
    """From the chosen frames, at these positions. beam: the mean frame."""
    diameter, side, shape = beam_diameter(beam), min(beam.shape), np.array(beam.shape)
    factor = max(1, int(diameter * side / _DIAMETER))
    halves = np.minimum(
        np.clip(np.ceil(0.7 * diameter * shape / factor), 4, _TABLE // 2), shape // 2 // factor
    )
    box = tuple(
        slice(n // 2 - int(h) * factor, n // 2 + int(h) * factor) for n, h in zip(shape, halves, strict=True)
    )
    frames = np.stack([amplitudes[k : k + 1][0][box] for k in chosen])
    frames = np.where(frames < 0, np.sqrt(beam[box]), frames)
    frames = np.sqrt(block_sums(frames * frames, factor))
    frames /= np.sqrt(np.square(frames).mean((1, 2), keepdims=True)) + 1e-30
    mean = frames.mean(0)

    turns = np.arange(_RIPPLES) + 0.5  # A sunflower over half a disc: −q says the same as q.
    angles = turns * np.pi * (math.sqrt(5) - 1) / 2 % np.pi
    ripples = np.sqrt(turns / _RIPPLES)[:, None] * np.stack([np.sin(angles), np.cos(angles)], 1)
    ripples *= min(0.5 * diameter, _FINEST / side)
    waves = np.exp(-2j * np.pi * ripples @ (positions - positions.mean(0)).T).astype(np.complex64)
    patterns = (waves @ (frames - mean).reshape(len(frames), -1)).reshape(-1, *mean.shape)
    tables = _explained(patterns, mean, ripples * shape / factor)
    # From widths · ripple to a table's index.
    scale = side / diameter * factor / shape * _TABLE

    def scores(trials: np.ndarray, order: int) -> np.ndarray:
        rows = trials[:, :2].astype(np.float32) @ (ripples.T * scale[0]).astype(np.float32)
        columns = trials[:, 1:].astype(np.float32) @ (ripples.T * scale[1]).astype(np.float32)
        which = np.arange(_RIPPLES, dtype=np.int32)
        if order:
            at = np.broadcast_arrays(which, rows, columns)
            return ndimage.map_coordinates(tables, at, order=1, mode="grid-wrap").sum(1)
        rows, columns = (np.rint(index).astype(np.int32) & (_TABLE - 1) for index in (rows, columns))
        return tables.take((which * _TABLE + rows) * _TABLE + columns).sum(1)

    along = np.arange(-_WIDEST, _WIDEST + _STEP / 2, _STEP)
    trials = _grid(along, along[np.abs(along) <= _WIDEST / 2 + 1e-9], along)
    found = scores(trials, 0)
    found -= found.mean()
    significant, height = found.max() > _SIGNIFICANT * found.std(), found.max()
    peaks: list[np.ndarray] = []
    near = _grid(*[np.linspace(-1, 1, 5)] * 3)
    while not peaks or (len(peaks) <= _MOST_RIVALS and found.max() > _RIVAL * height):
        peak = trials[found.argmax()]
        found[np.abs(trials - peak).max(1) < _APART] = -np.inf
        for reach in (_STEP, _STEP / 4):
            peak = peak + reach * near[scores(peak + reach * near, 1).argmax()]
        peaks.append(peak[[[0, 1], [1, 2]]])
    return Curvature(peaks[0], peaks[1:], bool(significant) and len(peaks) == 1)


def _grid(*axes: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def _explained(patterns: np.ndarray, mean: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """For each ripple and each frequency of fringes, the share of its pattern that A(k ± q) explain."""
    ahead, behind, patterns = _unit(_moved(mean, moves)), _unit(_moved(mean, -moves)), _unit(patterns)
    tables = np.zeros((len(patterns), _TABLE, _TABLE), np.float32)
    for shape in (ahead + behind, ahead - behind):  # orthogonal, so that their shares add up
        spectra = fft.fft2(patterns * _unit(shape), (_TABLE, _TABLE), overwrite_x=True)
        tables += spectra.real**2 + spectra.imag**2
    return tables


def _moved(image: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The image at its pixels plus each move: linear between them, and zero beyond them."""
    weights = []
    for side, along in zip(image.shape, moves.T.astype(np.float32), strict=True):
        pixels = np.arange(side, dtype=np.float32)
        at = (pixels + along[:, None])[..., None]
        weights.append(np.maximum(1 - abs(at - pixels), 0) * ((at >= 0) & (at <= side - 1)))
    return weights[0] @ image @ weights[1].transpose(0, 2, 1)


def _unit(images: np.ndarray) -> np.ndarray:
    return images * (1 / (np.linalg.norm(images, axis=(1, 2), keepdims=True) + 1e-30))
