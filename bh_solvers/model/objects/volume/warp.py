"""A sample that changes its shape: a warp that is smooth in space and time, and conserves the matter.

The volume is the sample in its mean shape. At a time, it is moved along z, then x, then y, each by a field of
cubic B-splines whose coefficients are polynomials in time. It is warped only at a few times, the knots, and
a view's projection is interpolated between theirs.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

from bh_solvers.kernels.warping import Field, moved
from bh_solvers.optimize.lazy import lazy
from bh_solvers.parallel.communicator import Communicator, share
from bh_solvers.parallel.slabs import regroup

PASSES = 2, 1, 0  # as axes of (y, x, z)
LEAST_KNOTS = 4  # between which the interpolation is cubic
_DEGREE = 3  # in time. It follows a change that slows down e²-fold to within a hundredth.
_INTERVALS = 6  # of the splines, along the volume's longest side
_CLOSEST = 12  # voxels between the splines, at least. A finer field would take the place of the detail.


@dataclass(frozen=True, eq=False)
class Warp:
    """Axes are in the order (y, x, z), and lengths in voxels from the volume's middle.

    coefficients: (degree, 3, *splines). A voxel shows what lies that much further on in the mean shape.
    shape: of the volume. reach: (3,), of the splines either way. times: (angles,) and knots, from 0 to 1.
    """

    coefficients: np.ndarray
    shape: np.ndarray
    reach: np.ndarray
    times: np.ndarray
    knots: np.ndarray

    @staticmethod
    def still(size: int, rows: int, times: np.ndarray) -> "Warp":
        shape = np.array([size, size, rows])
        splines = np.ceil(np.minimum(_INTERVALS * shape / shape.max(), shape / _CLOSEST)).astype(int) + 3
        return Warp(np.zeros((_DEGREE, 3, *splines)), shape, shape / 2, times, np.linspace(0, 1, LEAST_KNOTS))

    def binned(self, factor: float, size: int, rows: int) -> "Warp":
        """In larger voxels, which need fewer knots."""
        count = max(round(len(self.knots) / factor), LEAST_KNOTS)
        knots = np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(self.knots)), self.knots)
        shape = np.array([size, size, rows])
        return Warp(self.coefficients / factor, shape, self.reach / factor, self.times, knots)

    def controls(self, axis: int) -> np.ndarray:
        """Where the splines have their middles. As coefficients, they give the coordinate itself."""
        count = self.coefficients.shape[2 + axis]
        return (np.arange(count) - (count - 1) / 2) * 2 * self.reach[axis] / (count - 3)

    def splines(self, axis: int, places: np.ndarray | None = None, derivative: int = 0) -> np.ndarray:
        """(*places, splines), by default at the voxels."""
        controls, count = self.controls(axis), self.shape[axis]
        joints = controls[0] + (controls[1] - controls[0]) * np.arange(-2, len(controls) + 2)
        places = np.arange(count) - (count - 1) / 2 if places is None else places
        inside = places.clip(-self.reach[axis], self.reach[axis])
        return BSpline(joints, np.eye(len(controls)), 3)(inside, derivative).astype(np.float32)

    @lazy
    def on_voxels(self) -> list[list[np.ndarray]]:
        """The splines along each axis, and their derivatives."""
        return [[self.splines(axis, None, order) for order in (0, 1)] for axis in range(3)]

    def course(self, times: np.ndarray | float) -> np.ndarray:
        """(*times, degree), Legendre's polynomials without the constant, each with a mean square of 1."""
        scaled = legendre.legvander(2 * np.asarray(times) - 1, _DEGREE) * np.sqrt(
            2 * np.arange(_DEGREE + 1) + 1
        )
        return scaled[..., 1:].reshape(*np.shape(times), _DEGREE)

    def at(self, time: float) -> np.ndarray:
        return np.tensordot(self.course(time), self.coefficients, 1)

    def fields(
        self, time: float, axis: int, ys: slice = np.s_[:], zs: slice = np.s_[:]
    ) -> tuple[Field, Field]:
        """The shift and the gain of one pass, on a part of the volume."""

        def field(derivatives: np.ndarray, values: np.ndarray, plus: float) -> Field:
            y, x, z = (self.on_voxels[a][int(derivatives[a])] for a in range(3))
            # One more term adds the constant.
            rest = np.pad(
                np.tensordot(y[ys], values @ z[zs].T, 1), [(0, 0), (0, 1), (0, 0)], constant_values=1
            )
            return Field(np.pad(x, [(0, 0), (0, 1)], constant_values=plus), rest.astype(np.float32))

        values = self.at(time)[axis]
        return field(np.zeros(3), values, 0), field(np.arange(3) == axis, values, 1)

    def shares(self) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """Each knot's time, the views that it has a share in, and those shares, as (views, 1, 1, 1)."""
        knots, times = self.knots, self.times
        first = (np.searchsorted(knots, times) - LEAST_KNOTS // 2).clip(0, len(knots) - LEAST_KNOTS)
        for index, knot in enumerate(knots):
            views = np.flatnonzero((first <= index) & (index < first + LEAST_KNOTS))
            near = knots[first[views, None] + np.arange(LEAST_KNOTS)]
            factors = np.where(near == knot, 1, (times[views, None] - near) / (knot - near + (near == knot)))
            if len(views):
                yield knot, views, factors.prod(1).astype(np.float32).reshape(-1, 1, 1, 1)

    def applied(
        self, volume: Any, time: float, comm: Communicator, threads: int, *, back: bool = False
    ) -> Any:
        """A rank's slab at this time, or `back` by the adjoint. Every rank must call it."""
        ys, zs = (share(int(self.shape[axis]), comm.rank, comm.size) for axis in (0, 2))
        for axis in PASSES[:: -1 if back else 1]:
            if axis == 2:
                volume = regroup(comm, volume, split=0, join=-1)
                volume = moved(volume, axis, *self.fields(time, axis, ys=ys), back=back, threads=threads)
                volume = regroup(comm, volume, split=-1, join=0)
            else:
                volume = moved(volume, axis, *self.fields(time, axis, zs=zs), back=back, threads=threads)
        return volume

    def sources(self, places: np.ndarray, time: float) -> np.ndarray:
        """(points, 3): where in the mean shape the matter lies that is at `places` at this time."""
        places, values = places.astype(float), self.at(time)
        for axis in PASSES[::-1]:
            y, x, z = (self.splines(a, places[:, a]) for a in range(3))
            places[:, axis] += np.einsum("ijk,pi,pj,pk->p", values[axis], y, x, z, optimize=True)
        return places

    def arrays(self) -> dict[str, np.ndarray]:
        return {f"warp/{field.name}": getattr(self, field.name) for field in fields(self)}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray]) -> "Warp | None":
        return (
            Warp(*(arrays[f"warp/{field.name}"] for field in fields(Warp)))
            if "warp/knots" in arrays
            else None
        )
