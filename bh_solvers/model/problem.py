"""The one model, f = Σ ℓ(|D(probe_k · S_r(object))|), as a problem for the solvers.

Its stages are `beam`, `exit_wave`, the propagator and the noise model of the kernels. This file joins them by
the chain rule, a chunk of frames at a time. docs/method.md has the equations.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.model.blocks import PER_FRAME, Algebra, Blocks
from bh_solvers.model.stages.sample import exit_stage
from bh_solvers.model.stages.varying_probe import mix, mix_adjoint
from bh_solvers.model.sweep import Chunk, Kept, Sweeper, Totals
from bh_solvers.operators import Propagator, Shifter
from bh_solvers.optimize import Expansion, Problem
from bh_solvers.scan.scan import Frames

Preconditioner = Callable[["ModelExpansion"], Callable[[Blocks], Blocks]]


@dataclass(eq=False, kw_only=True)
class Model(Problem):
    """This rank's frames, and how to model them.

    amplitudes: (K, rows, columns) √counts, negative where a pixel has no weight; on the host, disk or device.
    algebra: says which kernels, threads and ranks do the work.
    fixed: the names of the blocks that are not refined.
    exact: the exact Hessian. Otherwise its non-negative part on the detector, which costs less and is safer.
    bounds: the lowest and highest (row, column) of a position. A step stops there.
    chunk, kept_frames: frames per call, and how many frames' waves to keep rather than recompute (None: all).
    """

    amplitudes: Frames
    propagator: Propagator
    shifter: Shifter
    algebra: Algebra
    fixed: Collection[str] = ()
    poisson: bool = False
    exact: bool = False
    bounds: tuple[Any, Any] | None = None
    preconditioner: Preconditioner | None = None
    chunk: int = 1
    kept_frames: int | None = None
    sweeper: Sweeper = field(init=False)

    def __post_init__(self) -> None:
        count = self.amplitudes.shape[0]
        kept = count if self.kept_frames is None else self.kept_frames
        self.sweeper = Sweeper(self.algebra, count, max(1, min(self.chunk, count)), kept)

    def dot(self, u: Blocks, v: Blocks) -> float:
        return self.algebra.dot(u, v)

    def combine(self, a: float, u: Blocks, b: float, v: Blocks) -> Blocks:
        return self.algebra.combine(a, u, b, v)

    def expand(self, point: Blocks) -> "ModelExpansion":
        return ModelExpansion(self, point, None)

    def advance(self, here: Any, direction: Blocks, length: float) -> "ModelExpansion":
        return self.arrive(here, direction, length, self.combine(1.0, here.point, length, direction))

    def arrive(
        self, here: "ModelExpansion", direction: Blocks, length: float, point: Blocks
    ) -> "ModelExpansion":
        """The expansion at `point`, one step from `here`. `hessian_pair` knows `direction` again."""
        here.arrival = None  # Two points' waves are all that memory is planned for.
        if self.bounds is not None and "positions" in direction:
            point = point | {"positions": np.clip(point["positions"], *self.bounds)}
        return ModelExpansion(self, point, Arrival(here.waves, direction, length))


class Waves:
    """The forward model at one point, and its first derivative."""

    def __init__(self, model: Model, point: Blocks) -> None:
        self.model, self.point, self.kernels = model, point, model.algebra.kernels
        self.stage = exit_stage(self.kernels, model.shifter, point["object"], point["positions"])
        self.weights = self.real_on_device(point.get("weights"))
        self.kept = Kept(model.sweeper)
        self.filled = False

    def real_on_device(self, array: np.ndarray | None) -> Any:
        return (
            None if array is None else self.kernels.xp.asarray(array.astype(self.point["probe"].real.dtype))
        )

    def at_sample(self, chunk: Chunk, name: str = "exit") -> Any:
        return chunk.work(name, self.point["probe"].shape, self.point["probe"].dtype)

    def at_detector(self, chunk: Chunk, name: str) -> Any:
        probe = self.point["probe"]
        return chunk.work(name, (len(probe), *self.model.amplitudes.shape[1:]), probe.dtype)

    def probes(self, chunk: Chunk) -> Any:
        return (
            self.point["probe"][None] if self.weights is None else mix(self.weights[chunk.frames], self.point)
        )

    def on_detector(self, chunk: Chunk, name: str, probes: Any = None) -> Any:
        """The chunk's waves: kept ones if there are, else computed into the work space `name`."""
        first, kept = chunk.frames.start, self.kept.waves
        if self.filled and first in kept:
            return kept[first]
        out = self.at_detector(chunk, name)
        if first in self.model.sweeper.keeps:
            if first not in kept:
                kept[first] = self.kernels.empty(out.shape, out.dtype)
            out = kept[first]
        self.stage.forward(
            chunk.frames, self.probes(chunk) if probes is None else probes, self.at_sample(chunk)
        )
        self.model.propagator.forward(self.at_sample(chunk), out)
        return out

    def prepared(self, direction: Blocks) -> Blocks:
        """A direction on the device, with zeros for the images that it leaves out."""
        xp = self.kernels.xp
        full = {
            n: direction[n] if n in direction else xp.zeros_like(x)
            for n, x in self.point.items()
            if n not in PER_FRAME
        }
        moves = xp.asarray(np.ascontiguousarray(direction["positions"])) if "positions" in direction else None
        return full | {"positions": moves, "weights": self.real_on_device(direction.get("weights"))}

    def d_probes(self, chunk: Chunk, u: Blocks) -> Any:
        if self.weights is None:
            return u["probe"][None]
        change = mix(self.weights[chunk.frames], u)
        if u["weights"] is not None:
            change += mix(u["weights"][chunk.frames], self.point)
        return change

    def tangent(self, chunk: Chunk, probes: Any, u: Blocks, name: str) -> Any:
        """The waves' derivative along the prepared direction u."""
        exit_waves, out = self.at_sample(chunk), self.at_detector(chunk, name)
        self.stage.tangent(
            chunk.frames, probes, u["object"], self.d_probes(chunk, u), u["positions"], exit_waves
        )
        self.model.propagator.forward(exit_waves, out)
        return out

    def pull_back(self, chunk: Chunk, probes: Any, waves: Any) -> None:
        """Add the tangent's adjoint of `waves` to the chunk's images and sums."""
        exit_waves, g_probes = self.at_sample(chunk), self._g_probes(chunk)
        self.model.propagator.adjoint(waves, exit_waves)
        self.stage.adjoint(
            chunk.frames, probes, exit_waves, chunk.images["object"], g_probes, chunk.sums("positions")
        )
        self._unmix(chunk, self.weights, self.point, g_probes)

    def pull_back_tangent(self, chunk: Chunk, probes: Any, u: Blocks, waves: Any) -> None:
        """Add the change of `pull_back` along u at fixed `waves`: the Hessian's second derivatives."""
        exit_waves, g_probes, g_obj = self.at_sample(chunk), self._g_probes(chunk), chunk.images["object"]
        self.model.propagator.adjoint(waves, exit_waves)
        direction = (u["object"], self.d_probes(chunk, u), u["positions"])
        self.stage.adjoint_tangent(
            chunk.frames, probes, *direction, exit_waves, g_obj, g_probes, chunk.sums("positions")
        )
        if self.weights is not None:
            self._unmix(chunk, self.weights, self.point, g_probes)
            g_probes = self._g_probes(chunk)
            self.stage.adjoint(
                chunk.frames, probes, exit_waves, self.kernels.xp.zeros_like(g_obj), g_probes, None
            )
            self._unmix(chunk, 0 * self.weights if u["weights"] is None else u["weights"], u, g_probes)

    def _g_probes(self, chunk: Chunk) -> Any:
        if self.weights is None:
            return chunk.images["probe"][None]
        g_probes = self.at_sample(chunk, "g_probes")
        g_probes.fill(0)
        return g_probes

    def _unmix(self, chunk: Chunk, weights: Any, images: Blocks, g_probes: Any) -> None:
        if weights is not None:
            mix_adjoint(
                self.kernels.xp, weights[chunk.frames], images, g_probes, chunk.images, chunk.sums("weights")
            )


class Arrival(NamedTuple):
    """The step that led to a point."""

    origin: Waves
    direction: Blocks
    length: float


class ModelExpansion(Expansion):
    """Value and gradient come from one pass, with two propagations per frame.

    squared_residual: Σ w (|model| − √I)², whatever the noise model.
    frame_residuals: the same for each frame of this rank.
    stiffness: (K, 2), ‖probe ∂patch‖² for each position that is refined.
    """

    def __init__(self, model: Model, point: Blocks, arrival: Arrival | None) -> None:
        self.model, self.point, self.arrival = model, point, arrival
        self.kernels, self.waves = model.algebra.kernels, Waves(model, point)

        def task(chunk: Chunk) -> None:
            probes = self.waves.probes(chunk)
            waves = self.waves.on_detector(chunk, "waves", probes)
            residual = self._residual(chunk, waves, chunk.images.get("stray"), chunk.sums("loss"))
            self.waves.pull_back(chunk, probes, residual)

        totals = self._sweep(task, loss=2)
        self.waves.filled = True
        self.value, self.squared_residual = model.sweeper.over_ranks(totals.sums["loss"])
        self.frame_residuals = totals.sums["loss"][:, 1]
        self.stiffness = totals.sums["positions"][:, 2:] if "positions" in totals.sums else None
        self._gradient = self._blocks(totals)
        self._precondition: Callable[[Blocks], Blocks] | None = None

    def gradient(self) -> Blocks:
        return self._gradient

    def precondition(self, gradient: Blocks) -> Blocks:
        if self.model.preconditioner is None:
            return gradient
        self._precondition = self._precondition or self.model.preconditioner(self)
        return self._precondition(gradient)

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self._pair(u, v, None)[1]

    def hessian_pair(self, u: Blocks, v: Blocks) -> tuple[float, float, float]:
        """One propagation per frame if v led here: that step's change of the waves stands for a tangent."""
        known = self.arrival is not None and v is self.arrival.direction and not self.model.exact
        return self._pair(u, v, self.arrival if known else None)

    def _pair(self, u: Blocks, v: Blocks, arrival: Arrival | None) -> tuple[float, float, float]:
        first = self.waves.prepared(u)
        second = first if v is u else self.waves.prepared(v)
        scale = arrival.length if arrival else 1.0
        v_stray = scale * second["stray"] if "stray" in second else None

        def task(chunk: Chunk) -> None:
            probes = self.waves.probes(chunk)
            waves = self.waves.on_detector(chunk, "waves", probes)
            du = self.waves.tangent(chunk, probes, first, "u")
            if arrival:
                dv = arrival.origin.on_detector(chunk, "v")
            else:
                dv = du if v is u else self.waves.tangent(chunk, probes, second, "v")
            directions = (du, first.get("stray"), dv, v_stray, bool(arrival))
            self.kernels.detector_hessian(
                *self._noise(chunk, waves), self.model.exact, *directions, chunk.sums("forms")
            )

        sweeper = self.model.sweeper
        uu, uv, vv = sweeper.over_ranks(sweeper.run(task, {}, {"forms": 3}).sums["forms"])
        if self.model.exact:
            bent_u = self._operator(u, detector=False)
            bent_v = bent_u if v is u else self._operator(v, detector=False)
            dot = self.model.dot
            return uu + dot(bent_u, u), uv + dot(bent_u, v), vv + dot(bent_v, v)
        return uu, uv / scale, vv / scale**2

    def hessian_operator(self, u: Blocks) -> Blocks:
        return self._operator(u, detector=True)

    def _operator(self, u: Blocks, detector: bool) -> Blocks:
        """J* H_detector J u if `detector`, plus the stages' second derivatives if the model is exact."""
        direction, exact = self.waves.prepared(u), self.model.exact

        def task(chunk: Chunk) -> None:
            probes = self.waves.probes(chunk)
            waves = self.waves.on_detector(chunk, "waves", probes)
            if detector:
                du, out = (
                    self.waves.tangent(chunk, probes, direction, "u"),
                    self.waves.at_detector(chunk, "v"),
                )
                noise = self._noise(chunk, waves)
                self.kernels.detector_operator(
                    *noise, exact, du, direction.get("stray"), out, chunk.images.get("stray")
                )
                self.waves.pull_back(chunk, probes, out)
            if exact:
                unused = self.kernels.xp.zeros_like(self.point["stray"]) if "stray" in self.point else None
                residual = self._residual(chunk, waves, unused, chunk.sums("loss"))
                self.waves.pull_back_tangent(chunk, probes, direction, residual)

        return self._blocks(self._sweep(task, loss=2))

    def _noise(self, chunk: Chunk, waves: Any) -> tuple[Any, ...]:
        """The arguments that every kernel of the noise model starts with."""
        amplitudes = self.kernels.xp.asarray(self.model.amplitudes[chunk.frames])
        return waves, amplitudes, self.point.get("stray"), self.model.poisson

    def _residual(self, chunk: Chunk, waves: Any, g_stray: Any, sums: Any) -> Any:
        residual = self.waves.at_detector(chunk, "u")
        self.kernels.detector_gradient(*self._noise(chunk, waves), residual, g_stray, sums)
        return residual

    def _sweep(self, task: Callable[[Chunk], None], **columns: int) -> Totals:
        """A pass that adds up a vector of the point's kind."""
        if "positions" not in self.model.fixed:
            columns["positions"] = 4
        if "weights" in self.point:
            columns["weights"] = self.point["weights"].shape[1]
        return self.model.sweeper.run(
            task, {n: x for n, x in self.point.items() if n not in PER_FRAME}, columns
        )

    def _blocks(self, totals: Totals) -> Blocks:
        tables = {n: totals.sums[n][:, : self.point[n].shape[1]] for n in PER_FRAME if n in totals.sums}
        return {name: x for name, x in (totals.images | tables).items() if name not in self.model.fixed}
