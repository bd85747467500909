"""Steps of the positions that keep the scan's scale.

In the far field a stretch of the scan can pass for a defocus. While the first probe is still far off, the
positions would run along that valley by several per cent, and take hundreds of iterations to come back.
"""

from collections.abc import Callable

import numpy as np

from bh_solvers.acquisition.table import scan_means
from bh_solvers.parallel.communicator import Communicator

_STRETCHES = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]])


def without_stretch(
    scale: np.ndarray, stated: np.ndarray, comm: Communicator, scans: np.ndarray | None = None
) -> Callable[[np.ndarray], np.ndarray]:
    """The nearest scaling whose steps have none. scale, stated: (this rank's frames, 2).

    scans: the scan of each of these frames, if there are several. Each then keeps its own scale.
    """
    count = 1 if scans is None else 1 + max(comm.gather(int(scans.max(initial=0))))
    column = np.zeros(len(stated), int) if scans is None else scans

    def means(rows: np.ndarray) -> np.ndarray:
        return scan_means(rows, column, count, comm)

    moves = (stated - means(stated)[column]) @ _STRETCHES
    products = means(np.einsum("aki,bki->kab", moves, moves * scale).reshape(-1, 9))
    inverses = np.linalg.pinv(products.reshape(-1, 3, 3))

    def scaled(gradient: np.ndarray) -> np.ndarray:
        amounts = np.einsum("sab,sb->sa", inverses, means(np.einsum("aki,ki->ka", moves, scale * gradient)))
        return scale * (gradient - np.einsum("ka,aki->ki", amounts[column], moves))

    return scaled
