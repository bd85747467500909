"""When a run that was given no number of iterations stops."""

from collections.abc import Sequence

from bh_solvers.settings import Settings

MOST_ITERATIONS = 1000
_WINDOW = 10
_LEAST = 50  # Under photon noise, the misfit settles before the slow phase does.
_LEAST_FOR_IMAGE = 25  # by when the flat's weight has fallen
_STILL = 0.02  # radians in ten iterations; their turns partly cancel
# The most that the misfit may fall in ten iterations, near the noise and well above it. A faint sample, or a
# run in a tight spot, hardly moves while its misfit still falls.
_GAIN_NEAR_NOISE, _GAIN_ABOVE = 1.4, 1.08
_BORDERLINE = 4, 7  # times the noise. The verdict doubts from 5 on, and a few more steps may clear that.
# A sound fit is within so many times the noise after so many iterations, or gains more than this in ten.
_SOUND, _PATIENCE, _CREEPING = 3, 200, 1.06


def has_converged(misfits: Sequence[float], settings: Settings) -> bool:
    """Whether the last ten iterations changed the misfit by under 2%. What follows is mostly a fit to noise.

    The slower methods creep long before they arrive, so they must get under 0.2%.
    """
    fast = settings.method in ("bh-cg", "bh-qn") and not settings.paper
    if len(misfits) <= _LEAST:
        return False
    last = misfits[-1 - _WINDOW :]
    return max(last) - min(last) < (0.02 if fast else 0.002) * last[-1]


def is_creeping(misfits: Sequence[float], noise: float) -> bool:
    """Whether the fit is slowly making up for what the model lacks, such as the right distance.

    Going on would spoil the image, and wipe out the marks by which the verdict tells the fault.
    """
    late_and_high = len(misfits) > _PATIENCE and misfits[-1] > _SOUND * noise
    return late_and_high and misfits[-1 - _WINDOW] < _CREEPING * misfits[-1]


def is_still(movements: Sequence[float]) -> bool:
    """Whether the last ten iterations have hardly turned the object's phase. movements: their rms turns."""
    return len(movements) >= _LEAST_FOR_IMAGE and sum(movements[-_WINDOW:]) < _STILL


def image_has_settled(misfits: Sequence[float], movements: Sequence[float], noise: float) -> bool:
    """Whether the image is still, and the misfit falls slowly. noise: the misfit that noise alone leaves."""
    if not is_still(movements) or _BORDERLINE[0] * noise < misfits[-1] < _BORDERLINE[1] * noise:
        return False
    gain = _GAIN_NEAR_NOISE if misfits[-1] <= _BORDERLINE[0] * noise else _GAIN_ABOVE
    return misfits[-1 - _WINDOW] < gain * misfits[-1]
