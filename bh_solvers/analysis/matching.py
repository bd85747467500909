"""Take out what two reconstructions of one sample may differ by: a shift, a phase ramp and a factor."""

import numpy as np
from scipy import fft

from bh_solvers.acquisition.tapering import taper

_PAD = 16


def cut(image: np.ndarray, corner: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The window of `shape` whose first pixel is at the fractional `corner`; beyond the image, its edge."""
    whole = np.rint(corner).astype(int)
    indices = (
        np.clip(np.arange(-_PAD, n + _PAD) + first, 0, limit - 1)
        for first, n, limit in zip(whole, shape, image.shape, strict=True)
    )
    window = image[np.ix_(*indices)].astype(complex)
    # Fading the pad keeps the jump at the wrap-around from ringing into the window.
    window *= taper(window.shape, _PAD)
    rows, columns = (
        np.exp(2j * np.pi * x * fft.fftfreq(n)) for x, n in zip(corner - whole, window.shape, strict=True)
    )
    return fft.ifft2(fft.fft2(window) * np.outer(rows, columns))[_PAD:-_PAD, _PAD:-_PAD]


def phase_plane(field: np.ndarray, weight: np.ndarray | float = 1.0) -> np.ndarray:
    """The plane, in radians, that best fits the phase of a field that is nearly a plane wave."""
    weight = np.broadcast_to(weight, field.shape)
    unit = np.exp(1j * np.angle(field))
    rows, columns = np.indices(field.shape)
    # The spectrum's peak finds the slope however often the phase wraps; least squares then refine it.
    padded = [fft.next_fast_len(2 * n) for n in field.shape]
    peak = np.unravel_index(np.abs(fft.fft2((weight * unit).astype(np.complex64), padded)).argmax(), padded)
    plane = 2 * np.pi * (fft.fftfreq(padded[0])[peak[0]] * rows + fft.fftfreq(padded[1])[peak[1]] * columns)
    plane += np.angle((weight * unit * np.exp(-1j * plane)).sum())
    basis = np.stack([np.ones(field.size), rows.ravel(), columns.ravel()])
    weighted = basis * weight.ravel()
    for _ in range(2):
        rest = np.angle(unit * np.exp(-1j * plane)).ravel()
        plane += (np.linalg.lstsq(weighted @ basis.T, weighted @ rest, rcond=None)[0] @ basis).reshape(
            field.shape
        )
    return plane


def match(
    image: np.ndarray, corner: np.ndarray, target: np.ndarray, weight: np.ndarray | float = 1.0
) -> np.ndarray:
    """The window of `image` near `corner` that looks like `target`, with its ramp, mean phase and scale."""
    corner, fade = np.asarray(corner, float), weight * taper(target.shape, min(target.shape) / 8)
    wanted = fft.fft2(_edges(target, fade)).conj()
    for _ in range(3):
        found = fft.fft2(_edges(cut(image, corner, target.shape), fade))
        corner = corner + _peak((found * wanted).sum(0))
    window = cut(image, corner, target.shape)
    window *= np.exp(-1j * phase_plane(window * target.conj(), weight))
    return window * (weight * np.abs(target)).sum() / ((weight * np.abs(window)).sum() or 1.0)


def _edges(field: np.ndarray, fade: np.ndarray) -> np.ndarray:
    """(2, H, W) differences of log-amplitude and phase, blind to a ramp, a factor and wraps."""
    size = np.log(np.maximum(np.abs(field), 0.1 * np.abs(field).mean() + 1e-30))
    found = []
    for axis in (0, 1):
        turn = np.roll(field, -1, axis) * field.conj()
        turn *= np.exp(-1j * np.angle((fade * turn).sum()))
        edge = np.roll(size, -1, axis) - size + 1j * np.angle(turn)
        found.append(fade * (edge - np.average(edge, weights=fade)))
    return np.array(found)


def _peak(cross_spectrum: np.ndarray) -> np.ndarray:
    """Where the correlation with this spectrum is largest, to a hundredth of a pixel."""
    frequencies = [fft.fftfreq(n) for n in cross_spectrum.shape]
    # The highest frequencies of a reconstruction are mostly noise.
    cross_spectrum = cross_spectrum * np.outer(*(np.exp(-((f / 0.3) ** 2)) for f in frequencies))
    best = np.unravel_index(fft.ifft2(cross_spectrum).real.argmax(), cross_spectrum.shape)
    shift = np.array([f[i] * len(f) for f, i in zip(frequencies, best, strict=True)])
    for step in (0.1, 0.01):
        # Sorted so that a featureless image, where all are equal, stays where it is.
        trials = step * np.array(sorted(range(-8, 9), key=abs))
        rows, columns = (
            np.exp(2j * np.pi * np.outer(x + trials, f)) for x, f in zip(shift, frequencies, strict=True)
        )
        values = (rows @ cross_spectrum @ columns.T).real
        shift += trials[list(np.unravel_index(values.argmax(), values.shape))]
    return shift
