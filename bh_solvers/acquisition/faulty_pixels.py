"""Pixels that are dead, and counts at which a counter is full. See docs/preprocessing.md."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

_SURELY_LIT = 30  # photons; a sound pixel that expects so many stays at zero once in e³⁰
_LARGEST_CLUSTER = 9  # pixels; more must form a rectangle, as a chip does and no shadow
STUCK_FRAMES = 8  # A sound pixel repeats 30 counts so often once in 10⁹.
_MOST_STUCK = 0.05  # of the pixels; more are an empty field without noise
_LEAST_PLATEAU, _PILED_UP = 6, 4.0


def dead_pixels(total: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Pixels that are zero in every frame while all around them is lit: whole lines, rectangles and specks.

    A shadow or a far field's minimum fades out, so some of its rim is dim.
    total: (H, W) counts over all frames, NaN where masked. sample: the amplitudes of a few frames.
    """
    zero = total == 0
    dead = np.zeros(total.shape, bool)
    if not (zero.any() and (sample > 0).any()):
        return dead
    # Where frames hold zeros, their smallest count is about one photon. Elsewhere it is many.
    smallest = float(sample[sample > 0].min()) ** 2
    lit = smallest * (_SURELY_LIT if ((sample == 0) & (total > 0)).any() else 1)
    for image, found in ((total, dead), (total.T, dead.T)):
        sums = np.nansum(image, axis=1)
        for (run,) in ndimage.find_objects(ndimage.label(sums == 0)[0]):
            if run.start > 0 and run.stop < len(sums) and min(sums[run.start - 1], sums[run.stop]) >= 3 * lit:
                found[run] = True
    parts, count = ndimage.label(zero & ~dead)
    dim = (total > 0) & (total < lit)
    touched = np.bincount(parts[ndimage.binary_dilation(dim, np.ones((3, 3)))], minlength=count + 1)
    for label, box in enumerate(ndimage.find_objects(parts), 1):
        if not touched[label]:
            part = parts[box] == label
            dead[box] |= part & (part.sum() <= _LARGEST_CLUSTER or not (total[box] > 0).any())
    return dead & zero


def stuck_pixels(mean: np.ndarray, frames: Iterator[np.ndarray]) -> np.ndarray:
    """Pixels that hold one count above zero in every frame, beside pixels that change.

    mean: (H, W) counts over all frames. frames: the amplitudes of STUCK_FRAMES of them, read only as needed.
    """
    low = high = first = next(frames)
    # Noise repeats small counts, and rounds them to the mean.
    least = _SURELY_LIT * float(first[first > 0].min(initial=np.inf)) ** 2 if (first == 0).any() else 0
    stuck = (first > 0) & (mean > least) & (abs(np.square(first) - mean) < 1e-5 * mean)
    for frame in frames:
        if not (stuck := stuck & (frame == first)).any():
            return stuck
        low, high = np.minimum(low, frame), np.maximum(high, frame)
    if stuck.mean() > _MOST_STUCK:
        return np.zeros_like(stuck)
    parts, _ = ndimage.label(stuck)
    beside = ndimage.binary_dilation((low >= 0) & (high > 1.01 * low))
    return np.isin(parts, parts[stuck & beside])


def plateau(counts: np.ndarray) -> float | None:
    """The highest count, if pixels pile up at it while the counts just below are rare.

    counts: the brightest frames as the detector gave them, NaN at bad pixels.
    """
    top = float(np.fmax.reduce(counts, None))
    at_top = counts == top
    # A stuck pixel repeats its value too, but in one place, and far from all other counts.
    if not top > 0 or np.count_nonzero(at_top) < _LEAST_PLATEAU or np.count_nonzero(at_top.any(0)) < 3:
        return None
    _, repeats = np.unique(counts[(counts > 0.8 * top) & (counts < top)], return_counts=True)
    piled_up = len(repeats) >= 3 and np.count_nonzero(at_top) > _PILED_UP * repeats[-3:].max() + 2
    return top if piled_up else None
