"""A Gauss-Newton step of the warp: of the sample's scale alone, or of its whole field."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, sparse

from bh_solvers.fit.volume.pose.coarse import Coarse, Move, Pair, slopes_along
from bh_solvers.kernels.warping import moved
from bh_solvers.model.objects.volume.warp import LEAST_KNOTS, PASSES, Warp
from bh_solvers.optimize.lazy import lazy

_STIFFNESS = 1e-3  # of the frames' mean curvature. It holds what they hardly see, such as the field in air.
_STRIDE = 0.7  # voxels (rms) that the sample moves from knot to knot
_MOST_KNOTS = 32


class WarpDerivative:
    """Of the projections by the volume and the warp's coefficients, and its adjoint."""

    def __init__(self, coarse: Coarse, warp: Warp) -> None:
        self._coarse, self._warp, self._knots = coarse, warp, []
        for time, views, shares in warp.shares():
            volume, passes = coarse.volume, []
            for axis in PASSES:
                shift, gain = fields = warp.fields(time, axis)
                slope, volume = (moved(volume, axis, *fields, slope=each) for each in (True, False))
                passes.append((axis, fields, slope, volume / gain.whole()))
            self._knots.append((warp.course(time), views, shares, passes))

    def forward(self, volume: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        out, angles = np.zeros_like(self._coarse.gradient), self._coarse.grid.angles
        for course, views, shares, passes in self._knots:
            change, values = volume, np.tensordot(course, coefficients, 1).astype(np.float32)
            for axis, fields, *factors in passes:
                change = moved(change, axis, *fields)
                for order, factor in enumerate(factors):
                    y, x, z = self._basis(axis, order)
                    change += factor * (x @ np.tensordot(y, values[axis] @ z.T, 1))[:, :, None]
            out[views] += shares * self._coarse.projection.rigid(change, angles[views])
        return out

    def adjoint(self, projections: np.ndarray) -> Pair:
        volume, coefficients = np.zeros_like(self._coarse.volume), np.zeros_like(self._warp.coefficients)
        angles = self._coarse.grid.angles
        for course, views, shares, passes in self._knots:
            change = self._coarse.projection.rigid(shares * projections[views], angles[views], back=True)
            for axis, fields, *factors in passes[::-1]:
                for order, factor in enumerate(factors):
                    y, x, z = self._basis(axis, order)
                    values = np.tensordot(y.T, x.T @ (factor * change)[:, :, 0], 1) @ z
                    coefficients[:, axis] += np.multiply.outer(course, values)
                change = moved(change, axis, *fields, back=True)
            volume += change
        return volume, coefficients

    def _basis(self, axis: int, order: int) -> list[np.ndarray]:
        """Of the shift along an axis, or of its derivative."""
        return [self._warp.on_voxels[each][order * (each == axis)] for each in range(3)]


class WarpSteps:
    """From the grid's warp, which may be still."""

    def __init__(self, coarse: Coarse) -> None:
        assert coarse.grid.warp
        self._coarse, self._warp = coarse, coarse.grid.warp

    def step(self, *, field: bool) -> Move:
        pull = _times(self._stiffness, self._warp.coefficients)
        return self._solved(self._derivative.adjoint(self._coarse.unexplained)[1] + pull, field)

    def chance_step(self, move: Move, *, field: bool) -> Move:
        """The step for what `move` leaves, with a random sign on each view: the size of its error."""
        coarse = self._coarse
        left = coarse.unexplained + coarse.curvature(move.change)
        left *= np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(left), 1, 1, 1))
        left += coarse.curvature(coarse.projection.forward(coarse.volume_for(left)))
        return self._solved(self._derivative.adjoint(left)[1], field)

    def _solved(self, gradient: np.ndarray, field: bool) -> Move:
        coarse, derivative = self._coarse, self._derivative

        def normal(u: Pair) -> Pair:
            volume, numbers = derivative.adjoint(coarse.curvature(derivative.forward(*u)))
            return volume, numbers + _times(self._stiffness, u[1])

        scale = self._field_scale if field else self._scale_scale
        volume, numbers = coarse.solved(normal, (np.zeros_like(coarse.volume), -gradient), scale)
        if coarse.shifting:  # The positions stand for what the whole sample moves.
            numbers = numbers - np.tensordot(numbers, self._mean, 3)[..., None, None, None]
        return coarse.move(numbers, volume, derivative.forward(volume, numbers), self.distance(numbers))

    @lazy
    def _derivative(self) -> WarpDerivative:
        return WarpDerivative(self._coarse, self._warp)

    def distance(self, coefficients: np.ndarray) -> float:
        """How far they move the sample's detail, as the rms over it and over any leading axis."""
        flat = coefficients.reshape(-1, len(self._squares))
        return float(np.sqrt(max(np.sum(flat @ self._squares * flat), 0)))

    def stretches(self, coefficients: np.ndarray) -> np.ndarray:
        """(degree, 2): the strains across and along the axis that are nearest to them."""
        basis = self._scalings.reshape(3, -1, 2)
        weighted = (
            self._squares @ (basis - np.tensordot(self._mean.ravel(), basis, (0, 1))[:, None])
        ).reshape(-1, 2)
        return (
            coefficients.reshape(len(coefficients), -1)
            @ weighted
            @ np.linalg.pinv(self._scalings.T @ weighted)
        )

    def knots_for(self, coefficients: np.ndarray) -> np.ndarray:
        """Equally far apart along the sample's way, for coefficients in any voxels."""
        times = np.linspace(0, 1, 4 * _MOST_KNOTS)
        steps = np.tensordot(np.diff(self._warp.course(times), axis=0), coefficients, 1)
        way = np.cumsum([0, *(self.distance(each) + _STRIDE / len(times) for each in steps)])
        count = np.clip(np.ceil(way[-1] / _STRIDE), LEAST_KNOTS, _MOST_KNOTS)
        return np.interp(np.linspace(0, way[-1], int(count)), way, times)

    @lazy
    def _detail(self) -> np.ndarray:
        """(3, y, x, z): the slopes of the volume as the frames see it."""
        coarse = self._coarse
        return slopes_along(coarse.filtered(coarse.volume, 0.5)[:, :, 0], 0, 1, 2) * np.sqrt(
            coarse.lit[:, :, 0]
        )

    def _products(self, weights: np.ndarray) -> np.ndarray:
        """The weighted inner products of all splines."""
        y, x, z = (np.einsum("pi,pj->pij", *[self._warp.splines(axis)] * 2) for axis in range(3))
        products = np.einsum("yxz,yad,xbe,zcf->abcdef", weights, y, x, z, optimize=True).astype(float)
        return products.reshape(self._warp.coefficients[0, 0].size, -1)

    @lazy
    def _squares(self) -> np.ndarray:
        weights = np.square(self._detail).sum(0)
        return self._products(weights / (weights.sum() + 1e-30))

    @lazy
    def _mean(self) -> np.ndarray:
        return self._squares.sum(0).reshape(self._warp.coefficients.shape[2:])

    @lazy
    def _scalings(self) -> np.ndarray:
        """(coefficients of a time, 2): a stretch across the axis, and one along it."""
        y, x, z = np.meshgrid(*map(self._warp.controls, range(3)), indexing="ij")
        return np.array([[y, x, 0 * z], [0 * y, 0 * x, z]]).reshape(2, -1).T

    @lazy
    def _curvature(self) -> np.ndarray:
        """About that of the coefficients of one time."""
        detail = self._detail
        blocks = {(a, b): self._products(detail[a] * detail[b]) for a in range(3) for b in range(a + 1)}
        return np.block([[blocks[max(a, b), min(a, b)] for a in range(3)] for b in range(3)])

    @lazy
    def _stiffness(self) -> np.ndarray:
        """Against any strain but a change of scale."""
        counts = self._warp.coefficients.shape[1:]
        differences = [
            sparse.kron(
                sparse.kron(
                    sparse.eye(int(np.prod(counts[:axis]))), np.diff(np.eye(counts[axis]), order, axis=0)
                ),
                sparse.eye(int(np.prod(counts[axis + 1 :]))),
            )
            for axis in (1, 2, 3)
            for order in (1, 2)
        ]
        rough = (sparse.vstack(differences).T @ sparse.vstack(differences)).toarray()
        along = rough @ self._scalings
        rough -= along @ np.linalg.solve(self._scalings.T @ along, along.T)
        return _STIFFNESS * np.trace(self._curvature) / len(rough) * rough

    @lazy
    def _field_scale(self) -> Callable[[np.ndarray], np.ndarray]:
        matrix = self._curvature + self._stiffness
        factor = linalg.cho_factor(matrix + (1e-6 * matrix.diagonal().mean() + 1e-30) * np.eye(len(matrix)))
        return lambda u: linalg.cho_solve(factor, u.reshape(len(u), -1).T).T.reshape(u.shape)

    @lazy
    def _scale_scale(self) -> Callable[[np.ndarray], np.ndarray]:
        basis = self._scalings
        return partial(_times, basis @ np.linalg.pinv(basis.T @ self._curvature @ basis) @ basis.T)


def _times(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return (coefficients.reshape(len(coefficients), -1) @ matrix).reshape(coefficients.shape)
