"""When a run that was given no number of iterations stops."""

from collections.abc import Sequence

MOST_ITERATIONS = 1000


def has_converged(misfits: Sequence[float]) -> bool:
    return len(misfits) > 30 and abs(misfits[-11] - misfits[-1]) < 0.01 * misfits[-1]
