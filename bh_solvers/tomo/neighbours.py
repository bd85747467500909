"""What neighbouring views show of a pitched axis, without a volume and without air.

As the sample turns by a small angle, a point u across the axis moves along it by u · sin(pitch) times that
angle, whatever its height. In a thin slab its place along the axis also gives its depth, and so its move.
"""

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import spsolve

from bh_solvers.tomo.geometry import Tilt
from bh_solvers.tomo.projections import Projections
from bh_solvers.tomo.stacks import Stack

_TURN = 4.0  # degrees between the views of a further pair, so that small steps' errors do not add up
_WIDEST_TURN = 12.0  # degrees, beyond which a slab's layers have parted too far to match
_MATCH = 0.25  # a correlation coefficient; unrelated detail leaves about 0.1
_ERROR = 0.3  # pixels, of a pair's shift
_SLOPE = np.array([1, -8, 0, 8, -1]) / 12
_STRAY = 0.25  # of the field: how far the sample may lie from where the motors put it


def centres_from_neighbours(projections: Projections, images: Stack, factor: int, tilt: Tilt) -> np.ndarray:
    """(angles, 2): where one point of a slab's middle plane lies in each image. images: binned."""
    shape, count = np.array(images.shape[1:]), images.shape[0]
    middle, order = (shape - 1) / 2, np.argsort(projections.angles_deg % 360)
    turned = projections.angles_deg[order] % 360
    further = max(2, round(_TURN / max(float(np.median(np.diff(turned))), 1e-3)))
    pairs = []
    for lag in (1, further):
        partners = np.roll(order, -lag)[np.argsort(order)]
        turns, others = (
            (projections.angles_deg[partners] - projections.angles_deg) % 360,
            images.reordered(partners),
        )
        views = np.flatnonzero(turns <= _WIDEST_TURN)
        maps = [_slab_map(np.radians(turn), tilt) for turn in turns]
        found = images.each(lambda i, b=others, m=maps: _matched(images[i], b[i], m[i]), views)  # type: ignore[misc]
        pairs += [
            (i, partners[i], maps[i], move)
            for i, (move, score) in zip(views, found, strict=True)
            if score > _MATCH
        ]
    nominal = (projections.middle - projections.origins + 0.5) / factor - 0.5 - middle
    if len(pairs) < count / 2:
        return projections.middle - projections.origins

    # Each pair says that offset[second] − map @ offset[first] = move.
    system = sparse.lil_array((2 * len(pairs), 2 * count))
    for row, (first, second, matrix, _) in enumerate(pairs):
        system[2 * row : 2 * row + 2, 2 * first : 2 * first + 2] = -matrix
        system[2 * row, 2 * second] = system[2 * row + 1, 2 * second + 1] = 1
    system, moves = system.tocsr(), np.ravel([move for *_, move in pairs])
    prior, weights = (_ERROR / (_STRAY * shape.max())) ** 2, np.ones(len(moves))
    for _ in range(5):  # A false match counts for less each time.
        normal = system.T @ sparse.diags_array(weights) @ system + prior * sparse.eye_array(2 * count)
        offsets = spsolve(normal.tocsc(), system.T @ (weights * moves) + prior * nominal.ravel())
        weights = 1 / (1 + ((system @ offsets - moves) / (2 * _ERROR)) ** 2)
    return (offsets.reshape(-1, 2) + middle + 0.5) * factor - 0.5


def pitch_of_neighbours(images: np.ndarray, degrees: np.ndarray, aspect: float) -> tuple[float, float]:
    """sin(pitch) and its standard error, from small images in the order of their angles.

    aspect: a pixel's height over its width. The images' own shifts are fitted too, and do not matter.
    """
    rows, columns = images.shape[1:]
    u = (np.arange(columns) - (columns - 1) / 2) / aspect
    v = np.arange(rows)[:, None] - (rows - 1) / 2
    details, found = np.array([_detail(image, 1.5) for image in images]), []
    window = _window((rows, columns))
    for one, other, turn in zip(details, details[1:], np.diff(degrees), strict=False):
        if not 0 < turn <= _WIDEST_TURN:
            continue
        # The slopes hold for moves of a pixel or so, so the whole pixels of the shift go first.
        other = np.roll(other, -np.rint(_peak(one, other)[0]).astype(int), (0, 1))
        down, across = (
            ndimage.correlate1d((one + other) / 2, _SLOPE, axis, mode="nearest") for axis in (0, 1)
        )
        terms = np.reshape(np.array([u * down, down, across, v * across]) * window, (4, -1))
        fitted = np.linalg.lstsq(terms @ terms.T, terms @ ((one - other) * window).ravel(), rcond=None)[0]
        found.append(fitted[0] / np.radians(turn))
    if len(found) < 2:
        return 0.0, np.inf
    return float(np.mean(found)), float(np.std(found, ddof=1) / len(found) ** 0.5)


def _slab_map(turn: float, tilt: Tilt) -> np.ndarray:
    """(2, 2): how the middle plane's (row, column) from the axis change with a turn, in radians."""
    sine, roll = np.sin(np.radians(tilt.pitch)), Tilt(tilt.roll).axes()
    return roll @ [[np.cos(turn), sine * np.sin(turn)], [-np.sin(turn) / sine, np.cos(turn)]] @ roll.T


def _matched(one: np.ndarray, other: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """How far `other` lies from `one` once that is mapped about its middle, and how well they then agree."""
    middle, inverse = (np.array(one.shape) - 1) / 2, np.linalg.inv(matrix)
    mapped = ndimage.affine_transform(one, inverse, middle - inverse @ middle, order=1, mode="nearest")
    return _peak(_detail(mapped, 1.0), _detail(other, 1.0))


def _peak(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, float]:
    one, other = (image * _window(image.shape) for image in (one, other))
    scores = fft.fftshift(fft.irfft2(fft.rfft2(other) * fft.rfft2(one).conj(), one.shape))
    best, shift = np.unravel_index(scores.argmax(), scores.shape), np.zeros(2)
    for axis, line in enumerate((scores[:, best[1]], scores[best[0]])):
        before, peak, after = line.take(best[axis] + np.arange(-1, 2), mode="wrap")
        shift[axis] = best[axis] - len(line) // 2 + (after - before) / (2 * (2 * peak - before - after) or 1)
    return shift, float(scores.max() / (np.linalg.norm(one) * np.linalg.norm(other) or 1))


def _detail(image: np.ndarray, blur: float) -> np.ndarray:
    """Without noise and slow errors."""
    fine, coarse = (ndimage.gaussian_filter(image, width, mode="nearest") for width in (blur, 4 * blur))
    return fine - coarse


def _window(shape: tuple[int, ...]) -> np.ndarray:
    """It fades towards the edges, which do not move with the sample."""
    down, across = (np.sin(np.pi * (np.arange(n) + 0.5) / n).clip(0, 0.5) ** 2 for n in shape)
    return down[:, None] * across
