"""When a run that was given no number of iterations stops."""

import math
from collections.abc import Sequence

from bh_solvers.settings import Settings

MOST_ITERATIONS = 1000
_WINDOW = 10
_LEAST = 50  # Under photon noise, the misfit settles before the slow phase does.
_LEAST_FOR_IMAGE = 25  # by when the flat's weight has fallen
_STILL = 0.02  # radians in ten iterations; their turns partly cancel
_STILL_WITHOUT_FLAT = 0.01  # Slow phase then drifts steadily one way.
# The most that the misfit may fall in ten iterations, up to so many times the noise. A faint sample, or a run
# in a tight spot, hardly moves while its misfit still falls. The verdict doubts from 5 times on, so a run
# that may soon get under that is given longer.
_GAINS = {4: 1.4, 7: 1.05, math.inf: 1.08}


def has_converged(misfits: Sequence[float], settings: Settings) -> bool:
    """Whether the last ten iterations changed the misfit by under 2%. What follows is mostly a fit to noise.

    The slower methods creep long before they arrive, so they must get under 0.2%.
    """
    fast = settings.method in ("bh-cg", "bh-qn") and not settings.paper
    if len(misfits) <= _LEAST:
        return False
    last = misfits[-1 - _WINDOW :]
    return max(last) - min(last) < (0.02 if fast else 0.002) * last[-1]


def is_still(movements: Sequence[float], limit: float = _STILL) -> bool:
    """Whether the last ten iterations have hardly turned the object's phase. movements: their rms turns."""
    return len(movements) >= _LEAST_FOR_IMAGE and sum(movements[-_WINDOW:]) < limit


def image_has_settled(
    misfits: Sequence[float], movements: Sequence[float], noise: float, *, with_flat: bool = True
) -> bool:
    """Whether the image is still, and the misfit falls slowly. noise: the misfit that noise alone leaves."""
    gain = next((gain for excess, gain in _GAINS.items() if misfits[-1] <= excess * noise), _GAINS[math.inf])
    still = is_still(movements, _STILL if with_flat else _STILL_WITHOUT_FLAT)
    return still and misfits[-1 - _WINDOW] < gain * misfits[-1]
