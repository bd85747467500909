"""The stages of several distances. Frames are listed angle after angle, with every plane at each."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bh_solvers.kernels.device import namespace
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.exit_waves import ExitWaves
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.resampler import Resampler, magnified_waves_at
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.stages.probe import BOOST, mode_maps
from bh_solvers.model.stages.sample import Sample
from bh_solvers.model.sweep import Chunk
from bh_solvers.operators import Propagator

_OWN = 0.3  # the share of the step that each plane's probe takes by itself
_PHASE_STEP = 4.0
"""More, for the beam's phase on the detector. Every frame shows its modulus there, but the phase shows only
where a sample mixes the rays: about a fifth as much."""


def _planes_of(chunk: Chunk, planes: int) -> list[int]:
    return [frame % planes for frame in range(chunk.frames.start, chunk.frames.stop)]


def through(ways: Sequence[Propagator], probes: Any, *, back: bool = False) -> Any:
    """Each plane's modes by its own propagator, which keeps their shape."""
    given = probes.reshape(len(ways), -1, *probes.shape[1:])
    out = namespace(probes).empty_like(given)
    for plane, way in enumerate(ways):
        (way.adjoint if back else way.forward)(given[plane], out[plane])
    return out.reshape(probes.shape)


class PlaneProbes(Stage):
    """probe: (planes × modes, h, w) complex in √counts: each plane's modes in turn, as they fall on it.

    flats: (planes,), how many frames' worth of flats each plane's probe is fitted to besides.
    ways: from the first plane to each. onwards: from each to the detector's plane, with the rim.
    step: the probes' against the object's.
    """

    place = "probe"
    unknowns = (Unknown("probe"),)

    def __init__(
        self, flats: np.ndarray, ways: Sequence[Propagator], onwards: Sequence[Propagator], step: float
    ) -> None:
        self._flats, self._ways, self._onwards, self._step = flats, ways, onwards, step

    def forward(self, chunk: Chunk, at: Blocks, wave: None) -> Any:
        probes = self._by_plane(at["probe"])
        first, count = chunk.frames.start % len(probes), chunk.frames.stop - chunk.frames.start
        if first + count <= len(probes):
            return probes[first : first + count]
        out = chunk.output(probes.shape[1:], probes.dtype)
        for i, plane in enumerate(_planes_of(chunk, len(probes))):
            out[i] = probes[plane]
        return out

    def tangent(self, chunk: Chunk, at: Blocks, wave: None, d_wave: None, u: Blocks) -> Any:
        return self.forward(chunk, u, None)

    def adjoint(self, chunk: Chunk, at: Blocks, wave: None, g: Any) -> None:
        if g is not self.gradient_buffer(chunk):
            gradient = self._by_plane(chunk.gradient("probe"))
            for i, plane in enumerate(_planes_of(chunk, len(gradient))):
                gradient[plane] += g[i]

    def gradient_buffer(self, chunk: Chunk) -> Any:
        planes, first = len(self._ways), chunk.frames.start % len(self._ways)
        last = first + chunk.frames.stop - chunk.frames.start
        return chunk.part_of_gradient("probe", planes, first, last) if last <= planes else None

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        probes, planes, maps = lighting.point["probe"], len(self._ways), []
        modes = len(probes) // planes
        for plane, flats in enumerate(self._flats.tolist()):
            powers = lighting.mode_powers[plane * modes : (plane + 1) * modes]
            maps += mode_maps(lighting, powers, self._step / (lighting.frames / planes + flats))
        each, first = (lighting.boosting(probes[:n], maps[:n], BOOST) for n in (len(probes), modes))

        def scaled(gradient: Any) -> Any:
            """It is one beam that passes all planes, so most of the step is one change of it."""
            common = first(self._by_plane(through(self._ways, gradient, back=True)).mean(0))
            moved = through(self._ways, namespace(common).concatenate([common] * planes))
            return (1 - _OWN) * moved + _OWN * each(gradient)

        step = _PHASE_STEP * min(self._step, 1) / (lighting.frames / planes + self._flats.mean())
        usual, turning = scaled if planes > 1 else each, self._turning(probes, float(step))
        return {"probe": lambda gradient: usual(gradient) + turning(gradient)}

    def _turning(self, probes: Any, step: float) -> Callable[[Any], Any]:
        """Keeps the part of a gradient that turns the beam's phase in the detector's plane."""
        carriers = through(self._onwards, probes)
        power = abs(carriers) ** 2
        weights = step / (power + 0.01 * power.mean())

        def turning(gradient: Any) -> Any:
            turns = (carriers.conj() * through(self._onwards, gradient)).imag * weights
            return through(self._onwards, 1j * turns * carriers, back=True)

        return turning

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        """The modes are not mixed, so that each stays one beam through the planes."""
        return {"probe": point["probe"].copy()}

    def _by_plane(self, probes: Any) -> Any:
        return probes.reshape(len(self._ways), -1, *probes.shape[1:])


class MagnifiedSample(Sample):
    """object: the transmission, with the first plane's pixel.
    positions: (row, column) on it of each frame's first wave pixel, were it of the first plane.
    weights: (frames, 1), the root of each frame's flux. Each frame is an exposure of its own, minutes from
        the next plane's, and the resampler applies the factor at no cost.

    pitches: each plane's pixel in the object's.
    """

    unknowns = (*Sample.unknowns, Unknown("weights", "per_frame"))
    position_step = 8.0  # A frame's object follows it most of the way, so it is that much less stiff.

    def __init__(self, pitches: np.ndarray) -> None:
        super().__init__(Resampler())
        self._pitches = pitches

    def around(self, point: Blocks, kernels: Any) -> ExitWaves:
        windows = np.column_stack([point["positions"], np.resize(self._pitches, len(point["positions"]))])
        factors, window = point["weights"][:, 0], point["probe"].shape[1:]
        return magnified_waves_at(kernels, point["object"], windows, factors, window)

    def tangent(self, chunk: Chunk, at: ExitWaves, wave: Any, d_wave: Any, u: Blocks) -> Any:
        out = chunk.output(wave.shape[1:], wave.dtype)
        at.tangent(chunk.frames, wave, u["object"], d_wave, _moves(chunk, u), out)
        return out

    def adjoint(self, chunk: Chunk, at: ExitWaves, wave: Any, g: Any) -> Any:
        return self._pulled(chunk, at.adjoint, wave, (), g)

    def second_order_term(
        self, chunk: Chunk, at: ExitWaves, wave: Any, d_wave: Any, u: Blocks, g: Any
    ) -> Any:
        return self._pulled(chunk, at.adjoint_tangent, wave, (u["object"], d_wave, _moves(chunk, u)), g)

    def _pulled(self, chunk: Chunk, adjoint: Any, wave: Any, direction: tuple[Any, ...], g: Any) -> Any:
        out, sums = chunk.zeros(wave), chunk.kernels.xp.zeros((len(g), 5))
        adjoint(chunk.frames, wave, *direction, g, chunk.gradient("object"), out, sums)
        for name, part in (("positions", sums[:, :4]), ("weights", sums[:, 4:])):
            if (table := chunk.gradient(name)) is not None:
                table += part
        return out

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        return super().start({"weights": np.ones((len(point["positions"]), 1))} | point, mean_counts)

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        probes = lighting.point["probe"]
        light = float(lighting.algebra.kernels.dot(probes, probes)) / len(self._pitches)
        return super().scalings(lighting) | {"weights": 1 / light}

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        found = super().results(point, used)
        return {"flux": found.pop("weights")[:, 0] ** 2} | found

    def from_results(self, datasets: Any) -> Blocks:
        flux = {"weights": np.sqrt(datasets["flux"])[:, None]} if "flux" in datasets else {}
        return super().from_results(datasets) | flux

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        """Whoever makes the objects plans for them."""
        return Footprint(0, 9)


def _moves(chunk: Chunk, u: Blocks) -> Any:
    """(frames, 3), as `MagnifiedWaves` takes them. Only this chunk's rows are set."""
    moves = chunk.kernels.xp.empty((chunk.frames.stop, 3))
    for name, columns in (("positions", slice(2)), ("weights", slice(2, 3))):
        moves[chunk.frames, columns] = 0 if u[name] is None else u[name][chunk.frames]
    return moves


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
