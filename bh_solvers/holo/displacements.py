"""Whether the sample moves between frames as the stored displacements say."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import fft, ndimage

from bh_solvers.holo.beamline import Beamline
from bh_solvers.holo.paganin import contrasts

_AXES = {
    f"{a}{'yx'[swap]},{b}{'xy'[swap]}": np.diag([-1 if a else 1, -1 if b else 1])
    @ np.roll(np.eye(2), swap, 0)
    for swap, a, b in product((0, 1), ("", "-"), ("", "-"))
}
"""The values of --position-axes, and what they do to (row, column)."""
_CLEARLY = 4.0  # standard errors


def better_axes(
    beamline: Beamline, pairs: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]], given: np.ndarray | None
) -> str | None:
    """The --position-axes under which neighbouring angles' frames match clearly better, if any.

    pairs: the counts of two angles, and (planes, 2), how far each window moves between them in voxels.
    given: the matrix of the --position-axes that they were read with.
    """
    shape, scores = beamline.detector, []
    turns = [axes if given is None else axes @ given.T for axes in _AXES.values()]
    squared = fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2
    blur = np.exp(-2 * np.pi**2 * squared)  # by a pixel, for the stage's jitter
    for one, other, moves in pairs:
        planes = zip(
            contrasts(beamline, one), contrasts(beamline, other), moves, beamline.pitches, strict=True
        )
        for a, b, move, pitch in planes:
            match = fft.irfft2(fft.rfft2(a - a.mean()) * fft.rfft2(b - b.mean()).conj() * blur, shape)
            lags = np.transpose([turn @ move / pitch for turn in turns])
            scores.append(ndimage.map_coordinates(match, lags, order=1, mode="grid-wrap"))
    if len(scores) < 8:
        return None
    own = next(i for i, turn in enumerate(turns) if np.array_equal(turn, np.eye(2)))
    gains = np.array(scores) - np.array(scores)[:, own, None]
    best = int(gains.mean(0).argmax())
    clear = gains[:, best].mean() > _CLEARLY * gains[:, best].std(ddof=1) / len(gains) ** 0.5
    return list(_AXES)[best] if clear else None
