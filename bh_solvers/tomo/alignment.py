"""Sub-pixel alignment: shift each projection until it agrees with the reprojected volume."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

from bh_solvers.significance import is_significant
from bh_solvers.tomo.first_guess import FEWEST_ROWS, first_guess
from bh_solvers.tomo.geometry import SMALL_TILT, Alignment, Tilt, about_axis, least_jitter, sample_radius
from bh_solvers.tomo.projections import Projections
from bh_solvers.tomo.reprojection import Level
from bh_solvers.tomo.resample import binned
from bh_solvers.tomo.stacks import Stack
from bh_solvers.tomo.workspace import Workspace

_COARSEST = 100  # columns, at most, of the level that starts
_PASSES = 30, 8  # at most, on that level and on each finer one
_SETTLED = 0.004  # root-mean-square step, in a level's pixels
_CONFIRMED = 0.02  # a first step on a finer level, after which the next is five to ten times smaller
_LINEAR = 0.15  # root-mean-square step below which steps are accelerated
_HISTORY = 5  # steps that Anderson's acceleration combines
_GAIN = 0.9  # of the held-out misfit, which shifts must get below; small invented ones leave 1 or more
_CLEAR_GAIN = 0.6  # where beam hardening or grains outside the field may be the cause: they reach 0.7
_NOTABLE = 0.1  # pixels (rms): smaller shifts do not show in the slices
_THICKEST = 8  # rows that are binned to look for a steady axis
_FEW_ROWS = 14  # which the projector takes at once, with a row on either side
_TILT_COLUMNS = 300  # Finer levels refine a tilt, but look for none.
_TILT_ROUNDS = 8
_LEAST_LEAN = 0.07  # of a level's pixel, at the sample's rim: a smaller tilt does not show in the slices


def align(
    projections: Projections, space: Workspace, roll: float | None = None, pitch: float | None = None
) -> Alignment:
    """Find the axis, its tilts unless they are given, and the shifts, from coarse to fine.

    Only tilts that are proven are kept, and so it is with the shifts of radiographs.
    """
    stack, free = projections.channels[0], np.array([roll is None, pitch is None])
    _, rows, columns = stack.shape
    now = least_jitter(
        projections, first_guess(projections), about_axis(projections, 0, Tilt(roll or 0, pitch or 0))
    )
    first_axis, errors = now.centre[1], np.full(2, np.nan)
    levels = 1 + max(0, int(np.ceil(np.log2(columns / _COARSEST))))
    for level in range(levels):
        factor = 2 ** (levels - 1 - level)
        factors = np.array([np.clip(rows // (2 * FEWEST_ROWS), 1, factor), factor])
        images = stack if factor == 1 else binned(stack, factors)
        blind = projections.edge_axis is None and sample_radius(projections, now) is None
        if level == 0 and projections.radiographs and blind:
            now = _searched(projections, images, factors, now, space)
            first_axis = now.centre[1]
        now = _refine(Level.of(projections, images, factors, now, space), now, _PASSES[level > 0], level > 0)
        sought = free & ((columns <= factor * _TILT_COLUMNS) | np.any(now.tilt))
        if sought.any() and rows >= FEWEST_ROWS:
            now, errors = _tilted(projections, images, factors, now, sought, errors, space)
        space.report("alignment", level + 1, levels)
    now = _proven(projections, now, first_axis, space) if projections.radiographs else now
    return replace(now, tilt_errors=tuple(np.where(free, errors, np.nan).tolist()))


def with_mismatch(projections: Projections, given: Alignment, space: Workspace) -> Alignment:
    """For an alignment that was not fitted."""
    level = Level.of(projections, projections.channels[0], np.ones(2, int), given, space)
    return replace(given, mismatch=_mismatch(given, *level.compare(given)[1:]))


def _mismatch(now: Alignment, misfits: np.ndarray, variation: float) -> float:
    return float(np.sqrt(misfits[now.trusted].mean() / variation)) if variation else 0.0


def _tilted(
    projections: Projections, images: Stack, factors: np.ndarray, start: Alignment, free: np.ndarray,
    errors: np.ndarray, space: Workspace,
) -> tuple[Alignment, np.ndarray]:  # fmt: skip
    """`start`, with those of the `free` tilts that stand out from the noise and show in the slices.

    Also their standard errors, which hold a tilt that was found and left out. errors: the last level's.
    """
    radius = sample_radius(projections, start)
    if radius is None:  # What passes outside the field would pass for a tilt.
        return start, np.full(2, np.nan)
    rows, reach = projections.channels[0].shape[1] / 2, radius / factors[0]
    least = np.degrees(_LEAST_LEAN / np.array([max(reach, rows / factors[1]), reach]))
    if not any(start.tilt) and is_significant(least, errors)[free].all():  # None that would show is left.
        return start, errors

    def refined(now: Alignment, tilt: np.ndarray) -> Alignment:
        now = replace(now, tilt=Tilt(*tilt.tolist()))
        return _refine(Level.of(projections, images, factors, now, space), now, _PASSES[1])

    now = start
    for _ in range(_TILT_ROUNDS):
        step, error = Level.of(projections, images, factors, now, space).tilt_step(now, free)
        tilt = now.tilt + step
        # A large tilt is underrated at first, and inflates its own error. Half the proof will do to go on.
        clear = (abs(tilt) > least) & is_significant(tilt, error)
        likely = (abs(tilt) > least) & is_significant(tilt, error / 2)
        if not (likely & free).any() or (abs(step) < np.maximum(least / 3, error / 2)).all():
            break
        if abs(tilt[free]).max() > SMALL_TILT:
            return replace(start, settled=False), np.full(2, np.nan)
        now = refined(now, tilt)
    else:
        return replace(now, settled=False), np.full(2, np.nan)
    error, tilt = np.hypot(error, np.where(clear, least / 3, tilt)), np.where(clear | ~free, tilt, 0)
    return start if tuple(tilt) == start.tilt else refined(now, tilt), error


def _searched(
    projections: Projections, images: Stack, factors: np.ndarray, guess: Alignment, space: Workspace
) -> Alignment:
    """The guess, unless another axis in the middle half of the field fits clearly better.

    In a wide sample, views a few degrees from opposite show different grains, and may match anywhere.
    """
    level = Level.of(projections, images, factors, about_axis(projections, projections.middle[1]), space)
    band = level.bands[len(level.bands) // 2]
    level = replace(level, bands=[band[max(0, len(band) // 2 - 2) :][:4]])

    def misfit(trial: Alignment) -> float:
        _, misfits, variation = level.compare(trial)
        return misfits.mean() / variation if variation else 0.0

    reach = images.shape[2] // 8
    columns = projections.middle[1] + 2 * factors[1] * np.arange(-reach, reach + 1)
    best = min((about_axis(projections, column, guess.tilt) for column in columns), key=misfit)
    return best if misfit(best) < 0.75 * misfit(guess) else guess


def _proven(projections: Projections, found: Alignment, first_axis: float, space: Workspace) -> Alignment:
    """The axis alone, or with shifts across it, or with all: the first that the later ones do not beat.

    With two unknowns a view, some misfit can always be fitted away, above all where the sample leaves the
    field. So the shifts are fitted again to half of the pixels, and judged on the other half.
    """
    level = Level.of(projections, projections.channels[0], np.ones(2, int), found, space)
    if _is_plainly_proven(level, found):
        return found

    # With air around it, a steady sample shows its axis as well in a few thick rows.
    down = int(np.clip(level.images.shape[1] // FEWEST_ROWS, 1, _THICKEST))
    thick, factors = level, np.array([down, 1])
    if down > 1 and not level.truncated and not any(found.tilt):
        thick = Level.of(projections, binned(level.images, factors), factors, found, space)

    def misfit(trial: Alignment, half: int | None, level: Level = level) -> float:
        return _mismatch(trial, *level.compare(trial, half)[1:])

    def steady(column: float) -> Alignment:
        return replace(about_axis(projections, column, found.tilt), trusted=found.trusted)

    @cache
    def about(column: float) -> float:
        return misfit(steady(column), None, thick) ** 2

    # The axis of the least misfit. A second parabola, about the first one's lowest point, is the truer.
    # Invented shifts may have led the axis astray, so the one that they began from is tried too.
    column = min(found.centre[1], first_axis, key=about)
    for _ in range(4):
        left, middle, right = (about(column + step) for step in (-1, 0, 1))
        bend = left + right - 2 * middle
        move = np.clip((left - right) / (2 * bend), -2, 2) if bend > 0 else np.sign(left - right)
        column += move
        if abs(move) < 0.25:
            break

    trial = found
    for _ in range(2):
        centres = trial.centres_in(projections)
        step = level.compare(trial, half=0)[0]
        trial = least_jitter(projections, centres + step.clip(-2, 2), found)
    gain = _CLEAR_GAIN if _may_be_hardening(projections, found) else _GAIN
    if level.truncated:
        # Shifts of pixels can chase grains that pass outside the field. Real ones that large gain far more.
        gain = min(gain, max(_CLEAR_GAIN, 1 - found.shifts[found.trusted, 1].std() / 4))
    best, least = steady(column), misfit(steady(column), half=1) ** 2
    for kept in ([0, 1], [1, 1]) if found.shifts[:, 0].any() else ([0, 1],):
        score = misfit(replace(trial, shifts=trial.shifts * kept), half=1) ** 2
        if score < gain * least:
            best, least = replace(found, shifts=found.shifts * kept), score
    if best.shifts[:, 0].any() or (gain == _GAIN and not level.truncated and _rows_agree(projections, found)):
        return found
    return replace(best, mismatch=misfit(best, None))


def _is_plainly_proven(level: Level, found: Alignment) -> bool:
    """Whether a few of the rows show a gain from both kinds of shift.

    The shifts were fitted to all rows, of which these pixels are too small a part to have led them.
    """
    band = level.bands[len(level.bands) // 2]
    if level.truncated or len(band) < 2 * _FEW_ROWS or _may_be_hardening(level.projections, found):
        return False
    level = replace(level, bands=[band[(len(band) - _FEW_ROWS) // 2 :][:_FEW_ROWS]])

    def misfit(kept: list[int]) -> float:
        return level.compare(replace(found, shifts=found.shifts * kept), half=1)[1][found.trusted].mean()

    both = misfit([1, 1])
    return all(both < _GAIN * misfit(kept) for kept in ([0, 1], [1, 0]))


def _rows_agree(projections: Projections, found: Alignment) -> bool:
    """Whether the shifts along the axis make the rows' masses alike in all views, as they are in air.

    Noise, or the streaks of few views, may leave such shifts too small a share of the misfit to prove them.
    """
    stack, shifts = projections.channels[0], found.shifts[found.trusted, 0]
    if shifts.std() < _NOTABLE:
        return False
    masses = stack.each(lambda view: stack[view].sum(axis=1, dtype=float), np.flatnonzero(found.trusted))
    slopes = ndimage.gaussian_filter1d(masses, 1.0, order=1, mode="nearest")
    moved = [
        ndimage.shift(slope, -shift, mode="nearest") for slope, shift in zip(slopes, shifts, strict=True)
    ]
    edge = min(int(abs(shifts).max()) + 3, stack.shape[1] // 3)
    after, before = (np.var(each, axis=0)[edge:-edge].sum() for each in (moved, slopes))
    return bool(after < _GAIN * before)


def _may_be_hardening(projections: Projections, alignment: Alignment) -> bool:
    """Beam hardening can pass for shifts that vary slowly with the angle, and those would deform the sample.

    It cannot move one view and not the next, and it shows in views whose sums differ.
    """
    order = [index for index in np.argsort(projections.angles_deg) if alignment.trusted[index]]
    shifts = alignment.shifts[order]
    if np.diff(shifts, axis=0).var(axis=0).sum() / 2 > 0.1 * shifts.var(axis=0).sum():
        return False
    stack = projections.channels[0]
    masses = ndimage.uniform_filter1d(stack.each(lambda view: stack[view].sum(), order), 5)
    return bool(masses.std() > 0.01 * abs(masses.mean()))


def _refine(level: Level, now: Alignment, passes: int, is_inherited: bool = False) -> Alignment:
    """Iterate the Gauss-Newton step on one level. Shifts that vary slowly with the angle are partly absorbed
    by the volume, so plain steps would creep. is_inherited: a coarser level has settled those."""
    projections, factors = level.projections, level.factors
    points: list[np.ndarray] = []
    steps: list[np.ndarray] = []
    for _ in range(passes):
        centres = now.centres_in(projections)
        step, misfits, variation = level.compare(now)
        # A bad projection spoils its neighbours' reprojections too, so only the worst go at a time.
        limit = max(16 * np.median(misfits), 0.05 * variation, 0.5 * misfits[now.trusted].max())
        trusted = now.trusted & (misfits <= limit)
        if (trusted != now.trusted).any() and np.median(abs(step)) < 0.1:
            now, points, steps = least_jitter(projections, centres, replace(now, trusted=trusted)), [], []
            continue
        # Acceleration assumes a linear problem, and far from the answer it would find false ones.
        if np.sqrt(np.mean(step**2)) > _LINEAR:
            points, steps = [], []
        step = least_jitter(projections, centres + factors * step.clip(-2, 2), now).centres_in(projections)
        points, steps = [*points[-_HISTORY:], centres], [*steps[-_HISTORY:], step - centres]
        move = _anderson(points, steps).clip(-3 * factors, 3 * factors)
        now = least_jitter(projections, centres + move, now)
        remaining = float(np.sqrt(np.mean((move / factors) ** 2)))
        if remaining < (_CONFIRMED if is_inherited and len(steps) == 1 else _SETTLED):
            break
    else:
        remaining = float(np.sqrt(np.mean(steps[-1] ** 2))) if steps else np.inf
    return replace(now, mismatch=_mismatch(now, misfits, variation), settled=remaining < 0.1)


def _anderson(points: list[np.ndarray], steps: list[np.ndarray]) -> np.ndarray:
    """The move from the last point to where a mix of the recent steps vanishes."""
    if len(steps) == 1:
        return steps[0]
    moves, changes = (np.diff(series, axis=0).reshape(len(steps) - 1, -1).T for series in (points, steps))
    mix = np.linalg.lstsq(changes, steps[-1].ravel(), rcond=1e-2)[0]
    return steps[-1] - ((moves + changes) @ mix).reshape(steps[-1].shape)
