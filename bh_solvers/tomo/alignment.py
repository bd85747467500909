"""Sub-pixel alignment: shift each projection until it agrees with the reprojected volume."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from bh_solvers.kernels.projector import project, work_bytes
from bh_solvers.tomo.angles import angle_weights
from bh_solvers.tomo.fbp import disc, fbp, slice_bytes
from bh_solvers.tomo.first_guess import FEWEST_ROWS, first_guess, sinusoids
from bh_solvers.tomo.projections import Projections
from bh_solvers.tomo.resample import binned, detail, sinograms
from bh_solvers.tomo.workspace import Stack, Workspace

_COARSEST = 100  # columns, at most, of the level that starts
_PASSES = 30, 8  # at most, on that level and on each finer one
_SETTLED = 0.004  # root-mean-square step, in a level's pixels
_BANDS, _BAND_ROWS = 5, 32  # taller projections are aligned by so many bands of rows
_SPRING = 0.05  # what a vertical move of one pixel costs, as a share of the usual misfit
_LINEAR = 0.15  # root-mean-square step below which steps are accelerated
_HISTORY = 5  # steps that Anderson's acceleration combines
_TILE = 8  # pixels: the side of the chequerboard's squares, of which every other one is held out
_GAIN = 0.9  # of the held-out misfit, which shifts must get below; small invented ones leave 1 or more
_CLEAR_GAIN = 0.6  # where beam hardening or grains outside the field may be the cause: they reach 0.7


@dataclass(frozen=True, eq=False)
class Alignment:
    """In projection i the volume's centre lies at `centre + shifts[i]`.

    These are (row, column) in pixels of the scan's own frame, in which a frame's first detector pixel
    (not its probe grid's) lies at its `Scan.positions`. For radiographs that is the detector itself.

    centre: the middle of the scanned rows, and the axis's column.
    shifts: (angles, 2), the stage's jitter. No part of it could be explained by moving the volume.
    trusted: (angles,), False for a projection that contradicts the others and is left out.
    mismatch: the norm of what the volume does not explain, relative to the projections' variation.
    """

    centre: np.ndarray
    shifts: np.ndarray
    trusted: np.ndarray
    mismatch: float | None = None
    settled: bool = True

    def centres_in(self, projections: Projections) -> np.ndarray:
        """The same points in the images of `projections`."""
        return self.centre + self.shifts - projections.origins

    def weights(self, angles_deg: np.ndarray) -> np.ndarray:
        weights = np.zeros(len(angles_deg))
        weights[self.trusted] = angle_weights(angles_deg[self.trusted])
        return weights


def about_axis(projections: Projections, column: float) -> Alignment:
    """No shifts, and an axis that is known."""
    count, row = len(projections.angles_deg), projections.middle[0]
    return Alignment(np.array([row, column]), np.zeros((count, 2)), np.ones(count, bool))


def align(projections: Projections, space: Workspace) -> Alignment:
    """Find the axis and the shifts, from coarse to fine. Radiographs keep only shifts that are proven."""
    stack = projections.channels[0]
    count, rows, columns = stack.shape
    now = _split(projections, first_guess(projections), np.ones(count, bool))
    first_axis = now.centre[1]
    levels = 1 + max(0, int(np.ceil(np.log2(columns / _COARSEST))))
    for level in range(levels):
        factor = 2 ** (levels - 1 - level)
        factors = np.array([np.clip(rows // (2 * FEWEST_ROWS), 1, factor), factor])
        images = stack if factor == 1 else binned(stack, factors, space)
        if level == 0 and projections.radiographs and sample_radius(projections, now) is None:
            now = _searched(projections, images, factors, now, space)
            first_axis = now.centre[1]
        now = _refine(projections, images, factors, now, _PASSES[level > 0], space)
        space.report("alignment", level + 1, levels)
    return _proven(projections, now, first_axis, space) if projections.radiographs else now


def sample_radius(projections: Projections, alignment: Alignment) -> float | None:
    """How far the sample reaches from the axis, or None if it leaves the field."""
    known = projections.in_air & alignment.trusted
    if known.sum() < 0.9 * alignment.trusted.sum():
        return None
    reach = abs(projections.extents - alignment.centres_in(projections)[:, 1:])[known].max(axis=1)
    return float(np.percentile(reach, 90))


def sinogram_width(projections: Projections, alignment: Alignment) -> tuple[int, float]:
    """A width about the axis that holds all of the field, and the length over which its edges fade.

    A sample that leaves the field is continued smoothly, which spares the slices a bright rim.
    """
    columns = projections.channels[0].shape[2]
    axis = np.median(alignment.centres_in(projections)[:, 1]).clip(0, columns - 1)
    fade = 4.0 if sample_radius(projections, alignment) else columns / 4
    return min(2 * int(max(axis, columns - 1 - axis) + fade + 1), 2 * columns), fade


def _split(projections: Projections, centres: np.ndarray, trusted: np.ndarray) -> Alignment:
    """Of all the places for the volume that fit these centres, take the one with the least jitter."""
    rows, columns = (centres + projections.origins).T
    path = sinusoids(projections.angles_deg)
    fit = np.linalg.lstsq(path[trusted], columns[trusted], rcond=None)[0]
    shifts = np.stack([rows - rows[trusted].mean(), columns - path @ fit], axis=1) * trusted[:, None]
    return Alignment(about_axis(projections, fit[0]).centre, shifts, trusted)


def _searched(
    projections: Projections, images: Stack, factors: np.ndarray, guess: Alignment, space: Workspace
) -> Alignment:
    """The guess, unless another axis in the middle half of the field fits clearly better.

    In a wide sample, views a few degrees from opposite show different grains, and may match anywhere.
    """
    level = _Level.of(projections, images, factors, about_axis(projections, projections.middle[1]), space)
    band = level.bands[len(level.bands) // 2]
    level = replace(level, bands=[band[max(0, len(band) // 2 - 2) :][:4]])

    def misfit(trial: Alignment) -> float:
        centres = (trial.centres_in(projections) + 0.5) / factors - 0.5
        _, misfits, variation = _compare(level, centres, trial, space)
        return misfits.mean() / variation if variation else 0.0

    reach = images.shape[2] // 8
    columns = projections.middle[1] + 2 * factors[1] * np.arange(-reach, reach + 1)
    best = min((about_axis(projections, column) for column in columns), key=misfit)
    return best if misfit(best) < 0.75 * misfit(guess) else guess


def _proven(projections: Projections, found: Alignment, first_axis: float, space: Workspace) -> Alignment:
    """The axis alone, or with shifts across it, or with all: the first that the later ones do not beat.

    With two unknowns a view, some misfit can always be fitted away, above all where the sample leaves the
    field. So the shifts are fitted again to half of the pixels, and judged on the other half.
    """
    level = _Level.of(projections, projections.channels[0], np.ones(2, int), found, space)

    def misfit(trial: Alignment, half: int | None) -> float:
        _, misfits, variation = _compare(level, trial.centres_in(projections), trial, space, half)
        return float(np.sqrt(misfits[trial.trusted].mean() / variation)) if variation else 0.0

    def steady(column: float) -> Alignment:
        return replace(about_axis(projections, column), trusted=found.trusted)

    # The axis of the least misfit. A second parabola, about the first one's lowest point, is the truer.
    # Invented shifts may have led the axis astray, so the one that they began from is tried too.
    column = min(found.centre[1], first_axis, key=lambda column: misfit(steady(column), None))
    for _ in range(4):
        left, middle, right = (misfit(steady(column + step), None) ** 2 for step in (-1, 0, 1))
        bend = left + right - 2 * middle
        move = np.clip((left - right) / (2 * bend), -2, 2) if bend > 0 else np.sign(left - right)
        column += move
        if abs(move) < 0.25:
            break

    trial = found
    for _ in range(2):
        centres = trial.centres_in(projections)
        step = _compare(level, centres, trial, space, half=0)[0]
        trial = _split(projections, centres + step.clip(-2, 2), found.trusted)
    gain = _CLEAR_GAIN if _may_be_hardening(projections, found) else _GAIN
    if level.truncated:
        # Shifts of pixels can chase grains that pass outside the field. Real ones that large gain far more.
        gain = min(gain, max(_CLEAR_GAIN, 1 - found.shifts[found.trusted, 1].std() / 4))
    best, least = steady(column), misfit(steady(column), half=1) ** 2
    for kept in ([0, 1], [1, 1]) if found.shifts[:, 0].any() else ([0, 1],):
        score = misfit(replace(trial, shifts=trial.shifts * kept), half=1) ** 2
        if score < gain * least:
            best, least = replace(found, shifts=found.shifts * kept), score
    return best if best.shifts[:, 0].any() else replace(best, mismatch=misfit(best, None))


def _may_be_hardening(projections: Projections, alignment: Alignment) -> bool:
    """Beam hardening can pass for shifts that vary slowly with the angle, and those would deform the sample.

    It cannot move one view and not the next, and it shows in views whose sums differ.
    """
    order = [index for index in np.argsort(projections.angles_deg) if alignment.trusted[index]]
    shifts = alignment.shifts[order]
    if np.diff(shifts, axis=0).var(axis=0).sum() / 2 > 0.1 * shifts.var(axis=0).sum():
        return False
    masses = ndimage.uniform_filter1d([projections.channels[0][index].sum() for index in order], 5)
    return bool(masses.std() > 0.01 * abs(masses.mean()))


def _refine(
    projections: Projections,
    images: Stack,
    factors: np.ndarray,
    now: Alignment,
    passes: int,
    space: Workspace,
) -> Alignment:
    """Iterate the Gauss-Newton step on one level. Shifts that vary slowly with the angle are partly absorbed
    by the volume, so plain steps would creep."""
    level = _Level.of(projections, images, factors, now, space)
    points: list[np.ndarray] = []
    steps: list[np.ndarray] = []
    for _ in range(passes):
        centres = now.centres_in(projections)
        step, misfits, variation = _compare(level, (centres + 0.5) / factors - 0.5, now, space)
        # A bad projection spoils its neighbours' reprojections too, so only the worst go at a time.
        limit = max(16 * np.median(misfits), 0.05 * variation, 0.5 * misfits[now.trusted].max())
        trusted = now.trusted & (misfits <= limit)
        if (trusted != now.trusted).any() and np.median(abs(step)) < 0.1:
            now, points, steps = _split(projections, centres, trusted), [], []
            continue
        # Acceleration assumes a linear problem, and far from the answer it would find false ones.
        if np.sqrt(np.mean(step**2)) > _LINEAR:
            points, steps = [], []
        step = _split(projections, centres + factors * step.clip(-2, 2), now.trusted).centres_in(projections)
        points, steps = [*points[-_HISTORY:], centres], [*steps[-_HISTORY:], step - centres]
        move = _anderson(points, steps).clip(-3 * factors, 3 * factors)
        now = _split(projections, centres + move, now.trusted)
        remaining = float(np.sqrt(np.mean((move / factors) ** 2)))
        if remaining < _SETTLED:
            break
    else:
        remaining = float(np.sqrt(np.mean(steps[-1] ** 2))) if steps else np.inf
    mismatch = float(np.sqrt(misfits[now.trusted].mean() / variation)) if variation else 0.0
    return Alignment(now.centre, now.shifts, now.trusted, mismatch, settled=remaining < 0.1)


def _anderson(points: list[np.ndarray], steps: list[np.ndarray]) -> np.ndarray:
    """The move from the last point to where a mix of the recent steps vanishes."""
    if len(steps) == 1:
        return steps[0]
    moves, changes = (np.diff(series, axis=0).reshape(len(steps) - 1, -1).T for series in (points, steps))
    mix = np.linalg.lstsq(changes, steps[-1].ravel(), rcond=1e-2)[0]
    return steps[-1] - ((moves + changes) @ mix).reshape(steps[-1].shape)


@dataclass(frozen=True, eq=False)
class _Level:
    """Images on one scale, and the part of the volume that they are compared in."""

    images: Stack
    angles_deg: np.ndarray
    width: int
    fade: float
    bands: list[range]  # rows from the volume's centre
    truncated: bool
    start_rows: np.ndarray  # of the centres, when this level began

    @staticmethod
    def of(
        projections: Projections, images: Stack, factors: np.ndarray, now: Alignment, space: Workspace
    ) -> "_Level":
        width, fade = sinogram_width(projections, now)
        radius = sample_radius(projections, now)
        if radius:
            # Misalignment throws arcs beyond the sample; a volume that cannot hold them shows it the more.
            width = min(width, int(2.1 * radius) + 8 * factors[1])
        rows = images.shape[1]
        start_rows = (now.centres_in(projections)[:, 0] + 0.5) / factors[0] - 0.5
        highest, lowest = np.percentile(start_rows[now.trusted], [5, 95])
        spare = 2 if rows >= FEWEST_ROWS else -0.5
        top = int(np.ceil(spare - highest))
        common = range(top, max(top + 1, int(np.floor(rows - spare - lowest))))
        bands = [common]
        if len(common) > _BANDS * _BAND_ROWS:
            starts = ((np.arange(_BANDS) + 0.5) * len(common) / _BANDS - _BAND_ROWS / 2).astype(int)
            bands = [common[start : start + _BAND_ROWS] for start in starts]
        across = int(factors[1])
        if radius is None:
            images, fade = detail(images, space), 4 * across
        return _Level(
            images, projections.angles_deg, width // across, fade / across, bands, radius is None, start_rows
        )


def _compare(
    level: _Level, centres: np.ndarray, now: Alignment, space: Workspace, half: int | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each projection's best shift (angles, 2) and squared misfit, and the usual squared variation.

    half: 0 or 1, to count only the squares of that colour on a chequerboard, and only their detail:
        beam hardening leaves broad errors, which shifts would lessen on either colour.
    """
    count, rows, columns = level.images.shape
    angles, weights, width = np.radians(level.angles_deg), now.weights(level.angles_deg), level.width
    seen = centres[:, 1:] + np.arange(width) - (width - 1) / 2
    edge = min(5, columns // 4) if level.truncated else 2  # as far as the field's edge is felt
    seen = (seen >= edge) & (seen <= columns - 1 - edge)
    sums = np.zeros((count, 4, 4))
    row, spare = slice_bytes(count, width, width), work_bytes(width)
    slabs = [slab for band in level.bands for slab in space.slabs(band, row, 2, spare)]
    for slab in slabs:
        measured = sinograms(level.images, centres, np.arange(slab[0] - 1, slab[-1] + 2), width, level.fade)
        volume = fbp(measured, angles, weights, width, space.threads)
        volume *= disc(width)[..., None]
        models = project(volume, angles, width, threads=space.threads)
        if half is not None:
            measured, models = (
                v - ndimage.gaussian_filter1d(v, _TILE / 4, axis=1) for v in (measured, models)
            )
        colours = np.add.outer(np.arange(width) // _TILE, np.array(slab) // _TILE) % 2
        counted = np.ones_like(colours, bool) if half is None else colours == half
        for index in range(count):
            sums[index] += _products(measured[index], models[index], seen[index], counted)
    curvature, pull = sums[:, :2, :2], sums[:, :2, 2:3]
    if rows < FEWEST_ROWS:
        curvature[:, 0, 1] = curvature[:, 1, 0] = pull[:, 0] = 0
    # A sample with no features along the axis would wander there with the noise, so a weak spring holds it.
    spring = _SPRING * np.median(sums[:, 2, 2])
    curvature[:, 0, 0] += spring
    pull[:, 0, 0] += spring * (level.start_rows - centres[:, 0])
    damping = 1e-4 * np.trace(curvature, axis1=1, axis2=2).mean() + np.finfo(np.float32).tiny
    step = np.linalg.solve(curvature + damping * np.eye(2), pull)[..., 0]
    return step, sums[:, 2, 2], float(np.median(sums[:, 3, 3]))


def _products(measured: np.ndarray, model: np.ndarray, seen: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(4, 4) inner products of the model's two slopes, the residual and the variation; images are
    (width, rows), with a spare row at either end. seen: (width,), the field; counted: (width, rows)."""
    pair = ndimage.correlate1d(np.stack([model, measured]), [0.25, 0.5, 0.25], axis=1, mode="nearest")
    model, measured = (pair[..., :-2] + 2 * pair[..., 1:-1] + pair[..., 2:]) / 4
    down = (pair[0, :, 2:] - pair[0, :, :-2]) / 2
    fields = np.stack([down, np.gradient(model, axis=0), model - measured, measured])[:, seen].astype(float)
    fields -= fields.sum(axis=1, keepdims=True) / max(1, seen.sum()) * np.array([0, 1, 1, 1])[:, None, None]
    fields = (fields * counted[seen]).reshape(4, -1)
    return fields @ fields.T
