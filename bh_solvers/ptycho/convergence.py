"""When a run that was given no number of iterations stops."""

from collections.abc import Sequence

from bh_solvers.settings import Settings

MOST_ITERATIONS = 1000
_WINDOW = 10
_LEAST = 50  # Under photon noise, the misfit settles before the slow phase does.


def has_converged(misfits: Sequence[float], settings: Settings) -> bool:
    """Whether the last ten iterations changed the misfit by under 2%. What follows is mostly a fit to noise.

    The slower methods creep long before they arrive, so they must get under 0.2%.
    """
    fast = settings.method in ("bh-cg", "bh-qn") and not settings.paper
    if len(misfits) <= _LEAST:
        return False
    last = misfits[-1 - _WINDOW :]
    return max(last) - min(last) < (0.02 if fast else 0.002) * last[-1]
