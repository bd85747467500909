"""What the model needs of a propagator and of a shift. Methods may be called from several threads at once."""

from typing import Any, Protocol

import numpy as np


class Propagator(Protocol):
    """A linear map from waves at the sample, (..., h, w), to waves at the detector, (..., rows, columns).

    Both methods fill `out` and leave `waves` as it is.
    """

    def forward(self, waves: Any, out: Any) -> None: ...

    def adjoint(self, waves: Any, out: Any) -> None: ...


class Shifter(Protocol):
    """Cuts (K, h, w) patches from an object at sub-pixel positions, linearly in the object.

    `positions` is a NumPy array (K, 2), the (row, column) of each patch's first pixel. `order` says how often
    the patches are differentiated by the row and by the column of their position: at most twice in all.
    """

    def forward(self, obj: Any, positions: np.ndarray, out: Any, order: tuple[int, int] = (0, 0)) -> None:
        """Fill `out` with the patches."""

    def adjoint(self, patches: Any, positions: np.ndarray, obj: Any, order: tuple[int, int] = (0, 0)) -> None:
        """Add the adjoint of `forward` to `obj`."""
