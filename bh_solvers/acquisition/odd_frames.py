"""Frames that no sample could give: those of another exposure, and garbled ones."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bh_solvers.acquisition.binning import block_sums
from bh_solvers.acquisition.scan import Frames

_LEAST_JUMP = 0.05  # Smaller changes of the light are a source's own, which the model can fit.
_NEIGHBOURS, _COMPARED = 8, 4  # nearest frames whose light is compared, and whose pixels are
_RARE = 8.0  # times the median jump: over 5 standard deviations of a flux that jitters
_ALIKE = 0.25  # of a frame's jump; most of its neighbours must agree so well
_MOST_ODD = 0.25  # of all frames; more are no exception
_MOST_SEARCHED = 64  # frames, for a frozen part
_SHARP = 24  # Beside a line of zeros, so many lit pixels come by chance once in e²⁴.


class OddFrames(NamedTuple):
    exposures: tuple[int, ...] = ()
    garbled: tuple[int, ...] = ()


def _as_the_next(frame: np.ndarray) -> np.ndarray:
    return (frame[:, 1:] == frame[:, :-1]) & (frame[:, 1:] >= 0)


def odd_frames(
    amplitudes: Frames, positions: np.ndarray, light: np.ndarray, repeats: np.ndarray
) -> OddFrames:
    """light: (K,) mean counts, 0 for a blank frame. Only the suspects and their neighbours are read.

    repeats: (K,), how many good pixels equal the next in their row, plus the same for columns.
    """
    used = np.flatnonzero(light > 0)
    if len(used) < 4:
        return OddFrames()
    level, extra = np.log(light[used]), repeats[used] - np.median(repeats[used])
    frozen = np.flatnonzero(extra > _SHARP + 5 * np.median(abs(extra)))
    frozen = frozen[np.argsort(-extra[frozen], kind="stable")[:_MOST_SEARCHED]]
    if not len(frozen) and abs(np.diff(level)).max() < _LEAST_JUMP:
        return OddFrames()
    nearest = _nearest(positions[used])
    jumps = _jumps(level, nearest)
    exposures, too_bright, stuck = set(), set(), set()
    for i in sorted({*jumps, *frozen}):
        others = [k for k in nearest[i] if k not in jumps][:_COMPARED]
        if len(others) < 2:
            continue
        frames = np.concatenate([amplitudes[k : k + 1] for k in used[[i, *others]]])
        good = frames.min(0) >= 0
        counts = np.square(frames * good)
        if i in jumps and _differs_by_a_factor(counts, alone=not jumps[i]):
            exposures.add(i)
        elif _has_frozen_part(counts, good):
            stuck.add(i)
        elif i in jumps and _has_light_from_nowhere(counts):
            too_bright.add(i)
    # A sound neighbour that shares a part of the jump shows that the sample made it.
    found = exposures | too_bright | stuck
    while explained := {i for i in found - stuck if not jumps[i] <= found}:
        found -= explained
    if len(found) > _MOST_ODD * len(used):
        return OddFrames()
    return OddFrames(*(tuple(used[sorted(kind)].tolist()) for kind in (found & exposures, found - exposures)))


def _nearest(positions: np.ndarray) -> np.ndarray:
    """(K, n): the other frames, the nearest first."""
    count = min(_NEIGHBOURS, len(positions) - 1)
    if len(positions) <= 1024:  # Up to here, all distances take less time than importing the tree.
        rows, columns = (axis[:, None] - axis for axis in positions.T)
        squares = rows * rows + columns * columns
        found = np.argpartition(squares, count, axis=1)[:, : count + 1]
        found = np.take_along_axis(found, np.take_along_axis(squares, found, 1).argsort(1), 1)
    else:
        from scipy.spatial import KDTree

        found = KDTree(positions).query(positions, count + 1)[1]
    # Where positions coincide, a frame need not be first among its own neighbours.
    order = np.argsort(found == np.arange(len(found))[:, None], axis=1, kind="stable")
    return np.take_along_axis(found, order[:, :count], 1)


def _jumps(level: np.ndarray, nearest: np.ndarray) -> dict[int, set[int]]:
    """The frames whose light differs while most neighbours agree, each with the neighbours that follow it."""
    around = np.median(level[nearest], axis=1)
    jump, found = level - around, {}
    for i in np.flatnonzero(abs(jump) > max(_LEAST_JUMP, _RARE * np.median(abs(jump)))).tolist():
        shares = (level[nearest[i]] - around[i]) / jump[i]
        if np.mean(abs(shares) < _ALIKE) > 0.6:
            found[i] = set(nearest[i][shares >= _ALIKE].tolist())
    return found


def _tiles(counts: np.ndarray) -> np.ndarray:
    """About 8 × 8 sums for each frame, as rows."""
    tile = max(counts.shape[1] // 8, 1), max(counts.shape[2] // 8, 1)
    return block_sums(counts, tile).reshape(len(counts), -1).astype(float)


def _differs_by_a_factor(counts: np.ndarray, alone: bool) -> bool:
    """Whether the first frame has another amount of light than the others, but spreads it as they do."""
    tiles = _tiles(counts)
    totals = tiles.sum(1)
    if not totals.all():
        return False
    shapes, factor = np.sqrt(tiles / totals[:, None]), totals[0] / np.median(totals[1:])
    distance = np.linalg.norm(shapes - np.median(shapes[1:], axis=0), axis=1)
    # A dim frame is noisier. Others are part of the median, and so nearer to it.
    usual = 2.5 * distance[1:].max() / min(factor, 1) ** 0.5
    if not alone:  # The edge of an absorber dims several frames too, but it diffracts.
        usual = min(usual, 0.1 * abs(np.log(factor)))
    return bool(abs(np.log(factor)) > _LEAST_JUMP and distance[0] < usual)


def _has_light_from_nowhere(counts: np.ndarray) -> bool:
    """A sample only takes light away or moves it. Here a part holds more than twice what any other does."""
    tiles = _tiles(counts)
    added = np.maximum(tiles[0] - 2 * tiles[1:].max(0), 0).sum()
    most = tiles[1:].sum(1).max()
    return bool(tiles[0].sum() > (1 + _LEAST_JUMP) * most and added > 0.01 * most)


def _has_frozen_part(counts: np.ndarray, good: np.ndarray) -> bool:
    """Whether whole lines or a rectangle of the first frame hold one value, and end sharply."""
    frame, usual = counts[0], np.median(counts[1:], axis=0)
    seen = np.where(good, frame, -1)
    values, repeats = np.unique(
        np.concatenate([b[:, 1:][_as_the_next(b)] for b in (seen, seen.T)]), return_counts=True
    )
    for value in values[np.argsort(-repeats, kind="stable")[:2]]:  # the first may be a far field's zeros
        if value > 0 and value == counts[1:].max():
            continue  # a counter's plateau
        same = (frame == value) | ~good
        lines = same.all(1)[:, None] | same.all(0)
        # Zeros are natural where little light falls, and would blur the outline.
        lit = usual > 10 * frame[frame > 0].min(initial=np.inf) if value == 0 else True
        for region in (lines, same, same & lit):
            parts, count = ndimage.label(region)
            sizes = np.bincount(parts[abs(usual - value) > 0.1 * value], minlength=count + 1)
            for label, box in enumerate(ndimage.find_objects(parts), 1):
                if sizes[label] < _SHARP or not same[box].all():
                    continue
                rim = ndimage.binary_dilation(parts == label) & ~same
                if np.count_nonzero(frame[rim]) >= _SHARP and frame[rim].sum() > 0.5 * usual[rim].sum():
                    return True
    return False
