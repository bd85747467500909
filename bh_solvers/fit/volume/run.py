"""A joint reconstruction from its first point to its volume, one iteration at a time."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.fit.loop import VECTORS, Loop, flattened, packed_texts, unpacked_texts, vector_in
from bh_solvers.fit.volume import scale
from bh_solvers.fit.volume.level import level_doubt
from bh_solvers.fit.volume.memory import give_back_memory
from bh_solvers.fit.volume.placement import Placement
from bh_solvers.fit.volume.pose.refinement import PoseFit
from bh_solvers.fit.volume.scans import ScansSetup
from bh_solvers.fit.volume.setup import JointSetup
from bh_solvers.fit.volume.start import Start, first_point
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.objects.volume.map import IN_SLABS, FramesExpansion
from bh_solvers.model.terms.total_variation import Penalty
from bh_solvers.optimize import Sum
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.devices import on_host
from bh_solvers.settings import Settings

MOST_ITERATIONS = 300
_PROJECTOR = 3  # 1 was Joseph's, and its checkpoints name none. 2 took a tilt for a shear.
_REWEIGH = 0.9  # The penalty follows the residual whenever that has fallen to this share.


@dataclass(frozen=True)
class Prior:
    """smoothing: the penalty's weight relative to what suits the noise. delta_beta: a ratio to hold.

    deformation: whether the sample may change its shape.
    """

    smoothing: float = 1.0
    delta_beta: float | None = None
    deformation: bool = False

    @property
    def channels(self) -> int:
        return 1 if self.delta_beta else 2


class Saved(NamedTuple):
    """A snapshot's `arrays`, and a function that gives its `slabs` for any rows."""

    state: dict[str, np.ndarray]
    slabs: Callable[[range], dict[str, np.ndarray]]


class JointSnapshot(NamedTuple):
    """A run after one of its iterations. Each rank can save its part alone.

    arrays: what all ranks share. slabs: this rank's arrays, whose last axis is these `rows`.
    Either may be on a GPU.
    """

    iteration: int
    arrays: dict[str, np.ndarray]
    slabs: dict[str, np.ndarray]
    rows: range
    all_rows: int


class JointRun(Loop):
    """Every rank makes the same calls.

    open_scan(index) gives one of the inputs. `settings` must name this rank's threads and memory.
    history: its rows end with the step's share of δ.
    """

    def __init__(
        self, open_scan: Callable[[int], Scan], settings: Settings, prior: Prior,
        begin: Start | Saved, comm: Communicator, set_up: Callable[..., JointSetup] = ScansSetup,
    ) -> None:  # fmt: skip
        began = time.perf_counter()
        self._prior, self._comm = prior, comm
        self._sizes: list[float] = []  # the norm of δ in each row of the history
        if isinstance(begin, Saved):
            placement, self._first_probe = Placement.from_arrays(begin.state), begin.state["first_probe"]
        else:
            placement, self._first_probe = begin.placement, begin.probe
        give_back_memory()  # that of the start
        self.setup = set_up(open_scan, placement, self._first_probe, prior.channels, settings, comm)
        super().__init__(settings, float(self.setup.counts.sum()), MOST_ITERATIONS)
        self.pose = PoseFit(self.setup, prior.deformation, begin.state if isinstance(begin, Saved) else None)
        if isinstance(begin, Saved):
            self._restore(begin)
            return
        self._joint, point = first_point(self.setup, begin, prior.delta_beta)
        frames = cast(FramesExpansion, self._joint.problem(Penalty(0, 1)).main.expand(point))
        if not math.isfinite(residual := frames.inner.squared_residual):
            raise InputError("the frames or the start hold values too large to compute with")
        problem, self._is_refinement = (
            self._weighted_for(self._noise_of(residual / self._counts)),
            begin.is_fitted,
        )
        self.begin(problem, point, began, frames.under(problem, None))
        self.notes, self.warnings = (*begin.notes, *self.setup.notes), begin.warnings

    @property
    def mix(self) -> np.ndarray:
        return self._joint.mix

    def level_doubt(self) -> float:
        """Every rank must call it."""
        return level_doubt(self.setup, cast(Sum, self.problem), self._state.here, self.noise)

    @property
    def noise(self) -> float:
        """The residual of a pixel's amplitude (rms). Counted photons leave ½."""
        return self._noise_of(self.history[-1][0])

    def lag_products(self, *pairs: tuple[Blocks, ...]) -> np.ndarray:
        """Inner products of vectors' δ, with each row weighted by its light. Every rank must call it."""
        light = self.setup.light[self.setup.grid.slab(self._comm)] ** 2
        einsum = self.setup.flat.algebra.kernels.xp.einsum
        grid = self.setup.grid  # Of a flat sample, only the middle is in all views.
        rim = max(grid.size - math.ceil(grid.columns / 2**0.5), 0) // 2 * grid.is_flat
        seen = np.s_[rim : grid.size - rim, rim : grid.size - rim, 0]
        products = (einsum("yxz,yxz->yz", *(vector["volume"][seen] for vector in pair)) for pair in pairs)
        return self._comm.sum(np.array([on_host(each.sum(0, dtype=float)) @ light for each in products]))

    def snapshot(self) -> JointSnapshot:
        vectors, numbers = self.vectors(), (self._weighed_for, self._state.length, self._state.stalled)
        in_slabs: tuple[str, ...] = IN_SLABS
        if self.setup.grid.is_flat:  # Its projections' rows are not the slabs', so they are made again.
            vectors, in_slabs = vectors | {"origin": {}}, IN_SLABS[:1]
        shared = {kind: self.setup.gathered(v) for kind, v in vectors.items() if v}
        arrays = flattened(shared) | self.setup.placement.arrays() | self.pose.arrays() | {
            "first_probe": self._first_probe,
            "mix": self.mix,
            "sizes": np.array(self._sizes),
            "is_refinement": np.array(self._is_refinement),
            "projector": np.array(_PROJECTOR),
            "history": np.array(self.history),
            "numbers": np.array(numbers),
            "notes": packed_texts(self.notes),
            "warnings": packed_texts(self.warnings),
        }  # fmt: skip
        slabs = flattened({kind: {n: v[n] for n in in_slabs if n in v} for kind, v in vectors.items()})
        return JointSnapshot(
            len(self.history) - 1, arrays, slabs, self.setup.grid.slab(self._comm), self.setup.grid.rows
        )

    def release_last_step(self) -> None:
        """Free what only a further iteration would need."""
        here = self.here.inner.under(self.problem, None)
        self._state, self._origin = replace(self._state, here=here, direction=None), {}
        self.frames.last_step = None
        self.frames.model.sweeper.spare.clear()
        give_back_memory()

    def for_rescue(self, snapshot: JointSnapshot) -> JointSnapshot:
        """The point alone: the next iteration overwrites the direction, and frees the origin."""
        arrays, slabs = (
            {name: x for name, x in part.items() if not name.startswith(("direction/", "origin/"))}
            for part in (snapshot.arrays, snapshot.slabs)
        )
        return snapshot._replace(arrays=arrays, slabs=slabs)

    def _restore(self, saved: Saved) -> None:
        state, slabs, vectors = saved.state, saved.slabs(self.setup.grid.slab(self._comm)), {}
        for kind in VECTORS:
            shared = self.setup.flat.renamed(vector_in(state, kind))
            vectors[kind] = self.setup.own_part(shared) | vector_in(slabs, kind)
        vectors = {kind: self.setup.on_device(vector) for kind, vector in vectors.items()}
        if state.get("projector", 1) < _PROJECTOR - (not any(self.setup.grid.tilt)):
            # Its projections, and so its last step, are not those of this model.
            del vectors["point"]["projections"]
            vectors |= {"direction": {}, "origin": {}}
        self._sizes = list(state.get("sizes", ()))
        self._is_refinement = bool(state.get("is_refinement", False))
        noise, length, stalled = state["numbers"].tolist()
        # Format 1 kept the warnings as its notes.
        self.notes = unpacked_texts(state["notes"]) if "warnings" in state else ()
        self.warnings = unpacked_texts(state.get("warnings", state["notes"]))
        self._joint = self.setup.joint(state["mix"])
        vectors = {kind: self._joint.projected(v) if "volume" in v else v for kind, v in vectors.items()}
        self.resume(self._weighted_for(noise), vectors, state["history"], length, bool(stalled))

    def _noise_of(self, misfit: float) -> float:
        pixels = len(self.setup.placement.positions) * math.prod(self.setup.measured.frames.shape[1:])
        return math.sqrt(misfit * self._counts / pixels)

    def _weighted_for(self, noise: float) -> Sum:
        """What the model cannot explain counts as noise too, so a poor start is smoothed more at first."""
        self._weighed_for = noise
        return self.setup.weighted(self._joint, noise, self._prior.smoothing)

    def _step(self) -> None:
        is_free = self.settings.refine_probe and self.settings.refine_positions and self.settings.tuned
        is_due = self._state.iteration == scale.DUE and is_free and self.setup.fresnel
        if is_due and not self._is_refinement and (point := scale.rescaled(self.setup, self.point)):
            point["volume"] *= self._joint.inside
            self._stand_on_grid(point)
        if point := self.pose.refined(self._state.iteration, self.here.inner, self.point):
            self._stand_on_grid(point)
        if self._prior.smoothing and self.noise < _REWEIGH * self._weighed_for:
            self.problem = self._weighted_for(self.noise)
            self._state = replace(
                self._state, here=self.here.inner.under(self.problem, self._state.direction)
            )
        super()._step()

    def _stand_on_grid(self, point: Blocks) -> None:
        """With the set-up's present pose."""
        self._joint = replace(self._joint, grid=self.setup.grid)
        self.stand_at(self._weighted_for(self._weighed_for), point)

    def _worth_keeping(self, origin: Blocks) -> Blocks:
        """The waves there follow from the projections."""
        return {name: block for name, block in origin.items() if name != "volume"}

    def _has_settled(self) -> bool:
        steps = [step for _, _, step in self.history]
        rule = self.setup.rule(self.noise)
        if self._is_refinement:
            return self.pose.is_settled and rule.is_met_in_detail(steps, self._sizes)
        return self.pose.is_settled and rule.is_met(self.misfits, steps)

    def _row(self, seconds: float) -> tuple[float, ...]:
        direction = self._state.direction or self.point
        step, whole = self.lag_products((direction,) * 2, (self.point,) * 2)
        self._sizes.append(math.sqrt(whole))
        share = abs(self._state.length) * math.sqrt(step / whole) if whole else 0.0
        return *super()._row(seconds), share if self.history else np.inf
