"""One probe from several angles fitted together, each with an object and positions of its own.

Each angle is one member of `parallel.lockstep`, with the usual model, to which the others look like ranks.
"""

import functools
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bh_solvers.acquisition.flat import UsableFlat, mean_flat, only_refracted, usable_flat
from bh_solvers.acquisition.flat_frames import FlatSurvey, survey_of
from bh_solvers.fit.loop import Loop, Progress
from bh_solvers.fit.near_field import in_detector_plane, lets_beam_move, steps_in_detector_plane
from bh_solvers.fit.plane_steps import Landing, may_zoom, take_step
from bh_solvers.fit.scale_calibration import zoom_by_stage
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.start.first_point import first_point
from bh_solvers.fit.stopping import Rule, for_size
from bh_solvers.fit.zoom import rescaled
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.stages.probe import orthogonal_modes
from bh_solvers.parallel.communicator import Alone, Communicator
from bh_solvers.parallel.devices import on_host
from bh_solvers.parallel.lockstep import in_lockstep

_MOST_ITERATIONS = 200
_MOST_IN_PLANE = 100  # Each of these costs half as much again, and goes over twice as far.
_TRIAL_ITERATIONS, _CLEAR_GAIN = 15, 0.05  # A stretch that only stands in for a fault gains 1 to 2% in them.
_RULE = Rule(least=60, change=0.05, window=20)
_RULE_IN_PLANE = Rule(least=30, change=0.1, movement=0.04)  # Fitting the noise keeps up half that movement.


@dataclass(frozen=True, eq=False)
class SharedProbe:
    """probe: (modes, h, w), in √counts of the first angle. misfits: of the fit's angles, by index.

    instrument: what was fitted with the probe. findings: that in words.
    holds_scale: whether far-field frames were found to agree with the motors' scale.
    """

    probe: np.ndarray
    misfits: dict[int, float]
    iterations: int
    instrument: Blocks
    findings: list[str]
    holds_scale: bool


def spread_angles(degrees: np.ndarray, count: int) -> list[list[int]]:
    """Up to `count` equal runs of the angles in order of direction, as indices from each middle outwards.

    Opposite views are mirror images, so directions count modulo 180°.
    """
    order = np.argsort(np.mod(degrees, 180), kind="stable")
    runs = np.array_split(order, min(count, len(order)))
    return [run[np.argsort(abs(np.arange(len(run)) - len(run) // 2), kind="stable")].tolist() for run in runs]


def fit_shared_probe(
    setups: Mapping[int, Setup],
    iterations: int | None,
    comm: Communicator,
    threads: int,
    progress: Callable[[int, float], None] = lambda iteration, misfit: None,
) -> SharedProbe:
    """Every rank must call it, with the angles that it holds, if any, each set up for one process.

    progress(iteration, misfit) is called on every rank's main thread, and may raise to end the fit.
    """

    def between(items: list) -> None:
        if isinstance(items[0], Progress):
            progress(items[0].iteration, items[0].misfit)

    jobs = {i: functools.partial(_fit, i, setup, iterations) for i, setup in setups.items()}
    ends = in_lockstep(jobs, comm, threads, between)
    return replace(ends[0], misfits={i: misfit for end in ends for i, misfit in end.misfits.items()})


class _AngleRun(Loop):
    """One angle's part of the fit. in_plane: whether all step in the detector's plane."""

    def __init__(
        self, setup: Setup, point: Blocks, iterations: int | None, angles: Communicator, in_plane: bool
    ) -> None:
        began, self._setup, self._angles, self._in_plane = time.perf_counter(), setup, angles, in_plane
        self._movements: list[float] = []
        self.holds_scale = True
        setup = setup.among(angles, ["object"])
        counts = float(angles.sum(np.array([setup.store.counts.sum()]))[0])
        settings = replace(setup.settings, method="bh-cg", iterations=iterations)
        super().__init__(
            settings, counts, for_size(_MOST_IN_PLANE if in_plane else _MOST_ITERATIONS, setup.scan)
        )
        model = setup.model_for(point)
        problem = in_detector_plane(setup, model, model, point, flat=True) if in_plane else model
        self.begin(problem, setup.to_model(point), began)

    def with_scale_checked(self) -> Iterator[Progress]:
        """All iterations. In the far field the motors give the scale, unless the frames clearly disagree."""
        yield from self
        given, kept, before = self.settings, self.point, self.misfits[-1]
        self.holds_scale = False
        if given.iterations is not None or not (self._setup.scan.far_field and given.refine_positions):
            return
        self.settings = replace(given, iterations=len(self.history) + _TRIAL_ITERATIONS)
        yield from self
        if self.misfits[-1] > (1 - _CLEAR_GAIN) * before:
            self.holds_scale = True
            self.stand_at(self.problem, kept)
            return
        self.settings, self._most = given, self._most + len(self.history)
        yield from self

    def _step(self) -> None:
        self._setup.hold_scale(self.frames.model, self.holds_scale)
        if self._in_plane:
            take_step(self, super()._step, self._leap)
            self._movements.append(self.here.movement)
        else:
            super()._step()

    def _leap(self) -> Landing | None:
        if not may_zoom(self, self._movements):
            return None
        setup, used = self._setup, self._setup.store.counts > 0
        zoom = zoom_by_stage(self.point["positions"][used], setup.grid.positions[used], self._angles)
        return None if zoom is None else rescaled(setup, self.point, self.vectors()["direction"], zoom)

    def _has_settled(self) -> bool:
        rule = _RULE_IN_PLANE if self._in_plane else _RULE
        return rule.for_size(self._setup.scan).is_met(self.misfits, self._movements)


def _fit(index: int, setup: Setup, iterations: int | None, angles: Communicator) -> SharedProbe:
    """Only the first angle returns the probe, which all hold."""
    in_plane = all(angles.gather(steps_in_detector_plane(setup)))
    if not setup.scan.far_field:
        flat, survey = _mean_flat(setup, angles), _survey(setup, angles)
        setup = replace(setup, shared_flat=flat, shared_survey=survey)
    point = _common_start(setup, angles)
    run = _AngleRun(setup, point, iterations, angles, in_plane)
    del point
    for progress in run.with_scale_checked():
        angles.gather(progress)
    probe = np.empty(0) if angles.rank else orthogonal_modes(on_host(run.point["probe"]))
    is_fitted = len(run.history) > 1 and not angles.rank
    instrument = setup.on_host(setup.of_instrument(run.point)) if is_fitted else {}
    misfit = float(run.frames.frame_residuals.sum() / setup.store.counts.sum())
    return SharedProbe(
        probe,
        {index: misfit},
        len(run.history) - 1,
        instrument,
        setup.findings_on(instrument),
        run.holds_scale,
    )


def _mean_flat(setup: Setup, angles: Communicator) -> UsableFlat:
    """Of those angles that have a usable one. If none has, their mean may be less noisy."""
    own, mean = setup.flat, setup.store.mean
    raw = setup.mean_flats[0]
    stays = [] if own.counts is None or raw is None else [only_refracted(raw, mean)]
    votes = sum(angles.gather(stays), [])
    if not votes:
        pooled, frames = (mean_flat([image], mean.shape, angles) for image in (raw, mean))
        found = usable_flat(pooled, mean if frames is None else frames, register=setup.settings.tuned)
        return found._replace(shots=sum(angles.gather(own.shots)))
    if stays and 2 * sum(votes) > len(votes):  # Moving the flat would only blur it.
        own = own._replace(counts=raw)
    shots = sum(angles.gather(own.shots if stays else 0))
    return UsableFlat(mean_flat([own.counts], mean.shape, angles), shots=shots)


def _survey(setup: Setup, angles: Communicator) -> FlatSurvey | None:
    """Of the angles' mean flats, if a stage lets the beam move. Only the first angle's counts."""
    if not lets_beam_move(setup.stages):
        return None
    own = setup.mean_flats[0]
    flats = [flat for flat in angles.gather(own) if flat is not None]
    if angles.rank or (mean := mean_flat(flats, setup.store.mean.shape, Alone())) is None:
        return None
    return survey_of(flats, mean)._replace(noise=None)


def _common_start(setup: Setup, angles: Communicator) -> Blocks:
    """The first angle's start, and for the others an object that suits its probe, whatever their flux."""
    point = first_point(setup, None)[0] if angles.rank == 0 else {}
    shared = {n: block for n, block in point.items() if n != "object" and setup.layout(n) != "per_frame"}
    common = angles.gather(shared)[0]
    if angles.rank > 0:
        held = replace(setup, probe=common["probe"], settings=replace(setup.settings, refine_probe=False))
        point = first_point(held, None)[0]
    return point | common
