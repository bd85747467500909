"""What a fit's residual shows: its spectrum, and the marks that each fault of the model leaves in it."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from bh_solvers.significance import is_significant

_RINGS, _INNER = 8, np.s_[:, 1:-1, 1:-1]
_HINT = 0.42  # a score above the usual guesses, and below a mark
_FEW = 0.05  # of the frames; more odd ones are a fault of the model
_FRAME_GAP = 1.35  # Sound frames follow each other within some per cent.
_ODD_PIXEL = 5.0  # Over 12 frames, noise alone gives such a mean square once in 10⁸.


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


class Residual:
    """What an effect looks for its mark in. Images lack their outermost pixels, and have a mean model of one.

    point: the model's. changes(directions, pairs): for each (a, b) of pairs(wave, *its tangents along the
        directions) on the detector, Re(conj(a) b) as a change of the counts. Every rank must call it.
    values, modelled, good: the residual, the model's amplitude, and where a pixel has weight.
    slope: of the amplitude against the counts, but finite in the dark.
    """

    def __init__(
        self, sample: Sample, far_field: bool, point: Mapping[str, Any], changes: Callable[..., list[Any]]
    ) -> None:
        self.far_field, self.point, self.changes = far_field, point, changes
        self._sample, self._unit = sample, np.float32(float(sample.modelled.mean(dtype=float)) or 1.0)
        self.good, self.values = sample.measured[_INNER] >= 0, sample.residual[_INNER] / self._unit
        self.modelled = sample.modelled[_INNER] / self._unit
        self.slope = 1 / (self.modelled + np.float32(0.01))

    def correlation(self, change: np.ndarray) -> float:
        """With a change of the amplitudes."""
        change = self._by_frame(change)
        return float(
            np.vdot(change, self.values) / (np.linalg.norm(change) * np.linalg.norm(self.values) or 1)
        )

    def with_counts(self, change: np.ndarray) -> float:
        """The correlation with a change of the counts."""
        return self.correlation(change[_INNER] / self._unit**2 * self.slope)

    @cached_property
    def spread(self) -> float:
        """The median frame's correlation with light that goes to the neighbouring pixels."""
        change = self._by_frame(laplacian((self._sample.modelled / self._unit) ** 2)[_INNER] * self.slope)
        pairs = (change, self.values), (change, change), (self.values, self.values)
        both, a, b = (np.einsum("kyx,kyx->k", *pair) for pair in pairs)
        return float(np.median(both / np.maximum(np.sqrt(a * b), 1e-30)))

    @property
    def clipping(self) -> float:
        """The correlation with a loss in the brightest pixels."""
        bright = np.quantile(self.modelled[:, ::3, ::3], 0.95).astype(np.float32)
        return self.correlation(-np.maximum(self.modelled - bright, 0))

    @property
    def is_too_rough(self) -> bool:
        """Frames that contradict each other leave a model that is far rougher than they are."""
        return _roughness(self.values) > 3 * _roughness(self.modelled + self.values)

    def _by_frame(self, change: np.ndarray) -> np.ndarray:
        """Without what all frames share, which the probe has taken up."""
        change = change * self.good
        return (change - change.sum(0) / np.maximum(self.good.sum(0), 1).astype(np.float32)) * self.good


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


class Distortion(NamedTuple):
    """The linear part of the position corrections. scale: (rows, columns), 0.02 for 2% further apart.

    turn_deg: anticlockwise in the picture. error: the standard error of a scale, or of an angle in radians.
    """

    scale: tuple[float, float]
    turn_deg: float
    shear_deg: float
    error: float = 0.0

    @property
    def sentence(self) -> str:
        """Empty if the stage's random errors explain it, or if it is under 0.2%."""
        largest = max(*map(abs, self.scale), *(abs(math.radians(x)) for x in (self.turn_deg, self.shear_deg)))
        if largest < 0.002 or not is_significant(largest, self.error):
            return ""
        return (
            f"The positions were scaled by {self.scale[0]:+.1%} in rows and {self.scale[1]:+.1%} in columns, "
            f"turned by {self.turn_deg:+.2f}° and sheared by {self.shear_deg:+.2f}°."
        )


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
