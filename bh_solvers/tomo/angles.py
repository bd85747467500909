"""Rotation angles: whether they can be right, and how much of the half turn each one stands for."""

import numpy as np

from bh_solvers.errors import InputError

_SAME_DEG = 1e-3
_WIDE_GAP_DEG = 15.0


def check_angles(angles_deg: np.ndarray) -> list[str]:
    """Refuse angles that cannot give a volume; return warnings about the others."""
    if not np.isfinite(angles_deg).all():
        raise InputError("the angles are not all finite numbers: correct them with --angles")
    directions, _, gaps = _directions(angles_deg)
    if len(directions) < 3:
        raise InputError(f"a volume needs projections from at least 3 directions, not {len(directions)}")
    span = np.ptp(angles_deg)
    if span <= 2 * np.pi + 0.1:
        raise InputError(
            f"the angles span only {span:.3g}°, so they look like radians: give them in degrees with --angles"
        )
    if gaps.max() > max(_WIDE_GAP_DEG, 3 * np.median(gaps)):
        return [
            f"no projection covers the {gaps.max():.0f}° after {directions[gaps.argmax()]:.0f}°: "
            "expect streaks, and values that are not quantitative"
        ]
    return []


def angle_weights(angles_deg: np.ndarray) -> np.ndarray:
    """Each angle's share of the half turn, in radians: half the gap to either neighbour. They sum to π.

    Opposite and repeated projections see the same rays, and divide one share among them.
    """
    _, direction, gaps = _directions(angles_deg)
    shares = np.radians(gaps + np.roll(gaps, 1)) / 2
    return (shares / np.bincount(direction))[direction]


def _directions(angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct directions in [0°, 180°), each angle's index among them, and the gap after each."""
    steps = np.rint(np.asarray(angles_deg) / _SAME_DEG) % round(180 / _SAME_DEG)
    distinct, direction = np.unique(steps, return_inverse=True)
    directions = distinct * _SAME_DEG
    return directions, direction, np.diff(directions, append=directions[:1] + 180)
