"""What a series and a stack have in common: many scans are solved one by one, saved, and then gathered."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.angle import outliers
from bh_solvers.fit.memory import plan
from bh_solvers.fit.resources import with_node_share
from bh_solvers.io.outputs.atomic import make_folder, remove_leftovers
from bh_solvers.io.outputs.checkpoint import (
    Identity,
    checkpoint_path,
    digest,
    settings_identity,
    stored_identity,
)
from bh_solvers.io.outputs.hdf5 import writer_of
from bh_solvers.io.outputs.names import beside
from bh_solvers.io.outputs.series_parts import Marks, Parts, SeriesCheckpoint
from bh_solvers.kernels.device import device_kernels
from bh_solvers.provenance import Provenance
from bh_solvers.quantities import format_duration, listed, parse_duration
from bh_solvers.settings import Settings
from bh_solvers.workflows.auto.for_series import settled_for_all
from bh_solvers.workflows.checked_scan import flags
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.live import LivePicture
from bh_solvers.workflows.request import RotationRequest
from bh_solvers.workflows.series.earlier import (
    earlier_checkpoint,
    listing_of,
    slots_for,
    with_listing,
)
from bh_solvers.workflows.series.scans import DISTANCE_SCALE, Scans, named
from bh_solvers.workflows.series.solving import Outcome, Solving
from bh_solvers.workflows.signals import Stop, Stopped, stop_signals, stopped_by

_CORRECTIONS = "corrections by --auto-geometry"


@dataclass(frozen=True, kw_only=True)
class ManyScansRequest(RotationRequest):
    watch: bool = False
    watch_timeout: float | None = None

    def __post_init__(self) -> None:
        if self.watch_timeout is not None:
            if not self.watch:
                raise InputError("--watch-timeout needs --watch")
            object.__setattr__(self, "watch_timeout", parse_duration(self.watch_timeout, "--watch-timeout"))

    @property
    def written(self) -> dict[Path, str]:
        """The files that the results become, the main one first."""
        raise NotImplementedError

    @property
    def outputs(self) -> dict[Path, str]:
        return self.written | {checkpoint_path(self.output): "series checkpoint"}


@dataclass(frozen=True, eq=False)
class Solved:
    """Every scan is among the parts, or has failed.

    saved, identity: the checkpoint's. kept: how many scans an earlier run has solved.
    """

    scans: Scans
    saved: SeriesCheckpoint
    identity: Identity
    parts: Parts
    done: dict[int, Marks]
    failed: dict[int, str]
    kept: int
    notes: list[str]


R = TypeVar("R", bound=ManyScansRequest)


@dataclass(frozen=True)
class Procedure(ABC, Generic[R]):
    """The steps in which a series and a stack differ. Every rank calls each, unless it says otherwise."""

    request: R
    job: Job
    command: ClassVar[str]
    scans_type: ClassVar[type[Scans]]

    def with_defaults(self, scans: Scans) -> tuple[Scans, R]:
        """The request with the default settings for such scans, and the scans with a note on them."""
        return scans, self.request

    @property
    @abstractmethod
    def least_to_begin(self) -> int:
        """How many scans --watch waits for."""

    @abstractmethod
    def heading(self, scans: Scans) -> str:
        """The first line that the user sees."""

    @abstractmethod
    def identity(self, scans: Scans) -> Identity:
        """What a resumed run must share with the first, besides its settings and its --probe."""

    @abstractmethod
    def begin(
        self, scans: Scans, settings: Settings, guess: np.ndarray | None, stop: Stop
    ) -> SeriesCheckpoint:
        """What all scans start from."""

    @abstractmethod
    def solving(
        self, scans: Scans, settings: Settings, saved: SeriesCheckpoint, parts: Parts, stop: Stop
    ) -> Solving: ...

    @abstractmethod
    def is_finished(self, saved: SeriesCheckpoint) -> bool:
        """Whether the output holds the scans that `saved.finished` tells of. For the first rank."""

    @abstractmethod
    def is_up_to_date(self, work: Solving, finished: list[Marks | None]) -> bool:
        """Whether an output that holds these scans needs no change."""

    @abstractmethod
    def opened(self) -> Any:
        """The output."""

    @abstractmethod
    def write(self, solved: Solved, provenance: Provenance) -> None:
        """The output, from the parts. For the first rank."""

    @abstractmethod
    def write_side_files(self) -> None:
        """The picture and the exports, from the output. For the first rank."""


def keep_finished(steps: Procedure) -> None:
    """Starting afresh deletes the parts at once, and replaces a whole output in the end."""
    request, job, output = steps.request, steps.job, steps.request.output
    parts, noun = Parts.beside(output), steps.scans_type.noun
    if request.resume and checkpoint_path(output).exists():
        return
    count = parts.count()
    if count and not request.overwrite:
        cure = (
            f"{checkpoint_path(output)} is lost, so add"
            if request.resume
            else "Add --resume to keep them, or"
        )
        raise InputError(
            f"{parts.folder} holds {count} finished {noun}s of an earlier run. "
            f"{cure} --overwrite to start afresh."
        )
    if count:
        job.display.say(f"Starting afresh: the {count} finished {noun}s in {parts.folder} will be deleted.")
    elif writer_of(output, steps.command):
        job.display.say(
            f"Starting afresh: the finished {noun}s in {output} will be replaced. --resume keeps them."
        )


def corrected(request: R) -> R:
    """With the geometry that the run began with: another typical scan would give a slightly different one."""
    return replace(request, geometry=request.geometry | _earlier_corrections(request))


def with_corrections(scans: Scans, request: ManyScansRequest) -> Scans:
    if not (found := _earlier_corrections(request)):
        return scans
    note = f"--auto-geometry applied {flags(found)}, as it did when the run began."
    return replace(scans, corrections=found | scans.corrections, notes=(*scans.notes, note))


def _earlier_corrections(request: ManyScansRequest) -> dict[str, Any]:
    return (
        stored_identity(checkpoint_path(request.output)).get(_CORRECTIONS, {})
        if request.resume and request.corrects_geometry
        else {}
    )


def live_picture(request: ManyScansRequest) -> LivePicture:
    return LivePicture(beside(request.output, ".png") if request.picture else None)


def solve_scans(scans: Scans, steps: Procedure, live: LivePicture) -> Solved | None:
    """None if the output holds every scan already."""
    job, display, output, noun = steps.job, steps.job.display, steps.request.output, scans.noun
    scans, request = steps.with_defaults(scans)
    scans, request = settled_for_all(scans, request, job, [checkpoint_path(output)], steps.command)
    checkpoint, parts, guess = checkpoint_path(output), Parts.beside(output), request.given_probe()
    asked, notes = request.settings(scans.effects_of(scans.typical.probe if guess is None else guess))
    settings, notes = with_node_share(asked, job.comm), [*scans.notes, *notes]
    plan(scans.typical, settings, probe=guess)  # What cannot fit or run is refused before any scan is read.
    device_kernels(settings.device)
    series, identity = scans.series, _identity(scans, guess, asked, request) | steps.identity(scans)
    listing = listing_of(series.names, series.angles)
    display.say(steps.heading(scans))
    for note in notes:
        display.say(note)

    saved = job.on_first_rank(earlier_checkpoint, output, identity, scans, job) if request.resume else None
    with stop_signals() as stop:
        if saved is None:
            saved = steps.begin(scans, settings, guess, stop)
            job.on_first_rank(parts.remove)
        slots = slots_for(saved.scans, listing)
        assert slots is not None
        parts = replace(parts, slots=tuple(slots))
        work = steps.solving(scans, settings, saved, parts, stop)
        whole = bool(saved.finished) and job.on_first_rank(steps.is_finished, saved)
        if whole and saved.scans == listing and steps.is_up_to_date(work, saved.finished):
            job.on_first_rank(parts.remove)
            return None
        job.on_first_rank(make_folder, parts.folder)
        if whole:
            job.on_first_rank(_unpack, steps, saved.finished)
        saved = replace(saved, finished=[], scans=[listing[index] for index in np.argsort(slots)])
        job.on_first_rank(saved.save, checkpoint, with_listing(identity, saved.scans))
        outcomes = work.run(display, live)
        if not max(job.comm.gather(stop.signal)):
            outcomes |= work.retry(outcomes, display)
        signal = max(job.comm.gather(stop.signal))

    done, failed = _sorted_out(outcomes)
    if len(done) + len(failed) < len(set(range(len(series))).difference(scans.excluded)):
        # Gathering a large series takes longer than a scheduler waits after its SIGTERM.
        display.say(f"{stopped_by(signal)} with {len(done)} of {len(series)} {noun}s.")
        display.say(f"They are in {parts.folder}. Repeat the command with --resume to go on.")
        raise Stopped(signal)
    if not done:
        raise InputError(f"every {noun} failed. {named(series.names[min(failed)], failed[min(failed)])}")
    kept = sum(outcome.kept for outcome in outcomes.values())
    return Solved(scans, saved, identity, parts, done, failed, kept, [*notes, *filter(None, [saved.note])])


def _unpack(steps: Procedure, finished: list[Marks | None]) -> None:
    """Make the parts again from a whole output, so that some of its scans can be replaced."""
    parts = Parts.beside(steps.request.output)
    with steps.opened() as whole:
        for index, marks in enumerate(finished):
            if marks:
                parts.save(index, whole.result(index), whole.scan_positions(index), marks)


def gather(solved: Solved, steps: Procedure) -> None:
    """From the parts to the output, its picture and its exports."""
    provenance = solved.scans.provenance(steps.command, steps.request, steps.job)

    def write() -> None:
        remove_leftovers(steps.request.output)
        try:
            steps.write(solved, provenance)
        except InputError as error:
            raise InputError(
                f"{error}. The {solved.scans.noun}s are kept in {solved.parts.folder}: "
                "repeat the command with --resume"
            ) from error
        steps.write_side_files()

    steps.job.on_first_rank(write)


def tidy_up(solved: Solved, request: ManyScansRequest, job: Job) -> None:
    """Once the output holds every scan the parts go, and the checkpoint takes the file's order."""
    if solved.failed:
        return
    saved, slots = solved.saved, solved.parts.slots
    basis = [(slots.index(slot), marks) for slot, marks in saved.basis]
    finished = [solved.done.get(index) for index in range(len(slots))]
    saved = replace(saved, basis=basis, finished=finished, scans=[saved.scans[s] for s in slots])
    job.on_first_rank(saved.save, checkpoint_path(request.output), with_listing(solved.identity, saved.scans))
    job.on_first_rank(solved.parts.remove)


def outcome_of(solved: Solved, seconds: float) -> str:
    misfit, _, iterations = np.median([marks.fit for marks in solved.done.values()], axis=0)
    before = f" ({solved.kept} from before)" * bool(solved.kept)
    return (
        f"{len(solved.done)} of {len(solved.scans.series)} {solved.scans.noun}s{before} "
        f"in {format_duration(seconds)}, "
        f"with a median misfit of {misfit:.3g} after {iterations:.0f} iterations."
    )


def _identity(
    scans: Scans, guess: np.ndarray | None, settings: Settings, request: ManyScansRequest
) -> Identity:
    """Without the frames: a scan may be repaired meanwhile."""
    return settings_identity(settings) | {
        **({_CORRECTIONS: scans.corrections} if request.corrects_geometry else {}),
        DISTANCE_SCALE: scans.distance_scale,
        "start (--probe)": digest(guess),
    }


def _sorted_out(outcomes: dict[int, Outcome]) -> tuple[dict[int, Marks], dict[int, str]]:
    """The scans that are done, in order, and why each of the others failed."""
    done = {index: marks for index in sorted(outcomes) if (marks := outcomes[index].marks)}
    failed = {index: outcome.reason for index, outcome in outcomes.items() if outcome.reason}
    for index, factor in outliers({index: marks.fit for index, marks in done.items()}).items():
        misfit = done.pop(index).fit.misfit
        failed[index] = f"it did not converge: its misfit, {misfit:.3g}, is {factor:.0f} times the usual one"
    return done, failed


def other_doubts(solved: Solved) -> list[str]:
    """The scans' warnings that are not their verdicts', each once."""
    counts = Counter(text for index in solved.done for text in solved.parts.other_warnings(index))
    of_all = f"of {len(solved.done)} {solved.scans.noun}s"
    return [f"at {count} {of_all}, {text}" for text, count in counts.most_common(3)]


def retried_notes(solved: Solved) -> list[str]:
    names = [solved.scans.series.names[index] for index, marks in solved.done.items() if marks.retried]
    return [f"Solved at a second, longer attempt: {listed(names)}."] * bool(names)


def failure_warnings(solved: Solved) -> list[str]:
    return [f"failed: {named(solved.scans.series.names[i], solved.failed[i])}" for i in sorted(solved.failed)]
