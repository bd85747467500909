"""The stages of several distances. Frames are listed angle after angle, with every plane at each."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.model.exit_waves import ExitWaves
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.resampler import FusedResampling, Resampler
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.stages.sample import Sample
from bh_solvers.model.stages.varying_probe import VaryingProbe
from bh_solvers.model.sweep import Chunk
from bh_solvers.operators import Propagator

_BOOST = 0.8, 1.2  # of the probes' slow phase, as for the probe of a scan
_OWN = 0.05  # the share of the step that each plane's probe takes by itself
_POSITION_STEP = 8.0  # A frame's object follows it most of the way, so its position is that much less stiff.
_STIFFNESS_FLOOR = 0.3  # of the mean over the positions


def _planes_of(chunk: Chunk, planes: int) -> list[int]:
    return [frame % planes for frame in range(chunk.frames.start, chunk.frames.stop)]


class PlaneProbes(Stage):
    """probe: (planes, h, w) complex in √counts, each on the detector's grid as it falls on its plane.

    flats: (planes,), how many frames' worth of flats each probe is fitted to besides.
    ways: from the first plane to each. step: the probes' against the object's.
    """

    place = "probe"
    unknowns = (Unknown("probe"),)

    def __init__(self, flats: np.ndarray, ways: Sequence[Propagator], step: float) -> None:
        self._flats, self._ways, self._step = flats, ways, step

    def forward(self, chunk: Chunk, at: Blocks, wave: None) -> Any:
        probes = at["probe"]
        first, count = chunk.frames.start % len(probes), chunk.frames.stop - chunk.frames.start
        if first + count <= len(probes):
            return probes[first : first + count, None]
        out = chunk.output((1, *probes.shape[1:]), probes.dtype)
        for each, plane in zip(out, _planes_of(chunk, len(probes)), strict=True):
            each[0] = probes[plane]
        return out

    def tangent(self, chunk: Chunk, at: Blocks, wave: None, d_wave: None, u: Blocks) -> Any:
        return self.forward(chunk, u, None)

    def adjoint(self, chunk: Chunk, at: Blocks, wave: None, g: Any) -> None:
        gradient = chunk.gradient("probe")
        for each, plane in zip(g, _planes_of(chunk, len(gradient)), strict=True):
            gradient[plane] += each[0]

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        probes, maps = lighting.point["probe"], []
        for probe, flats in zip(probes, self._flats.tolist(), strict=True):
            power = lighting.grid.restrict(probe, probe, False)
            scale = np.full_like(power, self._step / (lighting.frames / len(probes) + flats))
            maps.append((scale, np.sqrt(scale * (power.sum() / (power * power).sum()))))
        each, first = lighting.boosting(probes, maps, _BOOST), lighting.boosting(probes[:1], maps[:1], _BOOST)

        def scaled(gradient: np.ndarray) -> np.ndarray:
            """It is one beam that passes all planes, so most of the step is one change of it."""
            moved = np.empty_like(gradient)
            for way, g, out in zip(self._ways, gradient, moved, strict=True):
                way.adjoint(g, out)
            common = first(moved.mean(0, keepdims=True))[0]
            for way, out in zip(self._ways, moved, strict=True):
                way.forward(common, out)
            return (1 - _OWN) * moved + _OWN * each(gradient)

        return {"probe": scaled if len(probes) > 1 else each}

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        """The plan counts the first probe itself."""
        return Footprint((len(self._flats) - 1) * math.prod(window), 3)


class Flux(VaryingProbe):
    """weights: (frames, 1), a factor on each frame's amplitude. It stands where the waves are smallest."""

    place = "detector"

    def __init__(self) -> None:
        super().__init__(0)

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        probes = lighting.point["probe"]
        return {"weights": len(probes) / float(lighting.algebra.kernels.dot(probes, probes))}


class MagnifiedSample(Sample):
    """object: a tile of transmission for each angle, one below the other, with the first plane's pixel.
    positions: (row, column) in its tile of each frame's first wave pixel, were it of the first plane.

    pitches: each plane's pixel in the object's. tile: its (rows, columns).
    """

    def __init__(self, pitches: np.ndarray, tile: tuple[int, int]) -> None:
        super().__init__(Resampler(tile[0]))
        self._pitches, self._tile = pitches, tile

    def around(self, point: Blocks, kernels: Any) -> ExitWaves:
        tiles, planes = np.divmod(np.arange(len(point["positions"])), len(self._pitches))
        windows = np.column_stack([point["positions"], self._pitches[planes], tiles])
        kind = FusedResampling if point["object"].dtype == np.complex64 else ExitWaves
        return kind(kernels, self.shifter, point["object"], windows)

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        """The object is the image of other unknowns, which have scalings of their own."""
        found: dict[str, Any] = {"object": 1.0}
        if (stiffness := lighting.stiffness.get("positions")) is not None:
            mean = lighting.over_frames(stiffness) / (2 * lighting.frames)
            found["positions"] = _POSITION_STEP / (
                stiffness + _STIFFNESS_FLOOR * mean + lighting.residual + 1e-30
            )
        return found

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        """Whoever makes the tiles plans for them."""
        return Footprint(0, 9)


class PlanePropagation(Stage):
    """Each plane's own way to the detector. window, detector: the (rows, columns) before and after."""

    place = "propagation"
    linear = True

    def __init__(
        self, propagators: Sequence[Propagator], window: tuple[int, ...], detector: tuple[int, ...]
    ) -> None:
        self._propagators, self._window, self._detector = propagators, window, detector

    def forward(self, chunk: Chunk, at: Any, wave: Any) -> Any:
        out = chunk.output((wave.shape[1], *self._detector), wave.dtype)
        for i, plane in enumerate(_planes_of(chunk, len(self._propagators))):
            self._propagators[plane].forward(wave[i], out[i])
        return out

    def adjoint(self, chunk: Chunk, at: Any, wave: Any, g: Any) -> Any:
        out = chunk.output((g.shape[1], *self._window), g.dtype)
        for i, plane in enumerate(_planes_of(chunk, len(self._propagators))):
            self._propagators[plane].adjoint(g[i], out[i])
        return out


class Gain(Stage):
    """A fixed factor on each frame's wave."""

    place = "detector"
    linear = True

    def __init__(self, factors: np.ndarray) -> None:
        self._factors = factors.astype(np.float32).reshape(-1, 1, 1, 1)

    def forward(self, chunk: Chunk, at: Any, wave: Any) -> Any:
        return wave * self._factors[chunk.frames]

    def adjoint(self, chunk: Chunk, at: Any, wave: Any, g: Any) -> Any:
        return self.forward(chunk, at, g)
