"""From one plane to another, by any `Propagator`."""

from typing import Any

from bh_solvers.model.stage import Stage
from bh_solvers.model.sweep import Chunk
from bh_solvers.operators import Propagator


class Propagation(Stage):
    """window, detector: the (rows, columns) of the waves before and after."""

    place = "propagation"
    linear = True

    def __init__(self, propagator: Propagator, window: tuple[int, ...], detector: tuple[int, ...]) -> None:
        self.propagator, self._window, self._detector = propagator, window, detector

    def forward(self, chunk: Chunk, at: Any, wave: Any) -> Any:
        out = chunk.output((wave.shape[1], *self._detector), wave.dtype)
        self.propagator.forward(wave, out)
        return out

    def adjoint(self, chunk: Chunk, at: Any, wave: Any, g: Any) -> Any:
        out = chunk.output((g.shape[1], *self._window), g.dtype)
        self.propagator.adjoint(g, out)
        return out
