"""Alignment about a steeply pitched axis: the shifts, the roll and the pitch are fitted with a volume.

Each of them changes the images in a known way, and those changes are taken out of the residual while
conjugate gradients fit the volume. What is then left along them is the Gauss-Newton step. A change of the
pitch, with the volume stretched along the axis to suit, only stretches the images along it, as sin(pitch).
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from bh_solvers.acquisition.binning import binned
from bh_solvers.errors import InputError
from bh_solvers.optimize import minimize
from bh_solvers.tomo.fbp import disc
from bh_solvers.tomo.first_guess import FEWEST_ROWS, first_guess
from bh_solvers.tomo.geometry import Alignment, Tilt, about_axis, least_jitter
from bh_solvers.tomo.least_squares import Misfit, WeightedRays
from bh_solvers.tomo.neighbours import centres_from_neighbours
from bh_solvers.tomo.projections import Projections
from bh_solvers.tomo.slab import Binned, centred_on_slab
from bh_solvers.tomo.workspace import Workspace

_COARSEST = 64  # columns, at most, of the level that starts
_SEARCHED = 128  # columns, at most, of the level that the first guess and the thickness come from
_BLUR = 0.8  # pixels, so that differences give the images' slopes
_ROUNDS = 20, 3  # at most, on the first level and on each finer one
_ITERATIONS = 8  # in a round
_SETTLED = 0.03  # root-mean-square step, in a level's pixels
_ENOUGH = 0.1  # pixels: if a level moves the images by less, the finer ones are left out
_MISPLACED = 0.07  # pixels at the rim, by which sampling bends the tilts. Noise adds far less.


def align_pitched(
    projections: Projections, space: Workspace, tilt: Tilt, rows: int | None, axis: float | None, *,
    is_rough: bool = False,
) -> tuple[Alignment, int]:  # fmt: skip
    """Also the slab's thickness, which is `rows` if given, and 0 for a pillar in air. tilt: to start from.

    axis: its column, if that and the tilt are known and the projections need no alignment.
    is_rough: the tilt is known to be wrong, and no time is spent on refining.
    """
    stack, is_pillar = projections.channels[0], projections.in_air.mean() >= 0.9
    side = max(stack.shape[1:])
    if stack.shape[1] < FEWEST_ROWS:
        raise InputError(
            f"at --pitch {tilt.pitch:g} every slice is seen in many rows, so the projections need "
            f"{FEWEST_ROWS} rows or more, not {stack.shape[1]}"
        )

    def factor_for(columns: int) -> int:
        return min(
            2 ** max(0, math.ceil(math.log2(side / columns))), max(1, min(stack.shape[1:]) // FEWEST_ROWS)
        )

    def level_of(factor: int) -> Binned:
        shape = stack.shape[1] // factor, stack.shape[2] // factor
        images = stack.mapped(
            lambda x: ndimage.gaussian_filter(binned(x, factor), _BLUR, mode="nearest"), shape
        )
        return Binned(projections, images, factor, space)

    def with_slab(now: Alignment) -> tuple[Alignment, int]:
        now, thickness = (now, 0) if is_pillar else centred_on_slab(searched, now)
        return now, thickness and (rows or thickness)

    searched, now = level_of(factor_for(_SEARCHED)), about_axis(projections, axis or 0, tilt)
    if axis is not None:
        return with_slab(now)
    if is_pillar:  # Its centre of mass gives the columns, but a row's mass changes with the angle.
        centres = np.column_stack([now.centres_in(projections)[:, 0], first_guess(projections)[:, 1]])
    else:
        centres = centres_from_neighbours(projections, searched.images, searched.factor, tilt)
    now, thickness = with_slab(least_jitter(projections, centres, now, keep_row=True))
    if is_rough:
        return now, thickness
    factors = [factor_for(_COARSEST)]
    while factors[-1] > 1:
        factors.append(factors[-1] // 2)
    for number, factor in enumerate(factors):
        level, before = searched if factor == searched.factor else level_of(factor), now
        needed = level.block(now, thickness).bytes(stack.shape[0], space)
        if number and needed > space.working:
            break
        space.require(needed)
        now = _refined(level, now, thickness, _ROUNDS[number > 0])
        if number == 0:  # The shifts blurred the first estimate.
            now, thickness = with_slab(now)
        elif np.sqrt(np.mean((now.shifts - before.shifts) ** 2)) < _ENOUGH:
            break
        space.report("alignment", number + 1, len(factors) + 1)
    space.report("alignment", len(factors) + 1, len(factors) + 1)
    return now, thickness


def _refined(level: Binned, now: Alignment, thickness: int, rounds: int) -> Alignment:
    projections, comm, block = level.projections, level.space.comm, level.block(now, thickness)
    volume, moved = None, math.inf
    for left in reversed(range(rounds)):
        rays = level.rays(now, replace(block, pitch=now.tilt.pitch))
        free = FreePose(rays, rays.images_of(level.images, halo=1))
        problem = Misfit(free, free.without_pose(free.target.copy()), disc(block.size), comm)
        start = problem.point(volume, len(block.own_rows(comm)))
        volume = minimize(problem, start, _ITERATIONS).here.point["volume"]
        residual = rays.forward(volume) - free.target
        shifts, tilts = free.pose_of(residual)
        misfits = free.per_view(free.without_pose(residual), residual)

        # Per unit of weight, a view's misfit compares with the others'. Only the worst go at a time, and
        # not while they are still on their way, unless the rounds run out.
        usual = misfits / np.maximum(now.shares(projections), 1e-30)
        fits = usual <= max(16 * np.median(usual[now.trusted]), 0.5 * usual.max())
        trusted = now.trusted & (fits | ((abs(shifts).max(axis=1) > _SETTLED) & (left > 1)))
        is_whole = fits[now.trusted].all()
        mismatch = math.sqrt(misfits.sum() / (free.per_view(free.target, free.target).sum() or 1))
        axes, tangent = Tilt(now.tilt.roll).axes(), math.tan(math.radians(now.tilt.pitch))
        roll, pitch = now.tilt + np.degrees(tilts * [1, tangent]).clip(-3, 3)
        now = replace(
            now,
            shifts=now.shifts + level.factor * shifts.clip(-2, 2) @ axes.T,
            trusted=trusted,
            tilt=Tilt(float(roll), float(pitch)),
            mismatch=mismatch,
        )
        moved = math.sqrt(np.mean(shifts[trusted] ** 2) + tilts @ tilts * block.width**2 / 12)
        if moved < _SETTLED and is_whole:
            break
    found = least_jitter(projections, now.centres_in(projections), now, keep_row=True)
    roll, pitch = np.degrees(2 * _MISPLACED * np.array([1 / block.width, abs(tangent) / block.height]))
    return replace(found, mismatch=now.mismatch, tilt_errors=(float(roll), float(pitch)), settled=moved < 0.1)


class FreePose:
    """`WeightedRays` less what each view's shift and a common roll and stretch of the images can explain.

    images: aligned, with one row more on either side. target: the weighted images.
    """

    def __init__(self, rays: WeightedRays, images: np.ndarray) -> None:
        self._rays, block, inner = rays, rays.block, images[..., 1:-1]
        self.target = rays.weighted(inner)
        down, across = (images[..., 2:] - images[..., :-2]) / 2, np.gradient(inner, axis=1)
        v = block.own_heights(rays.comm).astype(np.float32)
        u = np.arange(block.width, dtype=np.float32)[:, None, None] - (block.width - 1) / 2
        changes = down, across, v * across - u * down, v * down
        self._changes = np.stack([rays.weighted(each).reshape(len(images), -1) for each in changes], axis=1)
        gram = rays.comm.sum((self._changes @ self._changes.transpose(0, 2, 1)).astype(float))
        least = 1e-6 * np.trace(gram[:, :2, :2], axis1=1, axis2=2).mean() + 1e-30
        self._inverses = np.linalg.inv(gram[:, :2, :2] + least * np.eye(2))
        self._imitated = self._inverses @ gram[:, :2, 2:]  # the shifts that look most like each tilt
        self._tilt_grams = gram[:, 2:, 2:] - gram[:, 2:, :2] @ self._imitated
        self._tilt_inverse = np.linalg.pinv(self._tilt_grams.sum(axis=0))

    def forward(self, volume: np.ndarray) -> np.ndarray:
        return self.without_pose(self._rays.forward(volume))

    def adjoint(self, images: np.ndarray) -> np.ndarray:
        """Of images that are `without_pose` already, as every residual is."""
        return self._rays.adjoint(images)

    def pose_of(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shifts (angles, 2) along and across the axis, and the (roll, stretch), that explain most."""
        shifts, pulls = self._pulls(images)
        tilts = self._tilt_inverse @ pulls.sum(axis=0)
        return shifts - self._imitated @ tilts, tilts

    def without_pose(self, images: np.ndarray) -> np.ndarray:
        """In place."""
        shifts, tilts = self.pose_of(images)
        amounts = np.column_stack([shifts, np.tile(tilts, (len(shifts), 1))]).astype(np.float32)
        images -= (amounts[:, None] @ self._changes).reshape(images.shape)
        return images

    def per_view(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return self._rays.comm.sum(np.einsum("aucv,aucv->a", one, other).astype(float))

    def _pulls(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each view's best shift alone, and what it then says of the tilts."""
        products = self._rays.comm.sum((self._changes @ images.reshape(len(images), -1, 1)).astype(float))
        pulls = products[:, 2:] - self._imitated.transpose(0, 2, 1) @ products[:, :2]
        return (self._inverses @ products[:, :2])[..., 0], pulls[..., 0]
