"""Where a projection's spectrum lies on its slice's, and how it is read there: a non-uniform FFT.

By the Fourier slice theorem, a projection's spectrum is the slice's along a line through the origin. The
slice is transformed on a finer grid, and the line is read from it through a Kaiser-Bessel window. The slice
is first divided by the window's own transform.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, special

TAPS = 5
STEPS = 256  # of the window's table within one cell, between which it is taken as linear
GPU_SLICES = 32  # that a GPU transforms at a time: a warp's lanes
_FINER = 1.5  # With five taps this leaves errors of about 1e-4.
_SHAPE = np.pi * math.sqrt((TAPS * (1 - 0.5 / _FINER)) ** 2 - 0.8)  # Beatty, Nishimura and Pauly (2005)
_GAP = 4  # columns between the detector and the next period's shadow


@dataclass(frozen=True, eq=False)
class Polar:
    """side: of the fine grid, on which voxel `shape // 2` is the origin. length: of a projection's period.

    lines: (angles, 3), by how much each step of 1 / length in frequency moves the row and the column on the
        fine grid, and turns the phase.
    response: (length / 2 + 1,), the factor on each pair of frequencies ±j / length.
    """

    shape: tuple[int, int]
    columns: int
    side: int
    length: int
    lines: np.ndarray
    response: np.ndarray

    @staticmethod
    def of(
        shape: tuple[int, int], columns: int, angles: np.ndarray, centres: np.ndarray, blurred: bool = False
    ) -> "Polar":
        """blurred: as by linear interpolation between the columns."""
        side, reach = fine_side(max(shape)), np.maximum(centres, columns - 1 - centres).max()
        length = _fast(max(columns, reach + math.hypot(*shape) / 2 + _GAP))
        towards = np.stack([-np.sin(angles), np.cos(angles)], axis=1)
        origins = centres + towards @ [n // 2 - (n - 1) / 2 for n in shape]
        lines = np.column_stack([side * towards, -2 * np.pi * origins]) / length
        response = np.sinc(fft.rfftfreq(length)) ** (2 * blurred) / length
        response[[0, -1]] /= 2  # These pairs are one frequency each.
        return Polar(shape, columns, side, length, lines, response)

    def scales(self, axis: int) -> np.ndarray:
        return window_scales(self.shape[axis], self.side)


def window_scales(count: int, side: int) -> np.ndarray:
    """One over the window's transform, at each voxel along an axis."""
    root = np.sqrt(_SHAPE**2 - (np.pi * TAPS * (np.arange(count) - count // 2) / side) ** 2)
    return (special.i0(_SHAPE) * root / (TAPS * np.sinh(root))).astype(np.float32)


def fine_side(size: int) -> int:
    return _fast(_FINER * size)


def gpu_bytes(size: int, angles: int) -> int:
    """What a GPU needs for the taps both ways, and for the spectra of GPU_SLICES with cuFFT's work space."""
    cells, points = fine_side(size) ** 2, angles * (_fast(1.21 * size + 2 * _GAP) + 2)
    return (16 * TAPS**2 + 16) * points + 8 * cells + 4 * GPU_SLICES * (4 * cells + 5 * points)


def window(distances: np.ndarray) -> np.ndarray:
    """At distances of up to TAPS / 2 cells."""
    return special.i0(_SHAPE * np.sqrt(np.maximum(1 - (2 * distances / TAPS) ** 2, 0))) / special.i0(_SHAPE)


@lru_cache(1)
def window_table() -> np.ndarray:
    """(STEPS + 2, 8): row i has the taps of a point that lies TAPS / 2 - i / STEPS beyond the first."""
    return window(np.arange(STEPS + 2)[:, None] / STEPS + np.arange(8) - TAPS / 2).astype(np.float32)


def _fast(least: float) -> int:
    """Four times a product of 2, 3 and 5, as the CPU's FFT needs."""
    return 4 * fft.next_fast_len(max(2, math.ceil(least / 4)), real=True)
