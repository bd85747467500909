"""Rotation angles: whether they can be right, and how much of the half turn each one stands for."""

import numpy as np

from bh_solvers.errors import InputError

FEW_VIEWS = 0.15  # for each voxel across the sample. A back-projection free of streaks takes 1.6.
_SAME_DEG = 1e-3
_WIDE_GAP_DEG = 15.0


def check_angles(angles_deg: np.ndarray, *, steep: bool = False) -> list[str]:
    """Refuse angles that cannot give a volume; return warnings about the others. steep: see `Tilt`."""
    if not np.isfinite(angles_deg).all():
        raise InputError("the angles are not all finite numbers: correct them with --angles")
    directions = _directions(angles_deg)[0]
    if len(directions) < 3:
        raise InputError(f"a volume needs projections from at least 3 directions, not {len(directions)}")
    span = np.ptp(angles_deg)
    if span <= 2 * np.pi + 0.1:
        raise InputError(
            f"the angles span only {span:.3g}°, so they look like radians: give them in degrees with --angles"
        )
    if wedge := missing_wedge(angles_deg, steep=steep):
        directions, _, gaps = _directions(angles_deg / (1 + steep))
        return [
            f"no projection covers the {wedge:.0f}° after {(1 + steep) * directions[gaps.argmax()]:.0f}°"
            f"{', and laminography needs a whole turn' * steep}: edges that run along the missing rays are "
            "not measured, so expect streaks or blur there, and values that are less than quantitative"
        ]
    return []


def missing_wedge(angles_deg: np.ndarray, *, steep: bool = False) -> float:
    """The widest gap between the directions in degrees, or 0 if it is narrow or like the other gaps.

    About a steep axis, opposite views have different directions.
    """
    gaps = (1 + steep) * _directions(angles_deg / (1 + steep))[2]
    return float(gaps.max()) if gaps.max() > _widest_step(gaps) else 0.0


def _widest_step(gaps: np.ndarray) -> float:
    return max(_WIDE_GAP_DEG, 3 * float(np.median(gaps)))


def angle_weights(angles_deg: np.ndarray, *, bridged: bool = True) -> np.ndarray:
    """Each angle's share of the half turn, in radians: half the gap to either neighbour. They sum to π.

    Opposite and repeated projections see the same rays, and divide one share among them.
    bridged: whether the views beside a missing wedge stand in for it. Else the sum is less.
    """
    _, direction, gaps = _directions(angles_deg)
    if not bridged:
        gaps = np.where(gaps > _widest_step(gaps), np.median(gaps), gaps)
    shares = np.radians(gaps + np.roll(gaps, 1)) / 2
    return (shares / np.bincount(direction))[direction]


def pitched_shares(angles: np.ndarray, turns: np.ndarray, most: np.ndarray, views: np.ndarray) -> np.ndarray:
    """(views, turns): the factor on these views' weights if an opposite lay half a turn less `turns` away.

    About a pitched axis that is so, by a turn that depends on the frequency. A half turn of views then sees
    some directions twice at one of its ends, and misses as many at the other, for `most` of which the last
    view stands in. All are in radians.
    """
    order = np.argsort(angles % (2 * np.pi))
    turned = angles[order] % (2 * np.pi)
    gaps = np.diff(turned, append=turned[0] + 2 * np.pi)
    if gaps.max() <= np.radians(2 * _WIDE_GAP_DEG):
        return np.ones((len(views), len(turns)), np.float32)
    order = np.roll(order, -1 - gaps.argmax())
    places = (angles - angles[order[0]]) % (2 * np.pi)
    cell = places.max() / (len(angles) - 1)
    places, span = (places[views] / cell + 0.5).astype(np.float32)[:, None], len(angles) * cell

    def weights(turn: np.ndarray, limit: np.ndarray) -> np.ndarray:
        after, before = (np.float32(edge / cell) for edge in (np.pi - turn, span - np.pi - turn))
        twice = (places - after + 0.5).clip(0, 1) + (before - places + 0.5).clip(0, 1)
        found = 1 - twice.clip(0, 1) / 2
        for view, gap in ((order[0], np.pi + turn - span), (order[-1], np.pi - turn - span)):
            found[views == view] += gap.clip(0, limit + max(np.pi - span, 0)) / (2 * cell)
        return found

    return weights(turns, most) / weights(np.zeros(1), np.zeros(1))


def opposite_views(angles_deg: np.ndarray) -> np.ndarray | None:
    """For each view the one nearest to opposite, or None unless the views go all the way round."""
    order = np.argsort(angles_deg % 360)
    turned = angles_deg[order] % 360
    gaps = np.diff(turned, append=turned[0] + 360)
    if gaps.max() > 2 * _WIDE_GAP_DEG:
        return None
    wanted = (angles_deg + 180) % 360
    either = (np.searchsorted(turned, wanted) - np.array([[0], [1]])) % len(order)
    misses = abs((turned[either] - wanted + 180) % 360 - 180)
    return order[np.where(misses[0] <= misses[1], *either)]


def _directions(angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct directions in [0°, 180°), each angle's index among them, and the gap after each."""
    steps = np.rint(np.asarray(angles_deg) / _SAME_DEG) % round(180 / _SAME_DEG)
    distinct, direction = np.unique(steps, return_inverse=True)
    directions = distinct * _SAME_DEG
    return directions, direction, np.diff(directions, append=directions[:1] + 180)
