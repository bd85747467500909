"""The one model, f = Σ ℓ(stages(unknowns)), as a problem for the solvers. See docs/method.md."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import Frames
from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.model.noise import Noise
from bh_solvers.model.stage import Stage, unknowns_of
from bh_solvers.model.sweep import Chunk, Sweeper, Totals
from bh_solvers.model.waves import Waves
from bh_solvers.optimize.lazy import lazy
from bh_solvers.optimize.problem import Expansion, Forms, Problem

Preconditioner = Callable[["ModelExpansion"], Callable[[Blocks], Blocks]]


@dataclass(eq=False, kw_only=True)
class Model(Problem):
    """This rank's frames, and how to model them.

    amplitudes: (K, rows, columns) √counts, negative where a pixel has no weight; on the host, disk or device.
    algebra: says which kernels, threads and ranks do the work.
    fixed: the names of the blocks that are not refined.
    exact: the exact Hessian. Otherwise its non-negative part on the detector, which costs less and is safer.
    radial: under Gaussian noise, leave out even that part's curvature along the waves' phase, as Gauss
        and Newton do. It is for steps that turn the phase and so keep the modulus.
    bounds: the lowest and highest values of tables, by name. A step stops there.
    chunk, kept_frames: frames per call, and how many frames' waves to keep rather than recompute (None: all).
    views: how many frames each view has, if some unknown is "per_view".
    """

    amplitudes: Frames
    stages: Sequence[Stage]
    algebra: Algebra
    noise: Noise = Noise()
    fixed: Collection[str] = ()
    exact: bool = False
    radial: bool = False
    bounds: dict[str, tuple[Any, Any]] = field(default_factory=dict)
    preconditioner: Preconditioner | None = None
    chunk: int = 1
    kept_frames: int | None = None
    views: Sequence[int] = ()

    def __post_init__(self) -> None:
        self.unknowns = unknowns_of(self.stages)
        self.algebra = self.algebra.with_local(
            n for n, x in self.unknowns.items() if x.layout.startswith("per_")
        )
        count = self.amplitudes.shape[0]
        kept = count if self.kept_frames is None else self.kept_frames
        self.sweeper = Sweeper(self.algebra, count, max(1, min(self.chunk, count)), kept, self.views)

    def dot(self, u: Blocks, v: Blocks) -> float:
        return self.algebra.dot(u, v)

    def combine(self, a: float, u: Blocks, b: float, v: Blocks) -> Blocks:
        return self.algebra.combine(a, u, b, v)

    def expand(self, point: Blocks) -> "ModelExpansion":
        return ModelExpansion(self, point, None)

    def arrive(self, here: Any, direction: Blocks | None, length: float, point: Blocks) -> "ModelExpansion":
        here.last_step = None  # Two points' waves are all that memory is planned for.
        inside = {n: np.clip(point[n], *ends) for n, ends in self.bounds.items() if n not in self.fixed}
        return ModelExpansion(self, point | inside, None if self.exact else (here.waves, length))


class ModelExpansion(Expansion):
    """Value and gradient come from one pass, with two propagations per frame.

    last_step: the waves where the step to this point began, and its length.
    squared_residual: Σ w (|model| − √I)², whatever the noise model.
    frame_residuals: the same for each frame of this rank.
    stiffness: ‖∂wave / ∂unknown‖² of each table that is refined and declares it.
    """

    def __init__(self, model: Model, point: Blocks, last_step: tuple[Waves, float] | None) -> None:
        self.model, self.point, self.last_step = model, point, last_step
        self.waves = waves = Waves(model.stages, point, model.sweeper)

        def task(chunk: Chunk) -> None:
            path = waves.forward(chunk)
            room = waves.room_before(chunk, len(model.stages), "change")
            g = model.noise.gradient(room, path[-1], self._measured(chunk), chunk.sums("loss"))
            waves.adjoint(chunk, path, g)

        totals = self._sweep(task)
        waves.filled = True
        self.value, self.squared_residual = model.sweeper.over_ranks(totals.sums["loss"])
        self.frame_residuals = totals.sums["loss"][:, 1]
        self._gradient, self.stiffness = self._blocks(totals)

    def intensities(self) -> Iterator[tuple[slice, Any]]:
        """The modelled counts of this rank's frames, a slice of them at a time."""
        return self.waves.intensities()

    def gradient(self) -> Blocks:
        return self._gradient

    def gradient_of(self, chosen: np.ndarray) -> Blocks:
        """Of the loss of those of this rank's frames that are True."""
        model, waves = self.model, self.waves

        def task(chunk: Chunk) -> None:
            if chosen[chunk.frames].any():
                xp, path = chunk.kernels.xp, waves.forward(chunk)
                measured = xp.where(
                    xp.asarray(chosen[chunk.frames])[:, None, None], self._measured(chunk), np.float32(-1)
                )
                room = waves.room_before(chunk, len(model.stages), "change")
                waves.adjoint(chunk, path, model.noise.gradient(room, path[-1], measured, chunk.sums("loss")))

        return self._blocks(self._sweep(task))[0]

    def precondition(self, gradient: Blocks) -> Blocks:
        return self.scaling(gradient)

    @lazy
    def scaling(self) -> Any:
        """What the model's preconditioner makes of this point."""
        return self.model.preconditioner(self) if self.model.preconditioner else lambda gradient: gradient

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self.hessian_pair(u, v)[1]

    def hessian_pair(self, u: Blocks, v: Blocks) -> Forms:
        model, waves = self.model, self.waves
        first = waves.on_device(u)
        second = first if v is u else waves.on_device(v)

        def task(chunk: Chunk) -> None:
            path = waves.forward(chunk)
            du = waves.tangent(chunk, path, first)[-1]
            dv = du if v is u else waves.tangent(chunk, path, second, "second")[-1]
            measured, forms = self._for_hessian(chunk), chunk.sums("forms")
            model.noise.hessian_pair(chunk, path[-1], measured, du, dv, forms, exact=model.exact)

        uu, uv, vv = self._forms(task)
        if not model.exact:
            return uu, uv, vv
        second_u = self._operator(u, detector=False)
        second_v = second_u if v is u else self._operator(v, detector=False)
        return uu + model.dot(second_u, u), uv + model.dot(second_u, v), vv + model.dot(second_v, v)

    def hessian_pair_with_last_step(self, u: Blocks) -> Forms | None:
        """J v ≈ (Ψ − Ψ_old) / α saves one propagation."""
        if self.last_step is None:
            return None
        (origin, length), waves, direction = self.last_step, self.waves, self.waves.on_device(u)

        def task(chunk: Chunk) -> None:
            before = origin.forward(chunk, "second", inputs=False)[-1]
            path = waves.forward(chunk)
            du = waves.tangent(chunk, path, direction)[-1]
            self.model.noise.secant_pair(
                chunk, path[-1], self._for_hessian(chunk), du, before, chunk.sums("forms")
            )

        uu, uv, vv = self._forms(task)
        return uu, uv / length, vv / length**2

    def hessian_operator(self, u: Blocks) -> Blocks:
        return self._operator(u, detector=True)

    def _operator(self, u: Blocks, detector: bool) -> Blocks:
        """J* H_detector J u if `detector`, plus the stages' second derivatives if the model is exact."""
        model, waves, direction = self.model, self.waves, self.waves.on_device(u)
        last = len(model.stages)

        def task(chunk: Chunk) -> None:
            path, measured, dg = waves.forward(chunk), self._for_hessian(chunk), None
            changes = waves.tangent(
                chunk, path, direction, end=None if detector else max(waves.curved, default=0)
            )
            if detector:
                room = waves.room_before(chunk, last, "second")
                dg = model.noise.hessian_operator(room, path[-1], measured, changes[-1], exact=model.exact)
            if model.exact:
                room = waves.room_before(chunk.discarding(), last, "first")
                g = model.noise.gradient(room, path[-1], measured, chunk.sums("loss"))
                waves.adjoint_tangent(chunk, path, changes, direction, g, dg)
            else:
                waves.adjoint(chunk, path, dg)

        return self._blocks(self._sweep(task))[0]

    def _measured(self, chunk: Chunk) -> Any:
        return chunk.kernels.xp.asarray(self.model.amplitudes[chunk.frames])

    def _for_hessian(self, chunk: Chunk) -> Any:
        """The Gaussian Hessian has the data only in t = max(1 − d / a, 0), so huge d make t = 0."""
        measured = self._measured(chunk)
        if not self.model.radial or self.model.noise.poisson:
            return measured
        return (measured + np.float32(0.5)) * np.float32(1e12)  # A pixel of no weight holds −1.

    def _forms(self, task: Callable[[Chunk], None]) -> list[float]:
        sweeper = self.model.sweeper
        return sweeper.over_ranks(sweeper.run(task, {}, {"forms": 3}).sums["forms"])

    def _sweep(self, task: Callable[[Chunk], None]) -> Totals:
        """A pass that adds up a vector of the point's kind."""
        images, per_view, columns = {}, {}, {"loss": 2}
        for name, unknown in self.model.unknowns.items():
            if unknown.layout == "per_view":
                per_view[name] = self.point[name]
            elif not unknown.is_table:
                images[name] = self.point[name]
            elif name not in self.model.fixed:
                columns[name] = self.point[name].shape[-1] * (1 + unknown.stiffness)
        return self.model.sweeper.run(task, images, columns, per_view)

    def _blocks(self, totals: Totals) -> tuple[Blocks, Blocks]:
        """The vector, and the tables' stiffness."""
        model, stiffness = self.model, {}
        blocks = {name: image for name, image in totals.images.items() if name not in model.fixed}
        for name in (name for name in totals.sums if name in model.unknowns):
            table, count = totals.sums[name], self.point[name].shape[-1]
            if model.unknowns[name].layout == "numbers":
                table = np.array(model.sweeper.over_ranks(table))
            blocks[name] = table[..., :count]
            if model.unknowns[name].stiffness:
                stiffness[name] = table[..., count:]
        return blocks, stiffness


def model_part(here: Any) -> ModelExpansion:
    """The model's own expansion, within that of any sums and compositions around it."""
    while not isinstance(here, ModelExpansion):
        here = here.inner
    return here
