"""Take the beam's strength out of radiographs: flats that are too bright, a beam that decays or flickers.

Each adds a constant to a view's line integrals. Air shows it; without air, opposite views show its drift.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from bh_solvers.tomo.air import find_air
from bh_solvers.tomo.first_guess import mirror_offset, opposite_pairs
from bh_solvers.tomo.projections import Projections
from bh_solvers.tomo.workspace import Stack

_NOTABLE = 0.03  # a change of the beam, as a logarithm


def levelled(projections: Projections, levels: np.ndarray) -> Projections:
    """Changes the images in place. levels: what each view reads in the air that was found in it alone."""
    stack, extents = projections.channels[0], projections.extents.copy()
    count = stack.shape[0]
    changes, noise = _margin_changes(stack)
    # The mean of all views shows where the sample never comes, and with little noise.
    mean = sum((stack[slot] for slot in range(count)), np.zeros(stack.shape[1:])) / count
    common = find_air(mean, np.ones_like(mean))
    if projections.in_air.any() and np.median(changes[projections.in_air]) > 1:
        extents[:] = np.nan
    elif common.extent and np.median(changes) <= 1:
        clear = changes < 3
        extents[clear & ~projections.in_air] = common.extent
        levels = np.array([common.level(stack[i]) if clear[i] else levels[i] for i in range(count)])
    projections = replace(projections, extents=extents)
    # Where few views show air, what looks like it is likely a smooth part of the sample.
    if projections.in_air.mean() >= 0.5:
        levels = np.interp(
            projections.indices, *(v[projections.in_air] for v in (projections.indices, levels))
        )
        levels, notes = _from_air(levels, noise * np.sqrt((common.weight**2).sum()) / common.weight.sum())
    else:
        levels, notes = _from_opposite_views(projections)
    for slot, level in enumerate(levels):
        stack[slot] = stack[slot] - level
    # Nothing but a constant was taken out, so only the air that all views share speaks of the flats' shape.
    bend = min(common.bend, projections.bend) if projections.in_air.any() else 0.0
    return replace(projections, bend=bend, notes=projections.notes + notes)


def _margin_changes(stack: Stack) -> tuple[np.ndarray, float]:
    """How far each view's left margin less its right is from the usual, and a pixel's noise there.

    In air that changes only by noise, whatever the beam's strength; in a grainy filling, which may look flat
    in one view, by more. The unit is twice what noise gives, and a hundredth of the contrast for real beams.
    """
    width, differences, spreads, contrasts = max(3, stack.shape[2] // 25), [], [], []
    for image in (stack[slot] for slot in range(stack.shape[0])):
        left, right = image[:, :width], image[:, -width:]
        differences.append(left.mean(axis=1) - right.mean(axis=1))
        spreads.append(1.48 * np.median(abs(np.diff([left, right], 2))) / np.sqrt(6))
        contrasts.append(np.ptp(image.mean(axis=0)))
    changes, noise = np.median(abs(differences - np.median(differences, axis=0)), axis=1), np.median(spreads)
    unit = 2 * noise / 1.48 * np.sqrt(2 / width) + 0.01 * np.median(contrasts)
    return changes / max(unit, 1e-12), float(noise)


def _from_air(levels: np.ndarray, error: float) -> tuple[np.ndarray, tuple[str, ...]]:
    """The levels without their own noise, which is `error` each, and notes."""
    trend = ndimage.median_filter(levels, 9, mode="nearest")
    levels = np.where(abs(levels - trend) > 3 * error, levels, trend)
    low, usual, high = np.percentile(levels, [1, 50, 99])
    if high - low > _NOTABLE + 4 * error:
        cause = f"the beam varied between {np.exp(-low):.0%} and {np.exp(-high):.0%} of the flats"
    elif abs(usual) > _NOTABLE:
        cause = f"the flats are {np.exp(usual):.2f} times as bright as the projections' air"
    else:
        return levels, ()
    return levels, (f"{cause}: each projection was scaled to its own air",)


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
    rates = [(stack[b] - stack[a])[:, columns].mean() / (times[b] - times[a]) for a, b in pairs]
    levels = np.median(rates) * (times - times[0])
    # Views that are not quite opposite differ by the sample too, as much as neighbours do.
    means = [stack[slot][:, columns].mean() for slot in np.argsort(projections.angles_deg)]
    if abs(levels[-1]) < _NOTABLE + 4 * np.percentile(abs(np.diff(means)), 95):
        return np.zeros(0), ()
    return levels, (
        f"opposite views show that the beam went to {np.exp(-levels[-1]):.0%} of its first strength: "
        "a steady drift was taken out",
    )
