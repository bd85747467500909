"""Resolution in 3D: the Fourier shell correlation of the volumes from even and odd angles."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from bh_solvers.analysis.resolution import cutoff_of, half_bit_threshold
from bh_solvers.errors import InputError
from bh_solvers.tomo.geometry import sample_radius
from bh_solvers.tomo.pipeline import Tomogram

_FEWEST_VIEWS, _FEWEST_COLUMNS = 8, 16
_LARGEST = 256  # voxels along each side of the middle part that is compared
_VOXEL_BYTES = 48  # for both volumes, their spectra and the shells' numbers
_FADE = 0.3  # of each side, over which the window falls at its two ends together
_MOST_SHELLS = 100
_NOISE_ROWS = 4


class ShellCorrelation(NamedTuple):
    """As `RingCorrelation`. The frequencies are in cycles per voxel."""

    frequencies: np.ndarray
    correlation: np.ndarray
    threshold: np.ndarray
    cutoff: float | None


def of_even_and_odd(tomogram: Tomogram, window: str) -> ShellCorrelation:
    """Of the first channel, in the middle of the volume. The two halves share one alignment."""
    projections, alignment, space = tomogram.projections, tomogram.alignment, tomogram.space
    order = _in_order(tomogram)
    radius = sample_radius(projections, alignment)
    rows = min(tomogram.shape[0], projections.channels[0].shape[1], _LARGEST)
    size = min(tomogram.shape[1], int(2 * radius) if radius else _LARGEST, _LARGEST)
    if len(order) < _FEWEST_VIEWS or size < _FEWEST_COLUMNS:
        raise InputError(
            f"--fsc needs {_FEWEST_VIEWS} projections and a sample {_FEWEST_COLUMNS} voxels wide, "
            f"not {len(order)} and {size}"
        )
    space.require(_VOXEL_BYTES * rows * size**2)

    return shell_correlation(
        *(_volume_of(tomogram, order[first::2], (rows, size), window) for first in (0, 1))
    )


def noise_share(tomogram: Tomogram, window: str) -> float:
    """Half the difference of the even and the odd angles' middle slices, over their mean, in the L2 norm."""
    shape = min(tomogram.shape[0], _NOISE_ROWS), tomogram.shape[1]
    even, odd = (_volume_of(tomogram, _in_order(tomogram)[first::2], shape, window) for first in (0, 1))
    return float(np.linalg.norm(even - odd) / (np.linalg.norm(even + odd) or 1))


def _in_order(tomogram: Tomogram) -> list[int]:
    projections, trusted = tomogram.projections, tomogram.alignment.trusted
    turn = 360 if projections.edge_axis is not None or tomogram.alignment.tilt.is_steep else 180
    return [view for view in np.argsort(projections.angles_deg % turn, kind="stable") if trusted[view]]


def _volume_of(tomogram: Tomogram, views: list[int], shape: tuple[int, int], window: str) -> np.ndarray:
    projections, alignment = tomogram.projections, tomogram.alignment
    half = replace(alignment, trusted=np.isin(np.arange(len(alignment.trusted)), views))
    one = Tomogram(replace(projections, channels=projections.channels[:1]), half, shape, tomogram.space)
    one = replace(one, thickness=tomogram.thickness)
    volume = np.zeros((*shape, shape[1]), np.float32)
    for _, first, slices in one.slabs("builtin", window):
        volume[first : first + len(slices)] = slices
    return tomogram.space.comm.sum(volume)


def shell_correlation(first: np.ndarray, second: np.ndarray) -> ShellCorrelation:
    """Of two (z, y, x) volumes on one grid, within the cylinder that their slices hold."""
    rows, size, _ = first.shape
    offsets = np.arange(size) - (size - 1) / 2
    depth = (1 - np.hypot(offsets[:, None], offsets) / (size / 2)) / _FADE
    inwards = (1 - abs(np.linspace(-1, 1, rows + 2)[1:-1, None, None])) / _FADE
    down, across = (np.sin(np.pi / 2 * each.clip(0, 1)) ** 2 for each in (inwards, depth))
    window = (down * across).astype(np.float32)
    one, other = (fft.rfftn(window * (each - np.average(each, weights=window))) for each in (first, second))

    count = min(size // 2, _MOST_SHELLS)
    z, y, x = np.ix_(fft.fftfreq(rows), fft.fftfreq(size), fft.rfftfreq(size))
    shells = np.rint(2 * count * np.sqrt(z**2 + y**2 + x**2)).astype(int).ravel()
    mirrored = np.where((x == 0) | (x == 0.5), 1, 2)  # The other half of the spectrum is not stored.

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(shells, (values * mirrored).ravel(), count + 1)[1 : count + 1]

    power = np.sqrt(sums(abs(one) ** 2) * sums(abs(other) ** 2))
    correlation = sums((one * other.conj()).real) / np.maximum(power, 1e-300)
    # A window ties neighbouring frequencies together, which leaves fewer independent ones.
    independent = sums(np.ones(one.shape, np.float32)) * np.mean(window**2) ** 2 / np.mean(window**4)
    threshold, frequencies = (
        half_bit_threshold(np.maximum(independent, 1)),
        np.arange(1, count + 1) / (2 * count),
    )
    return ShellCorrelation(
        frequencies, correlation, threshold, cutoff_of(frequencies, correlation - threshold)
    )
