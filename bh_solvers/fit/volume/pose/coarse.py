"""A small quadratic model of the frames' loss around the present projections, in which poses are fitted.

    loss(projections + d) ≈ loss + gradient · d + d · curvature(d) / 2

The gradient is the true one, binned, so a pose that this model leaves alone fits the frames. The curvature is
a guess from each view's light and the contrast of each frequency. A pose can be judged only once the volume
and each view's shift have followed it, so both are solved for with it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage

from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.model.objects.volume.preconditioner import contrast, ray_density
from bh_solvers.model.objects.volume.projection import Projection
from bh_solvers.optimize.lazy import lazy
from bh_solvers.tomo.fbp import disc

_LOBES = 4  # of the windowed sinc that bins
_DIMMEST = 0.03  # of the brightest pixel's light, which the others are given at least
_STEPS = 12  # of conjugate gradients

Pair = tuple[np.ndarray, np.ndarray]


def binning(count: int, factor: float) -> np.ndarray:
    """(coarse, count), which takes means about the same middle."""
    fine, coarse = (np.arange(n) - (n - 1) / 2 for n in (count, math.ceil(count / factor - 1e-9)))
    distances = coarse[:, None] - fine / factor
    weights = np.sinc(distances) * np.sinc(distances / _LOBES) * (abs(distances) < _LOBES)
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


def slopes_along(array: np.ndarray, *axes: int) -> np.ndarray:
    """Central differences, also along an axis of one element."""
    return np.stack([ndimage.correlate1d(array, [-0.5, 0, 0.5], axis, mode="nearest") for axis in axes])


def binned_grid(grid: Grid, factor: float) -> Grid:
    size, rows, height, columns = (
        len(binning(n, factor)) for n in (grid.size, grid.rows, grid.height, grid.columns)
    )
    warp = grid.warp and grid.warp.binned(factor, size, rows)
    return replace(grid, size=size, rows=rows, image=(height, columns), warp=warp)


@dataclass(frozen=True, eq=False)
class Coarse:
    """All arrays are whole, on the host, and of the phase's channel alone.

    factor: the voxels of the fit in one of `grid`. fresnel: λ z / voxel², or None in the far field.
    gradient, light: in the projections' shape, for each of the fit's pixels.
    shifting: whether the views may shift.
    """

    grid: Grid
    factor: float
    volume: np.ndarray
    gradient: np.ndarray
    light: np.ndarray
    fresnel: float | None
    shifting: bool = True

    @lazy
    def projection(self) -> Projection:
        return Projection(self.grid)

    @lazy
    def inside(self) -> np.ndarray:
        return disc(self.grid.size)[..., None, None].astype(np.float32)

    def curvature(self, change: np.ndarray) -> np.ndarray:
        """With each view's shift free to follow."""
        _, weighted, _ = self._shifts
        return self._curvature(change) + np.einsum("ai,iaxcz->axcz", self._follow(weighted, change), weighted)

    def move(self, numbers: np.ndarray, volume: np.ndarray, change: np.ndarray, distance: float) -> "Move":
        """change: what the first two do to the projections."""
        slopes, weighted, _ = self._shifts
        shifts = self._follow(weighted, change)
        seen = change + np.einsum("ai,iaxcz->axcz", shifts, slopes)
        gain = -(self.factor**2) * float(np.sum(self.gradient * seen, dtype=float)) / 2
        return Move(numbers, volume, shifts[:, :2], seen, gain, self.factor * distance)

    @lazy
    def unexplained(self) -> np.ndarray:
        """The gradient that is left once the volume and the shifts are at their best."""
        slopes, weighted, _ = self._shifts
        gradient = self.gradient + np.einsum("ai,iaxcz->axcz", self._follow(slopes, self.gradient), weighted)
        return gradient + self.curvature(self.projection.forward(self.volume_for(gradient)))

    def volume_for(self, gradient: np.ndarray) -> np.ndarray:
        """The change of the volume that best answers such a gradient."""
        nothing, project = np.zeros(0), self.projection

        def normal(u: Pair) -> Pair:
            return project.adjoint(self.curvature(project.forward(u[0]))), nothing

        return self.solved(normal, (-project.adjoint(gradient), nothing), np.asarray)[0]

    def solved(self, normal: Callable[[Pair], Pair], right: Pair, scale: Callable[[Any], np.ndarray]) -> Pair:
        """A change of (the volume, some numbers) by conjugate gradients. scale: preconditions the numbers."""
        found = direction = np.zeros_like(right[0]), np.zeros_like(right[1])
        last = math.inf
        for _ in range(_STEPS):
            scaled = self.inside * self.filtered(self.inside * right[0], -1), scale(right[1])
            if not (size := _dot(right, scaled)) > 0:
                break
            direction, last = _plus(scaled, size / last, direction), size
            image = normal(direction)
            if not (bend := _dot(direction, image)) > 0:
                break
            found, right = _plus(found, size / bend, direction), _plus(right, -size / bend, image)
        return found

    def filtered(self, volume: np.ndarray, power: float) -> np.ndarray:
        """By a power of the curvature that the views give a well-lit voxel."""
        spectrum = fft.dctn(volume, axes=(0, 1, 3), norm="ortho") * self._volume_curvature**power
        return fft.idctn(spectrum, axes=(0, 1, 3), norm="ortho")

    @lazy
    def lit(self) -> np.ndarray:
        """Each voxel's light over all views, relative to a well-lit one's."""
        light, ones = (self.projection.adjoint(x) for x in (self.light, np.ones_like(self.light)))
        return (self.inside * light / (ones.max() * self._well_lit)).clip(0)

    @lazy
    def _well_lit(self) -> float:
        return float(np.vdot(self.light, self.light) / self.light.sum())

    @lazy
    def _volume_curvature(self) -> np.ndarray:
        y, x, _, z = _frequencies(self.volume.shape)
        seen = self._contrast(y**2 + x**2 + z**2) * ray_density(self.grid, y**2 + x**2, z)
        return (len(self.light) * self._well_lit * seen).astype(np.float32)

    def _contrast(self, squared: np.ndarray) -> np.ndarray:
        """With the first fringe, which the preconditioner's smooth contrast leaves out."""
        squared = squared / self.factor**2
        smooth = 2 * contrast(squared, self.fresnel, round(self.factor * self.grid.size))[0]
        chi = np.pi * abs(self.fresnel or 0) * squared
        return np.maximum(smooth, 1 - np.cos(2 * chi) * np.exp(-(chi**2) / 8))

    @lazy
    def _weights(self) -> Pair:
        _, x, _, z = _frequencies(self.light.shape)
        return np.sqrt(np.maximum(self.light, _DIMMEST * self.light.max())), self._contrast(x**2 + z**2)

    def _curvature(self, change: np.ndarray) -> np.ndarray:
        root, gain = self._weights
        return root * fft.idctn(gain * fft.dctn(root * change, axes=(1, 3)), axes=(1, 3))

    @lazy
    def _shifts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What a shift down, a shift across and a constant phase add, their curvatures, and its inverse."""
        projections = self.projection.forward(self.volume)
        shifts = np.float32(self.shifting) * slopes_along(projections, 3, 1)
        slopes = np.stack([*shifts, np.ones_like(projections)])
        weighted = np.stack([*map(self._curvature, slopes)])
        matrices = np.einsum("iaxcz,jaxcz->aij", slopes, weighted).astype(float)
        return slopes, weighted, np.linalg.pinv(matrices, 1e-6, hermitian=True).astype(np.float32)

    def _follow(self, basis: np.ndarray, images: np.ndarray) -> np.ndarray:
        return -np.einsum("aij,aj->ai", self._shifts[2], np.einsum("iaxcz,axcz->ai", basis, images))


def _frequencies(shape: tuple[int, ...]) -> Any:
    return np.ix_(*(np.arange(n, dtype=np.float32) / (2 * n) for n in shape))


def _dot(u: Pair, v: Pair) -> float:
    return float(np.sum(u[0] * v[0], dtype=float) + np.vdot(u[1], v[1]))


def _plus(u: Pair, factor: float, v: Pair) -> Pair:
    return u[0] + np.float32(factor) * v[0], u[1] + factor * v[1]


@dataclass(frozen=True, eq=False)
class Move:
    """A step of the pose, in the coarse voxels.

    numbers: what the tilt or the warp's coefficients gain. volume, shifts: how these follow.
    change: of the projections, as the frames then see them. gain: by how much the frames' loss should fall.
    distance: how far the sample moves, as rms in the fit's voxels.
    """

    numbers: np.ndarray
    volume: np.ndarray
    shifts: np.ndarray
    change: np.ndarray
    gain: float
    distance: float

    def times(self, length: float) -> "Move":
        return Move(*(length * getattr(self, field.name) for field in fields(self)))
