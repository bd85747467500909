"""A volume's misfit to aligned projections, ½ ‖W (P volume − images)‖², as a problem for `optimize`.

    volume    (size, size, 1, rows)            a rank holds its share of the last axis of both
    images    (angles, width, 1, height)

P projects. W is the square root of a back-projection's weights and ramp filter, so the Hessian is about one
wherever the views measure the volume, and needs no preconditioner. W also leaves out the pixels that were
not measured and, without air, each row's offset and slope.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bh_solvers.kernels import cpu
from bh_solvers.kernels.cpu.sinogram_filter import filter_sinograms
from bh_solvers.kernels.projector import backproject, project, work_bytes
from bh_solvers.optimize.lazy import lazy
from bh_solvers.optimize.problem import Expansion, Problem
from bh_solvers.parallel.communicator import Communicator, share
from bh_solvers.tomo.fbp import frequencies
from bh_solvers.tomo.resample import sinograms
from bh_solvers.tomo.stacks import Stack
from bh_solvers.tomo.tilted_projector import TiltedProjector, Views
from bh_solvers.tomo.workspace import Workspace

Vector = dict[str, np.ndarray]
"""`volume`, and in a point or a direction its weighted `images` too. Sums keep those true."""

_VOLUMES, _IMAGES = 9, 10  # that a solve holds at its peak


@dataclass(frozen=True)
class Block:
    """The voxels that are solved for, and the part of the projections that they explain.

    middle: the height of both their middles above the volume's centre, in voxels along the axis.
    leaky: whether the sample goes on beyond the slices' disc, so that rays which leave it do not count.
    """

    size: int
    rows: int
    width: int
    height: int
    pitch: float = 0.0
    middle: float = 0.0
    leaky: bool = False

    def bytes(self, angles: int, space: Workspace, *, solved: bool = True) -> int:
        """What each rank needs to solve for it, or else to back-project into it."""
        volume, images = self.size**2 * self.rows, angles * self.width * self.height
        spectra = 8 * images + 64 * self.size**2 if self.pitch else 0
        arrays = _VOLUMES * volume + _IMAGES * images if solved else 3 * (volume + images)
        shared = 4 * (arrays + spectra) // space.comm.size
        return shared + space.threads * work_bytes(self.size)

    def own_heights(self, comm: Communicator) -> np.ndarray:
        """Of this rank's rows of the images, from their middle."""
        return (np.arange(self.height) - (self.height - 1) / 2)[share(self.height, comm.rank, comm.size)]

    def own_rows(self, comm: Communicator) -> range:
        return range(self.rows)[share(self.rows, comm.rank, comm.size)]


class Operator(Protocol):
    def forward(self, volume: np.ndarray) -> np.ndarray: ...
    def adjoint(self, images: np.ndarray) -> np.ndarray: ...


class WeightedRays:
    """W P and its adjoint, for images of this stack's shape. Every rank must make the same calls.

    angles, weights: in radians. centres: (angles, 2), of the volume in each image. axes: see `Tilt.axes`.
    levelled: whether the images' offsets and ramps are known.
    window: at `frequencies(block.width)`, for a filtered back-projection. A solve has none.
    rim: the share of the images, on each side, that is left out.
    """

    def __init__(
        self, block: Block, stack: Stack, angles: np.ndarray, weights: np.ndarray, centres: np.ndarray,
        axes: np.ndarray, space: Workspace, *,
        levelled: bool, window: np.ndarray | None = None, rim: float = 0.0,
    ) -> None:  # fmt: skip
        self.block, self.comm, self._space, self._levelled = block, space.comm, space, levelled
        self._angles, self._axes, cos = angles, axes, math.cos(math.radians(block.pitch))
        self._centres, self._roots = centres + axes[:, 0] * block.middle * cos, np.sqrt(weights * cos)
        self._seen = self._measured(stack.shape[1:], rim)
        if not levelled:  # It is then the differences between neighbours that count or not.
            self._seen &= np.roll(self._seen, 1, axis=1)
            self._seen[:, 0] = False
        self._counts = np.maximum(self._seen.sum(axis=1, keepdims=True), 1).astype(np.float32)

        f = np.maximum(frequencies(block.width), 0.25 / block.width)
        # Beyond this frequency the views' lines in the spectrum lie apart, and each stands for itself alone.
        apart = 1 / (np.median(weights[weights > 0]) * min(block.size, block.width))
        ramp = np.minimum(f, apart) if window is None else f * window
        root = np.sqrt(ramp) / (2 * np.sin(np.pi * f))  # A difference has the response 2 sin πf already.
        self._filter = cpu.LineFilter(np.r_[root, root[-2:0:-1]])
        self.noise_gain = math.sqrt(np.sum((weights * cos) ** 2) * np.mean(ramp**2))
        shape = block.size, block.rows, block.width, block.height
        views = Views(angles, *shape, (0.0, block.pitch), radius=block.size / 2)
        self._tilted = TiltedProjector(views, space.threads, space.comm) if block.pitch else None

    def images_of(self, stack: Stack, halo: int = 0) -> np.ndarray:
        """This rank's rows of the aligned images, and so many more on either side."""
        heights = self.block.own_heights(self.comm)
        heights = heights[0] + np.arange(-halo, len(heights) + halo) if len(heights) else np.zeros(2 * halo)
        return sinograms(stack, self._centres, heights, self.block.width, 4.0, self._axes)[:, :, None]

    def weighted(self, images: np.ndarray) -> np.ndarray:
        """W."""
        out = np.empty(images.shape, np.float32)

        def some(views: slice) -> None:
            part = images[views] * self._seen[views] if self._levelled else images[views]
            steps = np.empty_like(part)
            steps[:, 0] = part[:, 0]
            np.subtract(part[:, 1:], part[:, :-1], out=steps[:, 1:])
            self._filtered(steps if self._levelled else self._less_slopes(steps, views), views, out[views])

        self._in_parts(some)
        return out

    def weighted_adjoint(self, images: np.ndarray) -> np.ndarray:
        out = np.empty(images.shape, np.float32)

        def some(views: slice) -> None:
            steps = self._filtered(images[views], views, np.empty_like(out[views]))
            steps = steps if self._levelled else self._less_slopes(steps, views)
            np.subtract(steps[:, :-1], steps[:, 1:], out=out[views, :-1])
            out[views, -1] = steps[:, -1]
            if self._levelled:
                out[views] *= self._seen[views]

        self._in_parts(some)
        return out

    def forward(self, volume: np.ndarray) -> np.ndarray:
        if self._tilted:
            return self.weighted(self._tilted.forward(volume))
        return self.weighted(project(volume, self._angles, self.block.width, threads=self._space.threads))

    def adjoint(self, images: np.ndarray) -> np.ndarray:
        images = self.weighted_adjoint(images)
        if self._tilted:
            return self._tilted.adjoint(images)
        return backproject(images, self._angles, (self.block.size,) * 2, threads=self._space.threads)

    def _measured(self, shape: tuple[int, int], rim: float) -> np.ndarray:
        """The pixels that lie within their image, and whose rays the block holds."""
        block, pitch = self.block, math.radians(self.block.pitch)
        v, u = block.own_heights(self.comm), np.arange(block.width)[:, None] - (block.width - 1) / 2
        seen = np.ones((len(self._angles), block.width, 1, len(v)), bool)
        # An upright block's rows lie within the field, or the outer ones repeat, as in a back-projection.
        for axis in (0, 1) if block.pitch else (1,):
            places = (self._axes[axis, 0] * v + self._axes[axis, 1] * u)[:, None]
            for view, centre in zip(seen, self._centres[:, axis], strict=True):
                view &= abs(places + centre - (shape[axis] - 1) / 2) <= (0.5 - rim) * shape[axis]
        if block.leaky:
            depth = (abs(v) + block.rows / 2 * math.cos(pitch)) / abs(math.sin(pitch))
            seen &= (np.hypot(u, depth) <= block.size / 2)[:, None]
        return seen

    def _less_slopes(self, steps: np.ndarray, views: slice) -> np.ndarray:
        steps *= self._seen[views]
        steps -= steps.sum(axis=1, keepdims=True) / self._counts[views]
        steps *= self._seen[views]
        return steps

    def _filtered(self, images: np.ndarray, views: slice, out: np.ndarray) -> np.ndarray:
        rays = np.ones(images.shape[1], np.float32)
        filter_sinograms(images[:, :, 0], self._roots[views], rays, self._filter, out[:, :, 0])
        return out

    def _in_parts(self, work: Callable[[slice], None]) -> None:
        """A few views at a time, which then stay in the cache."""
        step = max(1, 2**16 // max(self._seen[0].size, 1))
        firsts = range(0, len(self._angles) if self._seen.size else 0, step)
        list(self._space.map(work, (slice(first, first + step) for first in firsts)))


@dataclass(frozen=True, eq=False)
class Misfit(Problem):
    """target: the weighted images. support: (size, size), the voxels that may differ from zero."""

    rays: Operator
    target: np.ndarray
    support: np.ndarray
    comm: Communicator

    def point(self, volume: np.ndarray | None, rows: int = 0) -> Vector:
        """Without a volume, zero in so many rows."""
        if volume is None:
            volume = np.zeros((*self.support.shape, 1, rows), np.float32)
            return {"volume": volume, "images": np.zeros_like(self.target)}
        return {"volume": volume, "images": self.rays.forward(volume)}

    def expand(self, point: Vector) -> "MisfitAt":
        return MisfitAt(self, point)

    def dot(self, u: Vector, v: Vector) -> float:
        return self.product(u["volume"], v["volume"])

    def combine(self, a: float, u: Vector, b: float, v: Vector) -> Vector:
        found = {name: cpu.empty(u[name].shape, np.float32) for name in u if name in v}
        for name, out in found.items():
            cpu.combine(a, u[name], b, v[name], out)
        return found

    def product(self, u: np.ndarray, v: np.ndarray) -> float:
        return float(self.comm.sum(np.array([cpu.dot(u, v)], float))[0])


class MisfitAt(Expansion):
    def __init__(self, problem: Misfit, point: Vector) -> None:
        self._problem, self.point, self.residual = problem, point, point["images"] - problem.target
        self.value = problem.product(self.residual, self.residual) / 2

    @lazy
    def _gradient(self) -> Vector:
        return {"volume": self._problem.rays.adjoint(self.residual)}

    def gradient(self) -> Vector:
        return self._gradient

    def precondition(self, gradient: Vector) -> Vector:
        return self._problem.point(gradient["volume"] * self._problem.support[..., None, None])

    def hessian_operator(self, u: Vector) -> Vector:
        return {"volume": self._problem.rays.adjoint(u["images"])}

    def hessian(self, u: Vector, v: Vector) -> float:
        return self._problem.product(u["images"], v["images"])
