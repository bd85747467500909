"""Samples, beams and scan paths for the simulator. Lengths are in object pixels."""

import numpy as np
from scipy import fft

DELTA_BETA = 25.0
_SPOKES = 20
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def transmission(phase: np.ndarray) -> np.ndarray:
    """A single material that retards the wave by `phase` (negative) and absorbs in proportion."""
    return np.exp(phase / DELTA_BETA + 1j * phase)


def _blur(image: np.ndarray, sigma: float) -> np.ndarray:
    squared = sum(f**2 for f in np.ix_(*(fft.fftfreq(n) for n in image.shape)))
    return fft.ifftn(fft.fftn(image) * np.exp(-2 * (np.pi * sigma) ** 2 * squared)).real


def roughness(rng: np.random.Generator, shape: tuple[int, ...], length: float) -> np.ndarray:
    """A random field of mean 0 and variance 1 that is smooth over `length`."""
    field = _blur(rng.standard_normal(shape), min(length, max(shape) / 4))
    return (field - field.mean()) / field.std()


def siemens_star(rng: np.random.Generator, shape: tuple[int, int], radius: float) -> np.ndarray:
    """A star with two gaps and some pits, on an uneven membrane."""
    rows, columns = np.ix_(*(np.arange(n) - (n - 1) / 2 for n in shape))
    distance = np.hypot(rows, columns)
    # Distances to the nearest edge, so that edges are grey rather than jagged.
    across = distance * np.arcsin(np.cos(_SPOKES * np.arctan2(rows, columns))) / _SPOKES
    along = radius - distance
    for gap in (0.35, 0.7):
        along = np.minimum(along, np.abs(distance - gap * radius) - max(0.015 * radius, 0.5))
    height = np.clip(0.5 + across, 0, 1) * np.clip(0.5 + along, 0, 1)
    height *= np.where(roughness(rng, shape, max(radius / 70, 1.0)) > 1.6, 0.6, 1.0)
    membrane = 0.25 + 0.05 * roughness(rng, shape, max(radius / 35, 1.2))
    return transmission(-0.65 * _blur(height, 0.8) - membrane)


def mirror_beam(rng: np.random.Generator, shape: tuple[int, int], margin: int) -> np.ndarray:
    """A wide beam striped by two crossed mirrors, which fades to nothing over `margin` at the rim."""
    profiles = []
    for n in shape:
        logarithm = np.zeros(n, complex)
        for length, amplitude, phase in ((n / 40, 0.07, 0.35), (n / 180, 0.1, 0.17), (n / 600, 0.09, 0.09)):
            for strength in (amplitude, 1j * phase):
                logarithm += strength * roughness(rng, (n,), max(length, 0.9))
        from_rim = np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5
        profiles.append(np.exp(logarithm) * np.sin(0.5 * np.pi * np.minimum(from_rim / margin, 1)))
    speckle = roughness(rng, shape, 1.4) + 1j * roughness(rng, shape, 1.4)
    return np.outer(*profiles) * np.exp(0.05 * speckle)


def focused_beam(rng: np.random.Generator, shape: tuple[int, int], radius: float) -> np.ndarray:
    """A spot of about `radius`, a little out of the focus of an imperfect lens."""
    rows, columns = np.ix_(*(np.arange(n) - n // 2 for n in shape))
    squared = (rows**2 + columns**2) / radius**2
    # The curvature sends the spot's edge to 0.15 cycles per pixel.
    phase = 0.15 * np.pi * radius * squared + 0.4 * roughness(rng, shape, max(radius / 5, 1.2))
    return np.exp(-(squared**3) + 1j * phase)


def incoherent_modes(beam: np.ndarray, count: int, tilt: float) -> np.ndarray:
    """The orthogonal modes, strongest first, of a source of `count` points `tilt` cycles per pixel apart."""
    if count == 1:
        return beam[None]
    rows, columns = np.ix_(*(np.arange(n) for n in beam.shape))
    waves = [beam]
    for i in range(1, count):
        along = rows * np.sin(i * _GOLDEN_ANGLE) + columns * np.cos(i * _GOLDEN_ANGLE)
        waves.append(0.6**i * beam * np.exp(2j * np.pi * tilt * along))
    _, weights, modes = np.linalg.svd(np.reshape(waves, (count, -1)), full_matrices=False)
    return (weights[:, None] * modes).reshape(count, *beam.shape)


def spiral(count: int, radius: float) -> np.ndarray:
    """(count, 2) points that fill a disc evenly and have no period, with mean zero."""
    index = np.arange(count)
    points = radius * np.sqrt((index + 0.5) / count) * np.exp(1j * _GOLDEN_ANGLE * index)
    points -= points.mean()
    return np.column_stack([points.imag, points.real])
