"""Whether the sample moves between frames as the stored displacements say."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from scipy import fft, ndimage

from bh_solvers.fit.beamline import Beamline
from bh_solvers.fit.start.planes_paganin import contrasts

_AXES = {
    f"{a}{'yx'[swap]},{b}{'xy'[swap]}": np.diag([-1 if a else 1, -1 if b else 1])
    @ np.roll(np.eye(2), swap, 0)
    for swap, a, b in product((0, 1), ("", "-"), ("", "-"))
}
"""The values of --position-axes, and what they do to (row, column)."""
_CLEARLY = 4.0  # standard errors
_FEWEST_PAIRS = 8
_ABOVE_NOISE = 4.5  # standard deviations; the highest of 10⁴ lags reaches about 3.9 by chance
_MOSTLY = 0.75  # of the moves; the frames of few angles match only roughly
_JITTER = 1.5  # pixels, which the fit's own refinement of the positions reaches

Pairs = Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]]
"""The counts of two neighbouring angles, and (planes, 2), each window's move between them in voxels."""


def better_axes(beamline: Beamline, pairs: Pairs, given: np.ndarray | None) -> str | None:
    """The --position-axes under which neighbouring angles' frames match clearly better, if any.

    given: the matrix of the --position-axes that they were read with.
    """
    turns = [axes if given is None else axes @ given.T for axes in _AXES.values()]
    scores = [
        ndimage.map_coordinates(
            match, np.transpose([turn @ move for turn in turns]), order=1, mode="grid-wrap"
        )
        for _, match, move in _matches(beamline, pairs)
    ]
    if len(scores) < _FEWEST_PAIRS:
        return None
    own = next(i for i, turn in enumerate(turns) if np.array_equal(turn, np.eye(2)))
    gains = np.array(scores) - np.array(scores)[:, own, None]
    best = int(gains.mean(0).argmax())
    clear = gains[:, best].mean() > _CLEARLY * gains[:, best].std(ddof=1) / len(gains) ** 0.5
    return list(_AXES)[best] if clear else None


def unstated_moves(beamline: Beamline, pairs: Pairs, step_deg: float) -> dict[int, str]:
    """The planes whose frames clearly move by more than their displacements say, and in words how."""
    shape, found = np.array(beamline.detector), {}
    seen: dict[int, list[np.ndarray]] = {}
    for plane, match, move in _matches(beamline, pairs):
        lag = (np.array(np.unravel_index(match.argmax(), match.shape)) + shape // 2) % shape - shape // 2
        stated = ndimage.map_coordinates(match, move[:, None], order=1, mode="grid-wrap")[0]
        # Noise has peaks too, and along a sample without features any lag matches about as well.
        is_better = match.max() > max(_ABOVE_NOISE * match.std(), stated + match.std())
        seen.setdefault(plane, []).append(abs(np.array([(lag - move) * is_better, lag, move])))
    # Between the two angles, the rotation itself moves the field's edge across by so much.
    limits = np.maximum(_JITTER, [0, np.radians(step_deg) * shape[1] / 4])
    for plane, rows in seen.items():
        unstated, moved, stated = np.median(rows, axis=0)
        wrong = (unstated > np.maximum(limits, np.maximum(moved, stated) * _MOSTLY)) & (
            len(rows) >= _FEWEST_PAIRS
        )
        ways = [
            f"{way} by about {moved[axis]:.0f} pixels from one frame to the next, where the displacements "
            + ("say that it stands still" if stated[axis] < 0.5 else "say otherwise")
            for axis, way in enumerate(("vertically", "horizontally"))
            if wrong[axis]
        ]
        if ways:
            found[plane] = f"the sample moves {'; and '.join(ways)}"
    return found


def _matches(beamline: Beamline, pairs: Pairs) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each pair and plane: the plane, the frames' cross-correlation, and the stated move in pixels."""
    shape = beamline.detector
    squared = fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2
    blur = np.exp(-2 * np.pi**2 * squared)  # by a pixel, for the stage's jitter
    # What stays put on the detector would match at no lag, whatever the sample does.
    usual = sum((contrasts(beamline, one) for one, _, _ in pairs), np.zeros(())) / max(len(pairs), 1)
    for one, other, moves in pairs:
        spectra = (fft.rfft2(contrasts(beamline, counts) - usual) for counts in (one, other))
        for plane, (a, b) in enumerate(zip(*spectra, strict=True)):
            cross = a * b.conj() * (squared > 0)
            sharpened = cross / np.sqrt(abs(cross) + 1e-30)  # or a fringe's neighbour would match as well
            yield plane, fft.irfft2(sharpened * blur, shape), moves[plane] / beamline.pitches[plane]
