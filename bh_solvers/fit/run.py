"""A reconstruction of one scan, from its first point to its result."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.analysis.twin import twin_warnings
from bh_solvers.errors import InputError
from bh_solvers.fit.judging import judge
from bh_solvers.fit.loop import VECTORS, Loop, flattened, packed_texts, unpacked_texts, vector_in
from bh_solvers.fit.near_field import first_in_plane, in_detector_plane, steps_in_detector_plane
from bh_solvers.fit.objective import objective
from bh_solvers.fit.plane_steps import PlaneSteps
from bh_solvers.fit.result import Result
from bh_solvers.fit.setup import Setup, set_up
from bh_solvers.fit.start.earlier import continues
from bh_solvers.fit.start.first_point import first_point
from bh_solvers.fit.stopping import MOST_ITERATIONS, Rule, on_misfit
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.detector_plane.problem import InDetectorPlane
from bh_solvers.model.experiment import OwnParts
from bh_solvers.optimize import Problem
from bh_solvers.parallel.communicator import Alone, Communicator
from bh_solvers.settings import Settings


class Run(Loop):
    """Iterate over it for a `Progress` per iteration. Stop at any time, and take `result()` or iterate on.

    state: that of a `Snapshot`, to go on from.
    notes, warnings: what the caller has to add to those of the scan and the start.
    rule: for stopping, in place of the usual one.
    """

    def __init__(
        self,
        scan: Scan,
        settings: Settings,
        *,
        probe: np.ndarray | None = None,
        start: Result | None = None,
        state: Mapping[str, np.ndarray] | None = None,
        comm: Communicator | None = None,
        own: OwnParts | None = None,
        notes: Sequence[str] = (),
        warnings: Sequence[str] = (),
        rule: Rule | None = None,
    ) -> None:
        began = time.perf_counter()
        if start is not None:
            if probe is not None:
                raise InputError("give either a probe or a result to start from, not both")
            probe = start.probe
            if not continues(start, scan):
                start, notes = (
                    None,
                    [*notes, "The result to start from has other positions: only its probe is used."],
                )
        self.setup = setup = set_up(
            scan, settings, probe if state is None else state["point/probe"], comm or Alone(), own
        )
        self._rule = rule
        super().__init__(settings, float(setup.store.counts.sum()), MOST_ITERATIONS)
        # A checkpoint without movements has its direction in the sample's plane, and goes on there.
        in_plane = steps_in_detector_plane(setup) and (state is None or "movements" in state)
        self._plane: PlaneSteps | None = None
        if in_plane:
            self._plane = (
                PlaneSteps(first_in_plane(setup, start is None)) if state is None else PlaneSteps.of(state)
            )
        at_once = self._plane is not None and (self._plane.first == 0 or len(self.movements) > 0)
        if state is None:
            point, self._nominal, found = first_point(setup, start)
            self.begin(
                self._problem_for(point, in_plane=at_once, flat=start is None), setup.to_model(point), began
            )
            self.notes, self.warnings = (*scan.notes, *setup.store.notes, *notes, *found), tuple(warnings)
        else:
            vectors = {kind: setup.to_model(setup.renamed(vector_in(state, kind))) for kind in VECTORS}
            last_step = float(state["length"]), bool(state["stalled"])
            self._nominal, self.notes = state["nominal_positions"], unpacked_texts(state["notes"])
            weight = float(state.get("flat_weight", 0))
            self.resume(
                self._problem_for(vectors["point"], in_plane=at_once, flat=weight > 0),
                vectors,
                state["history"],
                *last_step,
            )
            if at_once:
                self.here.flat_weight = weight
            self.warnings = tuple(dict.fromkeys([*unpacked_texts(state.get("warnings")), *warnings]))

    @property
    def movements(self) -> list[float]:
        """The rms turn of the object's phase in each step in the detector's plane."""
        return self._plane.movements if self._plane else []

    def snapshot(self) -> "Snapshot":
        """It copies no image. Every rank must call it."""
        return Snapshot(
            setup=self.setup,
            vectors={kind: self.setup.gathered(vector) for kind, vector in self.vectors().items()},
            history=np.array(self.history),
            nominal=self._nominal,
            length=self._state.length,
            stalled=self._state.stalled,
            in_plane=self._plane.state(self) if self._plane else {},
            converged=self.converged,
            notes=self.notes,
            warnings=self.warnings,
        )

    def result(self) -> Result:
        """The result so far, with its verdict. Every rank must call it."""
        result = self.snapshot().result()
        verdict = judge(self.setup, self.frames, self.misfits, self.converged, self._nominal)
        return replace(result, verdict=verdict, warnings=(*result.warnings, *verdict.warnings))

    def state(self) -> dict[str, np.ndarray]:
        return self.snapshot().state()

    def _problem_for(self, point: Blocks, *, in_plane: bool, flat: bool) -> Problem:
        model = self.setup.model_for(point)
        problem = objective(self.setup, model, self._nominal)
        return in_detector_plane(self.setup, model, problem, point, flat=flat) if in_plane else problem

    def _step(self) -> None:
        if self._plane is None or self._state.iteration < self._plane.first:
            super()._step()
            return
        if not isinstance(self.problem, InDetectorPlane):
            self.change_problem(self._problem_for(self.point, in_plane=True, flat=False))
        self._plane.take(self, super()._step, self.setup, self._nominal)

    def _has_settled(self) -> bool:
        if self._rule:
            return self._rule.is_met(self.misfits)
        if on_misfit(self.settings).is_met(self.misfits):
            return True
        # BH-GD creeps while it is still wrong.
        if not (self._plane and isinstance(self.problem, InDetectorPlane)) or self.settings.method == "bh-gd":
            return False
        return self._plane.have_settled(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot:
    """A run after one of its iterations. Any one rank can save it alone, also during the next iteration."""

    setup: Setup
    vectors: dict[str, Blocks]
    history: np.ndarray
    nominal: np.ndarray
    length: float
    stalled: bool
    in_plane: dict[str, np.ndarray]
    converged: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def iteration(self) -> int:
        return len(self.history) - 1

    def state(self) -> dict[str, np.ndarray]:
        """What a checkpoint holds: all that a new `Run` needs to go on exactly as this one would."""
        return flattened({kind: self.setup.on_host(vector) for kind, vector in self.vectors.items()}) | {
            "history": self.history,
            "nominal_positions": self.nominal,
            "length": np.array(self.length),
            "stalled": np.array(self.stalled),
            **self.in_plane,
            "notes": packed_texts(self.notes),
            "warnings": packed_texts(self.warnings),
        }

    def result(self) -> Result:
        scan, (misfit, seconds) = self.setup.scan, self.history.T
        datasets = self.setup.results(self.setup.on_host(self.vectors["point"]))
        found = {n: x for stage in self.setup.stages for n, x in stage.found_settings(datasets).items()}
        result = Result.of(
            datasets,
            nominal_positions=self.nominal.copy(),
            misfit=misfit,
            seconds=seconds,
            converged=self.converged,
            detector_shape=(scan.frames.shape[1], scan.frames.shape[2]),
            pixel_size_m=scan.pixel_size_m,
            wavelength_m=scan.wavelength_m,
            distance_m=datasets["distance_m"].item() if "distance_m" in datasets else scan.distance_m,
            far_field=scan.far_field,
            settings=replace(self.setup.settings, **found),
            notes=(*self.notes, *self.setup.findings(datasets)),
            warnings=self.warnings,
        )
        return replace(result, warnings=(*result.warnings, *twin_warnings(result)))
