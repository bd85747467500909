"""What a fit's residual shows: its spectrum, and the marks that each fault of the model leaves in it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import fft

from bh_solvers.analysis.verdict import Distortion

_RINGS = 8
_HINT = 0.42  # a score above the usual guesses, and below a mark
_FEW = 0.05  # of the frames; more odd ones are a fault of the model
_FRAME_GAP = 1.35  # Sound frames follow each other within some per cent.
_ODD_PIXEL = 5.0  # Over 12 frames, noise alone gives such a mean square once in 10⁸.
_HALF_SURE = {
    "distance": 0.25, "motion": 0.2, "blur": 0.09, "coherence": 0.15,
    "flux": 0.4, "background": 0.15, "saturation": 0.25,
}  # fmt: skip
"""The correlation at which a mark scores ½: between what the fault itself gives and what any other does."""


class Sample(NamedTuple):
    """The middle of a few frames, as amplitudes. A measured one is negative where it has no weight."""

    measured: np.ndarray
    modelled: np.ndarray

    @property
    def residual(self) -> np.ndarray:
        return (self.measured - self.modelled) * (self.measured >= 0)


def ring_powers(residual: np.ndarray) -> np.ndarray:
    """The mean power in rings up to the Nyquist frequency. That of white noise is its mean square."""
    power = np.square(abs(fft.rfft2(residual, norm="ortho"))).mean(0, dtype=float)
    radius = np.hypot(fft.fftfreq(residual.shape[1])[:, None], fft.rfftfreq(residual.shape[2]))
    ring = (2 * _RINGS * radius).astype(int).ravel()
    return (np.bincount(ring, power.ravel()) / np.maximum(np.bincount(ring), 1))[:_RINGS]


def marks(sample: Sample, changes: Mapping[str, np.ndarray], far_field: bool) -> dict[str, float]:
    """A score from 0 to 1 for each fault, from the residual's correlation with the change that it would make.

    changes: of the counts. "distance" for a longer one; "yy", "xx" and "xy" for the moments of a motion.
    """
    unit = float(sample.modelled.mean(dtype=float)) or 1.0
    good, amplitude = (sample.measured >= 0)[:, 1:-1, 1:-1], sample.modelled / np.float32(unit)
    residual, inner = sample.residual[:, 1:-1, 1:-1] / np.float32(unit), amplitude[:, 1:-1, 1:-1]
    slope = 1 / (inner + np.float32(0.01))  # of the amplitude against the counts, but finite in the dark
    size, frames = float(np.linalg.norm(residual)), np.maximum(good.sum(0), 1).astype(np.float32)

    def correlation(change: np.ndarray, *, in_each: bool = False) -> float:
        """Without what all frames share, which the probe has taken up. in_each: of the median frame."""
        change = change * good
        change = (change - change.sum(0) / frames) * good
        if in_each:
            both, a, b = (
                np.einsum("kyx,kyx->k", *pair)
                for pair in ((change, residual), (change,) * 2, (residual,) * 2)
            )
            return float(np.median(both / np.maximum(np.sqrt(a * b), 1e-30)))
        return float(np.vdot(change, residual)) / (float(np.linalg.norm(change)) * size or 1)

    def of_counts(change: np.ndarray) -> float:
        return correlation(change[:, 1:-1, 1:-1] / np.float32(unit**2) * slope)

    factors = (residual * inner).sum((1, 2)) / np.maximum((inner * inner * good).sum((1, 2)), 1e-30)
    bright = np.quantile(inner[:, ::3, ::3], 0.95).astype(np.float32)
    found = {
        "blur": correlation(laplacian(amplitude**2)[:, 1:-1, 1:-1] * slope, in_each=True),
        "flux": correlation(inner * factors[:, None, None]),
        "background": correlation(slope),
        "saturation": correlation(-np.maximum(inner - bright, 0)),
    }
    if far_field:  # There partial coherence looks like a blur, and is the commoner.
        found["coherence"], found["blur"] = found["blur"], 0.5 * found["blur"]
    elif _roughness(residual) > 3 * _roughness(inner + residual):
        found["blur"] = 0  # Frames that contradict each other leave a model that is far too rough.
    if "distance" in changes:
        found["distance"] = abs(of_counts(changes["distance"]))
    if "xy" in changes:
        yy, xx, xy = changes["yy"], changes["xx"], changes["xy"]
        found["motion"] = max(map(of_counts, (yy, xx, yy + xx + 2 * xy, yy + xx - 2 * xy)))
    return {name: c * c / (c * c + _HALF_SURE[name] ** 2) for name, c in found.items() if c > 0}


def _roughness(images: np.ndarray) -> float:
    return float(np.linalg.norm(np.diff(np.diff(images, 2, axis=1), 2, axis=2))) ** 2


def laplacian(images: np.ndarray) -> np.ndarray:
    """Over the last two axes, which wrap around, on any device."""
    out = -4 * images
    for step, axis in ((-1, -2), (1, -2), (-1, -1), (1, -1)):
        out += np.roll(images, step, axis)
    return out


def odd_frames(squares: np.ndarray) -> tuple[tuple[int, ...], float]:
    """The few frames whose squared residuals lie above a gap, and their score.

    The object takes up much of an odd frame and so spoils the others. A small gap is a hint too.
    """
    order = np.argsort(-squares, kind="stable")[: np.count_nonzero(squares)]
    worst = squares[order[: max(2, int(_FEW * len(order))) + 1]]
    gaps = worst[:-1] / worst[1:]
    if len(order) < 6 or gaps.max() < _FRAME_GAP:
        return (), 0.0
    odd = np.sort(order[: gaps.argmax() + 1])
    return tuple(odd.tolist()), max(_share_score(squares, odd, 0.3), _HINT)


def odd_pixels(squares: np.ndarray) -> tuple[int, float]:
    """How many pixels fit far worse than those a little above and below, or left and right; and their score.

    squares: (rows, columns), the mean over the frames. The probe takes up the mean of such a residual.
    """
    down, across = (np.maximum(np.roll(squares, 3, axis), np.roll(squares, -3, axis)) for axis in (0, 1))
    squares = np.nan_to_num(squares)  # Beside a pixel of no weight the NaN stays, and nothing stands out.
    spots = (squares > _ODD_PIXEL * np.minimum(down, across)) & (squares > _ODD_PIXEL * squares.mean())
    rows, columns = (
        (squares > _ODD_PIXEL * beside).mean(axis) > 0.25 for beside, axis in ((down, 1), (across, 0))
    )
    lines = rows[:, None] | columns
    # A probe's vortex or brightest pixel leaves a spot too, so spots are only a hint.
    score = max(_share_score(squares, lines, 0.15), _HINT * _share_score(squares, spots, 0.15))
    return int((spots | lines).sum()), score


def _share_score(squares: np.ndarray, odd: np.ndarray, half_sure: float) -> float:
    share = float(squares[odd].sum(dtype=float) / (squares.sum(dtype=float) or 1))
    return share**2 / (share**2 + half_sure**2)


def distortion(nominal: np.ndarray, positions: np.ndarray) -> Distortion | None:
    """None if the positions are too few, or lie on a line."""
    places, found = nominal - nominal.mean(0), positions - positions.mean(0)
    if len(places) < 6 or (spread := np.linalg.svd(places, compute_uv=False)[-1]) < len(places) ** 0.5:
        return None
    matrix = np.linalg.lstsq(places, found, rcond=None)[0].T
    scatter = np.sqrt(np.square(found - places @ matrix.T).sum() / (2 * len(places) - 6))
    turn = np.arctan2(matrix[0, 1] - matrix[1, 0], np.trace(matrix))
    stretch = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) @ matrix
    scale = float(stretch[0, 0] - 1), float(stretch[1, 1] - 1)
    angles = np.degrees([-turn, np.arctan(2 * stretch[0, 1])]).tolist()
    return Distortion(scale, angles[0], angles[1], float(scatter / spread))
