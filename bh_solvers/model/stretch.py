"""Steps of the positions that keep the scan's scale.

In the far field a stretch of the scan can pass for a defocus. While the first probe is still far off, the
positions would run along that valley by several per cent, and take hundreds of iterations to come back.
"""

from collections.abc import Callable

import numpy as np

from bh_solvers.parallel.communicator import Communicator

_STRETCHES = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]])


def without_stretch(
    scale: np.ndarray, stated: np.ndarray, comm: Communicator
) -> Callable[[np.ndarray], np.ndarray]:
    """The nearest scaling whose steps have none. scale, stated: (this rank's frames, 2)."""
    sums = comm.sum(np.append(stated.sum(0), len(stated)))
    moves = (stated - sums[:2] / sums[2]) @ _STRETCHES
    inverse = np.linalg.pinv(comm.sum(np.einsum("aki,bki->ab", moves, moves * scale)))

    def scaled(gradient: np.ndarray) -> np.ndarray:
        amounts = inverse @ comm.sum(np.einsum("aki,ki->a", moves, scale * gradient))
        return scale * (gradient - np.tensordot(amounts, moves, 1))

    return scaled
