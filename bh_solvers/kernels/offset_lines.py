"""The spectra of complex planes along lines that miss the origin: the non-uniform FFT of a pitched axis.

    planes   (count, 2, size, size, channels) float32, the real and the imaginary parts
    points   (count, channels, angles, 2 · reach + 1) complex64

Each plane has lines of its own, so planes cannot share their weights as the slices of `projector` do. The
grid and its window are those of `polar`.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from bh_solvers.kernels.device import is_on_gpu
from bh_solvers.kernels.polar import fine_side, window_scales


@dataclass(frozen=True, eq=False)
class Lines:
    """Point j, from −reach to reach, of plane p lies at the frequency j · steps + p · offsets.

    steps, offsets: (angles, 2), as (y, x) in cycles per voxel. Beyond ½ in either, the spectrum is zero.
    Voxel `size // 2` is the origin.
    """

    size: int
    reach: int
    steps: np.ndarray
    offsets: np.ndarray

    @property
    def side(self) -> int:
        return fine_side(self.size)

    @property
    def scales(self) -> np.ndarray:
        return window_scales(self.size, self.side)

    @property
    def cells(self) -> np.ndarray:
        """(angles, 4): the steps and the offsets on the fine grid."""
        return self.side * np.column_stack([self.steps, self.offsets])


def transfer(lines: Lines, first: int, planes: Any, points: Any, *, back: bool, threads: int = 1) -> None:
    """Fill `points` from the planes numbered from `first` on, or `back` by the adjoint."""
    count, channels = points.shape[:2]
    shapes = (count, 2, lines.size, lines.size, channels), (len(lines.steps), 2 * lines.reach + 1)
    if (planes.shape, points.shape[2:]) != shapes or (planes.dtype, points.dtype) != ("f4", "c8"):
        raise ValueError(f"planes of {planes.shape} and points of {points.shape} do not fit these lines")
    if not (planes.flags.c_contiguous and points.flags.c_contiguous and np.isfinite(lines.cells).all()):
        raise ValueError("the arrays must be C-contiguous, and the lines finite")
    device = "cuda" if is_on_gpu(planes) else "cpu"
    kernels = import_module(f"bh_solvers.kernels.{device}.offset_lines")
    kernels.transfer(lines, first, planes, points, back, threads)


def plain_points(lines: Lines, first: int, planes: np.ndarray) -> np.ndarray:
    """What `transfer` approximates, as a sum over the voxels."""
    along = np.arange(-lines.reach, lines.reach + 1)[:, None] * lines.steps[:, None]
    k = along + (first + np.arange(len(planes)))[:, None, None, None] * lines.offsets[:, None]
    waves = np.exp(-2j * np.pi * k[..., None] * (np.arange(lines.size) - lines.size // 2))
    values, (down, across) = planes[:, 0] + 1j * planes[:, 1], np.moveaxis(waves, -2, 0)
    found = np.einsum("pyxc,pajy,pajx->pcaj", values, down, across, optimize=True)
    return found * (abs(k).max(-1) <= 0.5)[:, None]
