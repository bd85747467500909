"""Pixel by pixel: a change of a wave along its phase, apart from that along its modulus."""

from typing import Any

import numpy as np

from bh_solvers.kernels import cpu
from bh_solvers.kernels.cpu import turning
from bh_solvers.model.blocks import Algebra
from bh_solvers.model.preconditioner import CoarseGrid

_DARK = 0.01  # of the mean intensity; below it a pixel's phase means little


def wave_of(image: Any, algebra: Algebra) -> "Wave":
    return (FusedWave if algebra.kernels is cpu else Wave)(image, algebra)


class Wave:
    """A (rows, columns) image in the detector's plane."""

    def __init__(self, image: Any, algebra: Algebra, dark: float = _DARK) -> None:
        self.image, self._algebra = image, algebra
        mean = algebra.kernels.xp.asarray(algebra.kernels.dot(image, image) / image.size)
        self._dark = (dark * mean + 1e-30).astype(np.float32)

    def turn_of(self, change: Any, where: Any = ...) -> Any:
        """The radians by which `change` turns the phase of these pixels, to first order."""
        z, change = self.image[where], change[where]
        return (z.conj() * change).imag / (abs(z) ** 2 + self._dark)

    def step(self, direction: Any, length: float) -> tuple[Any, Any]:
        """The change over a step that turns the phase on a circle, and the direction at its end."""
        z, angle = self.image, self.turn_of(direction) * np.float32(length)
        rotation = self._algebra.kernels.xp.exp(1j * angle)
        return (z + direction * np.float32(length) - 1j * (angle * z)) * rotation - z, direction * rotation

    def scaled(self, g: Any, grid: CoarseGrid, maps: tuple[Any, Any, Any], damping: float) -> Any:
        """g with its parts along modulus and phase scaled apart, plus a turn of the phase.

        maps: on the grid, the scale of the modulus, the root of the phase's, and the turn.
        damping: the share that the phase's part loses at each axis's Nyquist frequency.
        """
        (modulus, root, turn), z, kernels = maps, self.image, self._algebra.kernels
        across = z * (1j * (abs(z) ** 2 + self._dark) ** -0.5)  # of modulus one, or less in the dark
        none, out, phase = kernels.xp.zeros_like(root), *(kernels.empty(g.shape, g.dtype) for _ in range(2))
        grid.prolong(g, z, root, none, out)
        part, side = kernels.xp.pad((across.conj() * out).real, 1), np.float32(damping / 4)
        part = side * (part[:-2] + part[2:]) + (1 - 2 * side) * part[1:-1]
        part = side * (part[:, :-2] + part[:, 2:]) + (1 - 2 * side) * part[:, 1:-1]
        grid.prolong(across * part, z, root, turn, phase)
        grid.prolong(g - across * (across.conj() * g).real, z, modulus, none, out)
        out += phase
        return out


class FusedWave(Wave):
    """The same on a CPU, in kernels that store nothing between, a band of rows per thread."""

    def step(self, direction: Any, length: float) -> tuple[Any, Any]:
        z, kernels = self.image, self._algebra.kernels
        change, onward = (kernels.empty(z.shape, z.dtype) for _ in range(2))

        def band(rows: slice) -> None:
            turning.turn(z[rows], self._dark, direction[rows], length, change[rows], onward[rows])

        self._algebra.in_bands(z.size, len(z), band)
        return change, onward

    def scaled(self, g: Any, grid: CoarseGrid, maps: tuple[Any, Any, Any], damping: float) -> Any:
        kernels, given, root = self._algebra.kernels, (self.image, self._dark, g), maps[1]
        part, out = np.zeros(np.add(g.shape, 2), np.float32), kernels.empty(g.shape, g.dtype)
        for job in (
            lambda rows: turning.phase_part(*given, root, grid.factor, rows, part),
            lambda rows: turning.scale_parts(*given, part, damping / 4, maps, grid.factor, rows, out),
        ):
            self._algebra.in_bands(g.size, len(root), job)
        return out
