"""Pixel by pixel: a change of a wave along its phase, apart from that along its modulus."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bh_solvers.kernels.device import is_on_card
from bh_solvers.model.blocks import Algebra
from bh_solvers.optimize.lazy import lazy

_DARK = 0.01  # of the mean intensity; below it a pixel's phase means little
_BLOCK = 1 << 15  # pixels, whose temporaries stay in a CPU's cache


class Wave:
    """A (rows, columns) image in the detector's plane."""

    def __init__(self, image: Any, algebra: Algebra, dark: float = _DARK) -> None:
        self.image, self._algebra = image, algebra
        mean = algebra.kernels.xp.asarray(algebra.kernels.dot(image, image) / image.size)
        self._dark = (dark * mean + 1e-30).astype(np.float32)

    def turn_of(self, change: Any, where: Any) -> Any:
        """The radians by which `change` turns the phase of these pixels, to first order."""
        z, change = self.image[where], change[where]
        return (z.conj() * change).imag / (abs(z) ** 2 + self._dark)

    @lazy
    def _across(self) -> Any:
        """The direction of rising phase: of modulus one, or less in the dark."""
        out = self._algebra.kernels.empty(self.image.shape, self.image.dtype)

        def job(rows: slice) -> None:
            z = self.image[rows]
            out[rows] = z * (1j * (abs(z) ** 2 + self._dark) ** -0.5)

        self._in_blocks(job)
        return out

    def along_modulus(self, g: Any) -> Any:
        """g less its part along the phase."""
        out, across = self._algebra.kernels.empty(g.shape, g.dtype), self._across

        def job(rows: slice) -> None:
            out[rows] = g[rows] - across[rows] * (across[rows].conj() * g[rows]).real

        self._in_blocks(job)
        return out

    def along_phase(self, g: Any, damping: float) -> Any:
        """g's part along the phase, which loses the share `damping` at each axis's Nyquist frequency."""
        kernels, across, side = self._algebra.kernels, self._across, np.float32(damping / 4)
        out, turn = (
            kernels.empty(g.shape, g.dtype),
            kernels.xp.zeros((len(g) + 2, g.shape[1] + 2), np.float32),
        )

        def project(rows: slice) -> None:
            turn[1:-1, 1:-1][rows] = (across[rows].conj() * g[rows]).real

        def smooth(rows: slice) -> None:
            part = side * (turn[:-2][rows] + turn[2:][rows]) + (1 - 2 * side) * turn[1:-1][rows]
            out[rows] = across[rows] * (side * (part[:, :-2] + part[:, 2:]) + (1 - 2 * side) * part[:, 1:-1])

        self._in_blocks(project)
        self._in_blocks(smooth)
        return out

    def step(self, direction: Any, length: float) -> tuple[Any, Any]:
        """The change over a step that turns the phase on a circle, and the direction at its end."""
        kernels = self._algebra.kernels
        change, onward = (kernels.empty(direction.shape, direction.dtype) for _ in range(2))

        def job(rows: slice) -> None:
            z, angle = self.image[rows], self.turn_of(direction, rows) * np.float32(length)
            rotation = kernels.xp.empty_like(z)
            rotation.real, rotation.imag = kernels.xp.cos(angle), kernels.xp.sin(angle)
            change[rows] = (z + direction[rows] * np.float32(length) - 1j * (angle * z)) * rotation - z
            onward[rows] = direction[rows] * rotation

        self._in_blocks(job)
        return change, onward

    def _in_blocks(self, job: Callable[[slice], None]) -> None:
        height, width = self.image.shape
        step = height if is_on_card(self.image) else max(1, _BLOCK // width)

        def band(rows: slice) -> None:
            for top in range(rows.start, rows.stop, step):
                job(slice(top, min(top + step, rows.stop)))

        self._algebra.in_bands(self.image.size, height, band)
