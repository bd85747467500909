"""An object for each view, whose unknown is the logarithm of its transmission.

A step in it turns the phase at constant modulus, which the slow phase of a thick sample needs. The
transmission itself is made when a thread comes to that view, so a thread holds only one.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from bh_solvers.kernels.exponential import Tiling
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.exit_waves import ExitWaves
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.problem import Model
from bh_solvers.model.stage import Stage, Unknown
from bh_solvers.model.sweep import Chunk


def with_object_for_each_view(
    model: Model, views: Sequence[int], tiling: Tiling, scale: Callable[[Any], Any] | None = None
) -> Model:
    """views: how many frames each has. scale: preconditions the logarithms; see `ByView`."""
    stages = [ByView(stage, tiling, scale) if stage.place == "sample" else stage for stage in model.stages]
    fixed = [*model.fixed, "object", *["exposures"] * bool(scale)]
    return replace(
        model, stages=stages, views=views, fixed=fixed, algebra=model.algebra.with_local(["object"])
    )


class ByView(Stage):
    """The `sample` stage, on the tile of each frame's view. Positions are within a tile.

    logarithms: (views, columns, channels, rows); see `Tiling`.
    exposures: (frames, 1), added to the logarithm. A view's frames have the same, and share its gradient.
    object: a typical tile, from which the preconditioner takes the transmission. It is held.
    scale: preconditions the logarithms, and the exposures are then held. Without it both are the image of
        other unknowns, which have a preconditioner of their own.
    """

    place, curved = "sample", True

    def __init__(self, sample: Stage, tiling: Tiling, scale: Callable[[Any], Any] | None) -> None:
        self._sample, self._tiling, self._scale = sample, tiling, scale
        self.unknowns = (
            *sample.unknowns,
            Unknown("logarithms", "per_view"),
            Unknown("exposures", "per_frame"),
        )

    def around(self, point: Blocks, kernels: Any) -> "_Tiles":
        return _Tiles(point, self._sample.around(point, kernels), self._tiling)

    def forward(self, chunk: Chunk, at: "_Tiles", wave: Any) -> Any:
        return self._sample.forward(chunk, at.of(chunk), wave)

    def tangent(self, chunk: Chunk, at: "_Tiles", wave: Any, d_wave: Any, u: Blocks) -> Any:
        return self._sample.tangent(chunk, at.of(chunk), wave, d_wave, self._on_tile(chunk, at, u))

    def adjoint(self, chunk: Chunk, at: "_Tiles", wave: Any, g: Any) -> Any:
        chunk.after_view("object", lambda: self._fold(chunk, at.of(chunk).obj, chunk.gradient("object")))
        return self._sample.adjoint(chunk, at.of(chunk), wave, g)

    def second_order_term(self, chunk: Chunk, at: "_Tiles", wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        """The exponential is its own derivative, so its part is the adjoint with the tile's change."""
        u, g_tile = self._on_tile(chunk, at, u), chunk.kernels.xp.zeros_like(at.point["object"])
        self._sample.adjoint(chunk.writing("unused").discarding(object=g_tile), at.of(chunk), wave, g)
        self._fold(chunk, u["object"], g_tile)
        chunk.after_view("object", lambda: self._fold(chunk, at.of(chunk).obj, chunk.gradient("object")))
        return self._sample.second_order_term(chunk, at.of(chunk), wave, d_wave, u, g)

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        own = {"logarithms": self._scale} if self._scale else {}
        return {**self._sample.scalings(lighting), **own}

    def _on_tile(self, chunk: Chunk, at: "_Tiles", u: Blocks) -> Blocks:
        """The direction with the change of this view's tile for its object."""

        def change() -> Any:
            tile, first = at.of(chunk).obj, chunk.frames.start
            if callable(u["object"]):
                return u["object"](tile)
            out = chunk.kernels.empty(tile.shape, tile.dtype)
            exposure = 0.0 if u["exposures"] is None else u["exposures"][first, 0]
            air = np.exp(at.point["exposures"][first, 0])
            self._tiling.tangent(tile, air, u["logarithms"][chunk.view], exposure, out)
            return out

        return u | {"object": chunk.once(id(u), change)}

    def _fold(self, chunk: Chunk, tile: Any, g_tile: Any) -> None:
        g_exposure = self._tiling.adjoint(tile, g_tile, chunk.gradient("logarithms")[chunk.view])
        if (table := chunk.gradient("exposures")) is not None:
            table[0] += g_exposure


class _Tiles:
    """At one point: for each thread, the sample's exit waves on the view that it last worked on."""

    def __init__(self, point: Blocks, exit_waves: ExitWaves, tiling: Tiling) -> None:
        self.point, self._exit_waves, self._tiling = point, exit_waves, tiling
        self._last: dict[int, tuple[int, ExitWaves]] = {}

    def of(self, chunk: Chunk) -> ExitWaves:
        view, own = self._last.get(chunk.member, (None, None))
        if own is None:
            own = copy(self._exit_waves)
            own.obj = chunk.kernels.empty(own.obj.shape, own.obj.dtype)
        if view != chunk.view:
            exposure = self.point["exposures"][chunk.frames.start, 0]
            self._tiling.exponential(self.point["logarithms"][chunk.view], exposure, own.obj)
            self._last[chunk.member] = chunk.view, own
        return own
