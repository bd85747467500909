"""A reconstruction of one scan, from its first point to its result."""

import json
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bh_solvers.acquisition.scan import Scan, with_offsets
from bh_solvers.analysis.twin import twin_warnings
from bh_solvers.errors import InputError
from bh_solvers.fit.detection import DUE, addable, shown_by_flats, shown_by_residual, shown_by_start
from bh_solvers.fit.error_estimate import with_errors
from bh_solvers.fit.judging import judge
from bh_solvers.fit.loop import VECTORS, Loop, flattened, packed_texts, unpacked_texts, vector_in
from bh_solvers.fit.near_field import first_in_plane, in_detector_plane, steps_in_detector_plane, with_flats
from bh_solvers.fit.objective import objective
from bh_solvers.fit.plane_steps import PlaneSteps
from bh_solvers.fit.result import Result
from bh_solvers.fit.setup import Setup, set_up
from bh_solvers.fit.start.earlier import continues
from bh_solvers.fit.start.finer_grid import on_finer_grid
from bh_solvers.fit.start.first_point import first_guess, first_point
from bh_solvers.fit.stopping import MOST_ITERATIONS, Rule, on_misfit
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.detector_plane.problem import InDetectorPlane
from bh_solvers.model.effects import Effect, Options, effects
from bh_solvers.model.experiment import OwnParts
from bh_solvers.model.stages.pixels import wave_grid
from bh_solvers.optimize import Problem
from bh_solvers.parallel.communicator import Alone, Communicator
from bh_solvers.settings import Settings, flags_of


class _Course(NamedTuple):
    """What a checkpoint keeps of how the model came to be. The fields are those of a `Run`.

    counts_flats: whether steps in the sample's plane do.
    """

    added: Options
    since: int
    has_looked: bool
    start_light: float | None
    counts_flats: bool = True


_OF_EARLIER_RELEASE = _Course({}, 0, has_looked=True, start_light=None, counts_flats=False)


class Run(Loop):
    """Iterate over it for a `Progress` per iteration. Stop at any time, and take `result()` or iterate on.

    state: that of a `Snapshot`, to go on from.
    notes, warnings: what the caller has to add to those of the scan and the start.
    rule: for stopping, in place of the usual one.
    may_add: the names of the effects that it adds if the data show them. `added` then has their options.
    held: what the instrument's stages have fitted before, on the host.
    holds_scale: whether a far-field scan keeps the motors' scale to the end, and not only at first.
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
        may_add: Collection[str] = (),
        held: Blocks | None = None,
        holds_scale: bool = False,
    ) -> None:
        began = time.perf_counter()
        if start is not None:
            if probe is not None:
                raise InputError("give either a probe or a result to start from, not both")
            start = on_finer_grid(start, scan, settings)
            probe = start.probe
            if not continues(start, wave_grid(scan, settings)):
                start = None
                notes = [*notes, "The result to start from has other positions: only its probe is used."]
        self.setup = set_up(
            scan, settings, probe if state is None else state["point/probe"], comm or Alone(), own
        )
        super().__init__(settings, float(self.setup.store.counts.sum()), MOST_ITERATIONS)
        self._rule, self._may_add, self._held = rule, may_add, held or {}
        self._holds_scale = holds_scale
        self.added: Options = {}
        self.notes_on_added: list[str] = []
        self.has_looked = False  # for further effects in the residual, and found none
        self._since = 0  # the iteration at which the model last changed
        self._counts_flats = True
        self._plane: PlaneSteps | None = None
        if state is None:
            self.notes, self.warnings = (*scan.notes, *self.setup.store.notes, *notes), tuple(warnings)
            self._begin(start, began)
        else:
            self.notes = unpacked_texts(state["notes"])
            self.warnings = tuple(dict.fromkeys([*unpacked_texts(state.get("warnings")), *warnings]))
            self._resume(state)

    def _begin(self, start: Result | None, began: float) -> None:
        guess = None if start else first_guess(self.setup)
        if guess:
            point, options, notes = shown_by_start(self.setup, guess.point, self._open)
            self._add(options, notes)
            guess, self.warnings = guess._replace(point=point), self.warnings + guess.warnings
        for survey in self.setup.surveys_by_probe if self._open else ():
            self._add(*shown_by_flats(survey, self._open))
        if steps_in_detector_plane(self.setup):
            self._plane = PlaneSteps(first_in_plane(self.setup, start is None))
        point, self._nominal, found = first_point(self.setup, start, guess)
        del guess
        point, self.notes = self.setup.to_model(point | self._held), (*self.notes, *found)
        self._start_light = None if start is None else self.setup.light_of(point["probe"])
        self.begin(
            self._problem_for(point, in_plane=bool(self._plane and not self._plane.first)), point, began
        )

    def _resume(self, state: Mapping[str, np.ndarray]) -> None:
        course = _Course(*json.loads(state["added"].tobytes())) if "added" in state else _OF_EARLIER_RELEASE
        added, self._since, self.has_looked, self._start_light, self._counts_flats = course
        self._add(added, [])
        setup, weight = self.setup, float(state.get("flat_weight", 0))
        # A checkpoint without movements has its direction in the sample's plane, and goes on there.
        self._plane = (
            PlaneSteps.of(state) if steps_in_detector_plane(setup) and "movements" in state else None
        )
        at_once = bool(self._plane and (self._plane.first == 0 or self.movements))
        vectors = {kind: setup.to_model(setup.renamed(vector_in(state, kind))) for kind in VECTORS}
        self._nominal, last_step = (
            state["nominal_positions"],
            (float(state["length"]), bool(state["stalled"])),
        )
        problem = self._problem_for(vectors["point"], in_plane=at_once, flat=weight > 0)
        self.resume(problem, vectors, state["history"], *last_step)
        if at_once:
            self.here.flat_weight = weight

    @property
    def _open(self) -> list[Effect]:
        allowed = self._may_add if self.settings.tuned else ()
        return addable(self.settings, self.setup.experiment.circumstances, allowed)

    @property
    def movements(self) -> list[float]:
        """The rms turn of the object's phase in each step in the detector's plane."""
        return self._plane.movements if self._plane else []

    def snapshot(self) -> "Snapshot":
        """It copies no image. Every rank must call it."""
        added = json.dumps(
            _Course(self.added, self._since, self.has_looked, self._start_light, self._counts_flats)
        )
        return Snapshot(
            setup=self.setup,
            vectors={kind: self.setup.gathered(vector) for kind, vector in self.vectors().items()},
            history=np.array(self.history),
            nominal=self._nominal,
            length=self._state.length,
            stalled=self._state.stalled,
            extras=(self._plane.state(self) if self._plane else {}) | {"added": packed_texts((added,))},
            converged=self.converged,
            notes=self.notes,
            warnings=self.warnings,
        )

    def result(self, *, quickly: bool = False) -> Result:
        """The result so far, with its verdict. Every rank must call it. quickly: without its errors."""
        verdict = judge(self.setup, self.frames, self.misfits, self.converged, self._nominal)
        result = replace(self.snapshot().result(), verdict=verdict)
        if self.settings.error_estimate and len(self.history) > 1 and not quickly:
            result = self._with_errors(result)
        assert result.verdict
        return replace(result, warnings=(*result.warnings, *result.verdict.warnings))

    def _with_errors(self, result: Result) -> Result:
        setup, problem, here = self.setup, self.problem, self.here
        if not self.settings.tuned:  # Their Hessian or their scaling would not do for a linear solve.
            setup = setup.tuned()
            problem = setup.model_for(self.point, held=self._held)
            here = problem.expand(self.point)
        in_plane = isinstance(problem, InDetectorPlane)
        has_flats = (
            here.flat_weight > 0 if in_plane else not setup.scan.far_field and setup.flat.counts is not None
        )
        return with_errors(result, setup, problem, here, bool(has_flats))

    def state(self) -> dict[str, np.ndarray]:
        return self.snapshot().state()

    def _problem_for(self, point: Blocks, *, in_plane: bool, flat: bool = True) -> Problem:
        model = self.setup.model_for(point, held=self._held)
        problem = objective(self.setup, model, self._nominal)
        if not in_plane:
            is_alone = self._plane or not self._counts_flats
            return problem if is_alone else with_flats(self.setup, model, problem, self._start_light)
        return in_detector_plane(self.setup, model, problem, point, flat=flat, light=self._start_light)

    def _add(self, options: Options, notes: list[str]) -> bool:
        """Whether there were any effects, and every rank has room for them."""
        if not options:
            return False
        setup, refusal = self.setup.with_room_for(options)
        if setup is None:
            self.warnings += (f"the data call for {flags_of(options)}, but with that {refusal}",)
            self._may_add = ()
            return False
        self.setup, self.settings, self.added = setup, setup.settings, self.added | options
        self.notes, self.notes_on_added = (*self.notes, *notes), [*self.notes_on_added, *notes]
        return True

    def _look_for_effects(self) -> None:
        before = self.setup
        self.has_looked = not self._add(*shown_by_residual(before, self.frames, self._open))
        if self.has_looked:
            return
        point = self.setup.add_missing_unknowns(before.on_host(before.gathered(self.point)))
        point, self._since = self.setup.to_model(point), len(self.history) - 1
        self._plane = self._plane and PlaneSteps(self._since)
        self.stand_at(self._problem_for(point, in_plane=self._plane is not None), point)

    def _step(self) -> None:
        if not self.has_looked and DUE.is_met(self.misfits[self._since :]):
            self._look_for_effects()
        is_early = self._start_light is None and self.settings.refine_probe and not self.has_looked
        self.setup.hold_scale(self.frames.model, self._holds_scale or is_early)
        if self._plane is None or self._state.iteration < self._plane.first:
            super()._step()
            return
        if not isinstance(self.problem, InDetectorPlane):
            self.change_problem(self._problem_for(self.point, in_plane=True, flat=False))
        self._plane.take(self, super()._step, self.setup, self._nominal)

    def _has_settled(self) -> bool:
        if (self._rule or on_misfit(self.settings)).is_met(self.misfits[self._since :]):
            return True
        # BH-GD creeps while it is still wrong.
        in_plane = isinstance(self.problem, InDetectorPlane) and self.settings.method != "bh-gd"
        is_slow = any(each.is_slow and each.is_on(self.settings) for each in effects().values())
        return bool(
            in_plane and not (self._rule or is_slow) and self._plane and self._plane.have_settled(self)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot:
    """A run after one of its iterations. Any one rank can save it alone, also during the next iteration."""

    setup: Setup
    vectors: dict[str, Blocks]
    history: np.ndarray
    nominal: np.ndarray
    length: float
    stalled: bool
    extras: dict[str, np.ndarray]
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
            **self.extras,
            "notes": packed_texts(self.notes),
            "warnings": packed_texts(self.warnings),
        }

    def result(self) -> Result:
        scan, (misfit, seconds) = self.setup.grid, self.history.T
        datasets = self.setup.results(self.setup.on_host(self.vectors["point"]))
        found = {n: x for stage in self.setup.stages for n, x in stage.found_settings(datasets).items()}
        nominal = with_offsets(scan, self.nominal, datasets["positions"]) if scan.table else self.nominal
        result = Result.of(
            datasets,
            nominal_positions=nominal.copy(),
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
