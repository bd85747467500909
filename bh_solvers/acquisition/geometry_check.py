"""Check a near-field scan's positions against how the sample moves in its frames.

A (row, column) step is the complex number row + i column here, so that one factor both scales and turns it.
"""

import cmath
import math
from dataclasses import dataclass, field

import numpy as np

from bh_solvers.acquisition import geometry
from bh_solvers.acquisition.correlation import Correlator, spread
from bh_solvers.acquisition.deflection import MIRROR, turn_matrix
from bh_solvers.acquisition.preprocess import Amplitudes
from bh_solvers.acquisition.scan import Scan

SCALE_TOLERANCE = 0.08
"""A smaller error of scale is no alarm: the beam's own curvature can cause it, and refinement mends it."""
_FALSE_ALARM = 1e-5
"""A disagreement is clear if random stage errors would give it less often than this."""
_PIXELS_READ, _PIXELS_CORRELATED = 1 << 24, 1 << 21
_RANKS = (1, 2, 3, 5, 8, 13, 21, 34)
_TURNS = ("y,x", "-x,y", "-y,-x", "x,-y")
"""The axes that turn a step by 0, 1, 2 and 3 times 90°."""


@dataclass(frozen=True, eq=False, kw_only=True)
class GeometryCheck:
    """What the frames say of the positions: the true ones are `scale` times the scan's, taken along `axes`.

    axes: spelt as --position-axes, relative to the scan as loaded. "y,x" unless it is clearly wrong.
    scale: above 1 if the sample moves farther in the frames than the positions say.
    scale_error: the standard error of `scale`, relative to it.
    turn_degrees: the rotation from rows towards columns that is left after `axes`.
    confidence: the share of the measured motion that all this explains, from 0 to 1.
    conclusive: whether the frames tell at all. If not, axes and scale are the scan's own.
    wrong_scale, wrong_turn: whether `scale` is clearly not 1, and the turn more than refinement mends.
    far_field: whether this is the check of ptycho/far_geometry.py, which tells no scale and no steps.
    expected, measured: (P, 2), (row, column) steps between pairs of frames in pixels, by the scan's
        positions and by registration.
    """

    axes: str = "y,x"
    scale: float = 1.0
    scale_error: float = math.inf
    turn_degrees: float = 0.0
    confidence: float = 0.0
    conclusive: bool = False
    wrong_scale: bool = False
    wrong_turn: bool = False
    far_field: bool = False
    expected: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    measured: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))

    @property
    def wrong_axes(self) -> bool:
        return self.axes != "y,x"

    @property
    def disagrees(self) -> bool:
        """Whether frames and positions clearly disagree."""
        return self.wrong_axes or self.wrong_scale or self.wrong_turn

    @property
    def matrix(self) -> np.ndarray:
        """What puts a position's axes right, and a wrong turn."""
        return turn_matrix(self.turn_degrees * self.wrong_turn) @ axes_matrix(self.axes)

    @property
    def may_be_across_focus(self) -> bool:
        """Whether both axes are negated. A sample on the other side of the focus moves in just that way."""
        return self.axes == "-y,-x"

    @property
    def corrected(self) -> np.ndarray:
        """`expected` with axes and scale put right."""
        return self.scale * self.expected @ axes_matrix(self.axes).T

    def position_axes(self, given: str | None = None) -> str:
        """The value of --position-axes that is right, for a scan that was loaded with `given`."""
        return _spelling(axes_matrix(self.axes) @ axes_matrix(given or "y,x"))

    def position_turn(self, given: float = 0.0) -> float:
        """The value of --position-turn that goes with `position_axes`. A mirror reverses the given turn."""
        kept = given * np.linalg.det(axes_matrix(self.axes))
        return round(float(kept + self.turn_degrees * self.wrong_turn), 1) + 0.0

    def focus_distance_m(
        self, magnification: float, distance_m: float, *, across: bool = False
    ) -> float | None:
        """The focus-to-sample distance that gives the measured scale; None if that needs no focus.

        magnification, distance_m: the signed magnification that the scan was loaded with (1 without a
            focus), and the real distance from sample to detector.
        across: put the sample on the other side of the focus, in place of negating both axes.
        """
        wanted = magnification * self.scale * (-1 if across else 1)
        if abs(wanted - 1) < SCALE_TOLERANCE:
            return None
        return geometry.focus_distance_for(wanted, distance_m)


def check_geometry(scan: Scan) -> GeometryCheck:
    """Register a sample of the frames. A far-field scan, or one of under 4 frames, is inconclusive."""
    count, height, width = scan.frames.shape
    if scan.far_field or count < 4 or min(height, width) < 16:
        return GeometryCheck()
    points = _complex(scan.positions)
    frames = _choose_frames(points, int(np.clip(_PIXELS_READ // (height * width), 12, 128)))
    correlator = Correlator(Amplitudes(scan, remove_zingers=False), None, frames.tolist())
    most = int(np.clip(_PIXELS_CORRELATED * correlator.bin**2 // (height * width), 40, 200))
    pairs = frames[_choose_pairs(points[frames], most)]
    measured = correlator.shifts(pairs)
    told = ~np.isnan(measured[:, 0])
    pairs = pairs[told]
    return _judge(pairs, scan.positions[pairs[:, 1]] - scan.positions[pairs[:, 0]], measured[told])


def axes_matrix(axes: str) -> np.ndarray:
    """The matrix that `axes`, such as "-y,x", applies to a (row, column) position."""
    names = axes.replace("−", "-").lower().split(",")
    return np.array([[(-1.0 if "-" in name else 1.0) * (axis in name) for axis in "yx"] for name in names])


def axes_and_turn(matrix: np.ndarray) -> tuple[str, float]:
    """An orthogonal matrix or its negative, as axes and then a turn of up to 45°."""
    mirror = MIRROR if np.linalg.det(matrix) < 0 else np.eye(2)
    cos, sin = (matrix @ mirror)[:, 0]
    degrees = math.degrees(math.atan2(sin, cos))
    turns = round(degrees / 90)
    return _spelling(axes_matrix(_TURNS[turns % 2]) @ mirror), degrees - 90 * turns


def _spelling(matrix: np.ndarray) -> str:
    return ",".join("-" * int(row.sum() < 0) + "yx"[np.abs(row).argmax()] for row in matrix)


def _complex(steps: np.ndarray) -> np.ndarray:
    return steps[:, 0] + 1j * steps[:, 1]


def _choose_frames(points: np.ndarray, most: int) -> np.ndarray:
    """Frames near the middle, which overlap at any scale, and others from all over the scan."""
    outward = np.argsort(np.abs(points - np.median(points.real) - 1j * np.median(points.imag)))
    rest = outward[most // 2 :].tolist()
    return np.sort(outward[: most // 2].tolist() + spread(rest, most - most // 2))


def _choose_pairs(points: np.ndarray, most: int) -> np.ndarray:
    """Near pairs and far ones, since it is not known how many pixels a step is."""
    order = np.argsort(np.abs(points[:, None] - points), axis=1)
    pairs = np.array(
        [(i, order[i, rank]) for i in range(len(points)) for rank in _RANKS if rank < len(points)]
    )
    pairs = np.unique(np.sort(pairs[points[pairs[:, 0]] != points[pairs[:, 1]]], axis=1), axis=0)
    return pairs[np.sort(np.random.default_rng(0).permutation(len(pairs))[:most])]


def _judge(pairs: np.ndarray, expected: np.ndarray, measured: np.ndarray) -> GeometryCheck:
    """Fit expected = factor · measured, for it is the stage that errs, and test it against factor 1."""
    unknown = GeometryCheck(expected=expected, measured=measured)
    if len(pairs) < 4:
        return unknown
    stage, seen = _complex(expected), _complex(measured)
    kept = min((_inliers(stage, seen), _inliers(stage, seen.conj())), key=lambda fit: fit[0])[1]
    stage, seen = stage[kept], seen[kept]
    freedom = 2 * _independent(pairs[kept]) - 2  # two numbers a step, less the two of the fit
    if freedom < 3 or kept.mean() < 0.6:
        return unknown
    if _straightness(seen) > 0.9 and _straightness(stage) < 0.7:
        # What moves along one line under a scan in two is the beam, behind a faint sample.
        return unknown
    power = np.vdot(seen, seen).real
    # No shift is measured to better than a few tenths of a pixel.
    floor = 0.1 * len(stage) * np.vdot(stage, stage).real / power

    def misfit(factor: complex, steps: np.ndarray) -> float:
        return float(np.sum(np.abs(stage - factor * steps) ** 2) + floor)

    def beats(better: float, worse: float) -> bool:
        return better < worse * _FALSE_ALARM ** (2 / freedom)

    plain, flipped = np.vdot(seen, stage) / power, np.vdot(seen.conj(), stage) / power
    mirror = beats(misfit(flipped, seen.conj()), misfit(plain, seen))
    factor, steps = (flipped, seen.conj()) if mirror else (plain, seen)
    best = misfit(factor, steps)
    if not beats(best, misfit(0, seen)) or best > 0.6 * misfit(0, seen):
        return unknown

    # With a mirror, seen = conj(stage) / conj(factor): the columns are negated first, then it turns.
    angle = cmath.phase(factor) if mirror else -cmath.phase(factor)
    turns = round(angle / (math.pi / 2))
    if not mirror and not beats(best, misfit(max(factor.real, 0), seen)):
        turns = 0
    matrix = axes_matrix(_TURNS[turns % 4]) @ axes_matrix("y,-x" if mirror else "y,x")
    scale = float(1 / abs(factor))
    scale_error = scale * math.sqrt(best / (freedom * power))
    # Steps of only a few pixels are measured with a bias of up to a pixel.
    tolerance = max(SCALE_TOLERANCE, math.sqrt(len(seen) / power), 4 * scale_error)
    return GeometryCheck(
        axes=_spelling(matrix),
        scale=scale,
        scale_error=scale_error,
        turn_degrees=math.degrees(angle) - 90 * turns,
        confidence=1 - best / misfit(0, seen),
        conclusive=True,
        wrong_scale=abs(math.log(scale)) > tolerance and beats(best, misfit(factor * scale, steps)),
        expected=expected,
        measured=measured,
    )


def _independent(pairs: np.ndarray) -> float:
    """How many independent steps these are worth, given that pairs share frames (Satterthwaite's count)."""
    uses = np.bincount(pairs.ravel())
    return float(uses.sum() ** 2 / np.sum(uses**2 + uses))


def _straightness(steps: np.ndarray) -> float:
    """1 for steps along one line, 0 for steps that favour no direction."""
    return float(abs(np.sum(steps**2)) / max(np.vdot(steps, steps).real, 1e-300))


def _inliers(stage: np.ndarray, seen: np.ndarray) -> tuple[float, np.ndarray]:
    """The least median misfit of stage = factor · seen, and the pairs that are not far beyond it."""
    residuals = np.abs(stage - (stage / seen)[:, None] * seen)
    medians = np.median(residuals, axis=1)
    best = medians.argmin()
    pixel = abs(stage[best] / seen[best])
    return float(medians[best]), residuals[best] <= 4 * medians[best] + pixel
