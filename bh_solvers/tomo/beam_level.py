"""Take the beam out of radiographs: flats that are too bright, a beam that decays, flickers or leans.

Another strength adds a constant to a view's line integrals, and a beam that has moved on its own slow profile
adds a slope. Air shows both; without air, opposite views show the strength's drift.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from bh_solvers.tomo.air import find_air
from bh_solvers.tomo.first_guess import FEWEST_ROWS, mirror_offset, opposite_pairs
from bh_solvers.tomo.projections import PIXEL_BYTES, Projections
from bh_solvers.tomo.stacks import Stack

_SEARCHED = 30  # views, at least, in which the air is looked for
_NOTABLE = 0.03  # a change of the beam, as a logarithm


def levelled(projections: Projections) -> Projections:
    """With the air found, and the images changed in place."""
    stack = projections.channels[0]
    count, rows, columns = stack.shape
    changes, noise = _margin_changes(stack)
    # The mean of all views shows where the sample never comes, and with little noise.
    total = np.zeros((rows, columns))
    for view in stack.own:
        total += stack[view]
    mean = stack.space.comm.sum(total) / count
    common = find_air(mean, np.ones_like(mean))
    clear = (changes < 3) & bool(common.extent and np.median(changes) <= 1)
    extents, leans, bend = _own_air(projections, clear)
    if np.isfinite(extents).any() and np.median(changes[np.isfinite(extents[:, 0])]) > 1:
        extents[:] = np.nan
    elif clear.any():
        extents[clear & np.isnan(extents[:, 0])] = common.extent
        leans[clear] = stack.each(lambda view: common.lean(stack[view]), np.flatnonzero(clear))
    projections = replace(projections, extents=extents, bend=bend)
    # Where few views show air, what looks like it is likely a smooth part of the sample.
    if (known := projections.in_air).mean() >= 0.5:
        times = projections.indices
        leans = np.transpose([np.interp(times, times[known], each) for each in leans[known].T])
        leans, notes = _from_air(leans, noise * np.sqrt((common.weight**2).sum()) / common.weight.sum())
    else:
        levels, notes = _from_opposite_views(projections)
        leans = np.outer(levels, [1, 0, 0])
    down, across = (
        np.linspace(-0.5, 0.5, rows, dtype="f")[:, None],
        np.linspace(-0.5, 0.5, columns, dtype="f"),
    )

    def level(view: int) -> None:
        lean = leans[view].astype(np.float32)
        stack[view] = stack[view] - (lean[0] + lean[1] * down) - lean[2] * across

    stack.each(level, range(len(leans)))
    # Nothing but a plane was taken out, so only the air that all views share speaks of the flats' shape.
    bend = min(common.bend, projections.bend) if projections.in_air.any() else 0.0
    return replace(projections, bend=bend, notes=projections.notes + notes)


def _own_air(projections: Projections, clear: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The extents, `Air.lean` and the usual bend of the air that is found in each view alone.

    The search is slow. Of the views whose margins are `clear` only some are searched, and the others take the
    wider of their neighbours' extents.
    """
    stack, order = projections.channels[0], np.argsort(projections.angles_deg, kind="stable")
    (count, rows, columns), order = stack.shape, order[clear[order]]
    step = max(1, len(order) // _SEARCHED)
    views = np.union1d(np.flatnonzero(~clear), [*order[::step], *order[-1:]]).astype(int)

    def search(view: int) -> list[float]:
        image = stack[view]
        air = find_air(image, np.ones_like(image))
        return [*(air.extent or (np.nan, np.nan)), *air.lean(image), air.bend]

    found = np.zeros((count, 6))
    found[views] = stack.each(search, views, PIXEL_BYTES * rows * columns, "projections")
    for first in range(0, len(order), step):
        run = order[first : first + step + 1]
        found[run[1:-1], :2] = found[run[[0, -1]], 0].min(), found[run[[0, -1]], 1].max()
    return found[:, :2].copy(), found[:, 2:5], float(np.median(found[views, 5]))


def _margin_changes(stack: Stack) -> tuple[np.ndarray, float]:
    """How far each view's left margin less its right is from the usual, and a pixel's noise there.

    In air that changes only by noise and by the beam's lean; in a grainy filling, which may look flat
    in one view, by more. The unit is twice what noise gives, and a hundredth of the contrast for real beams.
    """
    width = max(3, stack.shape[2] // 25)

    def of_view(view: int) -> tuple[np.ndarray, float, float]:
        image = stack[view]
        left, right = image[:, :width], image[:, -width:]
        difference = left.mean(axis=1) - right.mean(axis=1)
        if view % (1 + stack.shape[0] // _SEARCHED):
            return difference, np.nan, np.nan
        spread = 1.48 * np.median(abs(np.diff([left, right], 2))) / np.sqrt(6)
        return difference, spread, np.ptp(image.mean(axis=0))

    differences, spreads, contrasts = map(np.array, zip(*stack.each(of_view), strict=True))
    changes, noise = differences - np.mean(differences, axis=0), np.nanmedian(spreads)
    lean = np.median(changes, axis=1)
    if stack.shape[1] < FEWEST_ROWS:  # One grain may cover them all, so only a steady drift is the beam's.
        times = np.arange(len(lean))
        lean = np.polyval(np.polyfit(times, lean, 1), times)
    changes -= lean[:, None]
    unit = 2 * noise / 1.48 * np.sqrt(2 / width) + 0.01 * np.nanmedian(contrasts)
    return np.median(abs(changes - np.median(changes, axis=0)), axis=1) / max(unit, 1e-12), float(noise)


def _from_air(leans: np.ndarray, error: float) -> tuple[np.ndarray, tuple[str, ...]]:
    """The leans without their own noise, and notes. error: of the mean of a view's air."""
    errors = error * np.sqrt([1, 12, 12])  # of a line's middle and of its rise, from even samples
    trend = ndimage.median_filter(leans, (9, 1), mode="nearest")
    leans = np.where(abs(leans - trend) > 3 * errors, leans, trend)
    low, usual, high = np.percentile(leans[:, 0], [1, 50, 99])
    causes = []
    if high - low > _NOTABLE + 4 * error:
        causes.append(f"the beam varied between {np.exp(-low):.0%} and {np.exp(-high):.0%} of the flats")
    elif abs(usual) > _NOTABLE:
        causes.append(f"the flats are {np.exp(usual):.2f} times as bright as the projections' air")
    if (steepest := np.percentile(abs(leans[:, 1:]), 99, axis=0).max()) > _NOTABLE + 4 * errors[1]:
        causes.append(f"the beam leant by up to {np.expm1(steepest):.0%} from edge to edge, unlike the flats")
    return leans, (f"{', and '.join(causes)}: each projection was scaled to its own air",) if causes else ()


def _from_opposite_views(projections: Projections) -> tuple[np.ndarray, tuple[str, ...]]:
    """A steady drift since the first view, which is taken to have the flats' beam; and notes."""
    stack, times = projections.channels[0], projections.indices
    count, _, width = stack.shape
    axis = projections.middle[1] + mirror_offset(projections, np.full(count, projections.middle[1]))
    columns = np.arange(width)
    columns = columns[abs(columns - axis) <= min(axis, width - 1 - axis)]  # which both views see
    # Views that are taken one after the other say nothing of a drift.
    pairs = [(a, b) for a, b in opposite_pairs(projections.angles_deg) if abs(a - b) > count / 4]
    if not pairs or not columns.size:
        return np.zeros(0), ()
    means = np.array(stack.each(lambda view: stack[view][:, columns].mean()))
    rates = [(means[b] - means[a]) / (times[b] - times[a]) for a, b in pairs]
    levels = np.median(rates) * (times - times[0])
    # Views that are not quite opposite differ by the sample too, as much as neighbours do.
    means = means[np.argsort(projections.angles_deg)]
    if abs(levels[-1]) < _NOTABLE + 4 * np.percentile(abs(np.diff(means)), 95):
        return np.zeros(0), ()
    return levels, (
        f"opposite views show that the beam went to {np.exp(-levels[-1]):.0%} of its first strength: "
        "a steady drift was taken out",
    )
