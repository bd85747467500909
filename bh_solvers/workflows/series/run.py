"""From scans to a series file: check, fit the probe, hand out the angles, and gather them."""

import time
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.angle import outliers
from bh_solvers.fit.memory import plan
from bh_solvers.fit.resources import with_node_share
from bh_solvers.fit.verdict import by_angle, series_summary
from bh_solvers.io.outputs.atomic import make_folder, remove_leftovers
from bh_solvers.io.outputs.checkpoint import (
    Identity,
    checkpoint_path,
    digest,
    settings_identity,
    stored_identity,
)
from bh_solvers.io.outputs.names import beside
from bh_solvers.io.outputs.series_file import Series, load_series, write_series
from bh_solvers.io.outputs.series_parts import Marks, Parts, SeriesCheckpoint
from bh_solvers.kernels.device import device_kernels
from bh_solvers.model.effects import refuse_excluded
from bh_solvers.provenance import Provenance
from bh_solvers.quantities import check_count, format_duration, listed, parse_duration
from bh_solvers.report import summary
from bh_solvers.settings import Settings
from bh_solvers.workflows.auto.for_series import settled_for_all
from bh_solvers.workflows.checked_scan import flags
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.live import LivePicture
from bh_solvers.workflows.request import RotationRequest
from bh_solvers.workflows.series.angles import Angles, Outcome
from bh_solvers.workflows.series.earlier import (
    earlier_checkpoint,
    keep_finished_angles,
    listing_of,
    slots_for,
    with_listing,
)
from bh_solvers.workflows.series.probe import shared_probe
from bh_solvers.workflows.series.scans import DISTANCE_SCALE, Scans, claimed_scans, named
from bh_solvers.workflows.signals import Stopped, stop_signals, stopped_by

_CORRECTIONS = "corrections by --auto-geometry"
_NARROW = 1 / 3  # of the series' span. Two angles spread as they should be cover a half.


@dataclass(frozen=True, kw_only=True)
class SeriesRequest(RotationRequest):
    probe_angles: int = 8
    probe_iterations: int | None = None
    probe_per_angle: bool = False
    watch: bool = False
    watch_timeout: float | None = None

    def __post_init__(self) -> None:
        check_count(self.probe_angles, "--probe-angles", 1)
        check_count(self.probe_iterations or 0, "--probe-iterations", 0)
        refuse_excluded(Settings(**self.options), "series")
        if self.probe_per_angle and not self.options.get("refine_probe", True):
            raise InputError("--probe-per-angle refines the probe, which --no-refine-probe forbids")
        if self.watch_timeout is not None:
            if not self.watch:
                raise InputError("--watch-timeout needs --watch")
            object.__setattr__(self, "watch_timeout", parse_duration(self.watch_timeout, "--watch-timeout"))

    @property
    def written(self) -> dict[Path, str]:
        return {self.output: "series"} | dict.fromkeys(
            [beside(self.output, ".png")] * self.picture, "picture"
        )

    @property
    def outputs(self) -> dict[Path, str]:
        return self.written | {checkpoint_path(self.output): "series checkpoint"}


@dataclass(frozen=True, eq=False)
class Solved:
    """Every angle is among the parts, or has failed.

    saved, identity: the checkpoint's. kept: how many angles an earlier run has solved.
    """

    scans: Scans
    saved: SeriesCheckpoint
    identity: Identity
    parts: Parts
    done: dict[int, Marks]
    failed: dict[int, str]
    kept: int
    notes: list[str]


def reconstruct_series(inputs: Any, angles: Any, request: SeriesRequest, job: Job) -> Series:
    """Every rank must call it. Raises `Stopped` on a signal. An angle that fails does not stop the others."""
    parts = Parts.beside(request.output)
    with claimed_scans(inputs, angles, corrected(request), request.outputs, parts, job) as scans:
        if scans.beamline and len(scans.beamline.pitches) == 1:
            raise InputError(
                "one plane has one frame at each rotation angle, which fixes no projection: that is "
                "tomography for `bh-ptycho joint --fix-delta-beta RATIO`, or give the other planes too"
            )
        job.on_first_rank(keep_finished_angles, request.output, request, job)
        series, outcome = solve_series(with_corrections(scans, request), request, job)
    verdicts = {i: verdict for i in series.done if (verdict := series.verdict(i))}
    lines = [outcome, *series_summary(verdicts), *by_angle(verdicts, series.angles_deg)[0]]
    # Failures come last among the warnings, and each was shown when it happened.
    job.report(
        "\n".join(lines), series.warnings[: len(series.warnings) - len(series.failed)], request.written
    )
    return series


def corrected(request: SeriesRequest) -> SeriesRequest:
    """With the geometry that the run began with: another typical scan would give a slightly different one."""
    return replace(request, geometry=request.geometry | _earlier_corrections(request))


def with_corrections(scans: Scans, request: SeriesRequest) -> Scans:
    if not (found := _earlier_corrections(request)):
        return scans
    note = f"--auto-geometry applied {flags(found)}, as it did when the run began."
    return replace(scans, corrections=found | scans.corrections, notes=(*scans.notes, note))


def _earlier_corrections(request: SeriesRequest) -> dict[str, Any]:
    return (
        stored_identity(checkpoint_path(request.output)).get(_CORRECTIONS, {})
        if request.resume and request.corrects_geometry
        else {}
    )


def solve_series(scans: Scans, request: SeriesRequest, job: Job) -> tuple[Series, str]:
    """Into outputs that the caller has claimed. Returns the series, and a line on how it went."""
    began = time.monotonic()
    solved = solve_angles(scans, request, job, live_picture(request))
    if solved is None:
        return load_series(request.output), f"{request.output} holds every angle already."
    gather(solved, request, job)
    tidy_up(solved, request, job)
    return load_series(request.output), outcome_of(solved, time.monotonic() - began)


def live_picture(request: SeriesRequest) -> LivePicture:
    return LivePicture(beside(request.output, ".png") if request.picture else None)


def solve_angles(scans: Scans, request: SeriesRequest, job: Job, live: LivePicture) -> Solved | None:
    """None if the series file holds every angle already."""
    display, output = job.display, request.output
    scans, request = settled_for_all(scans, request, job, [checkpoint_path(output)])
    checkpoint, parts, guess = checkpoint_path(output), Parts.beside(output), request.given_probe()
    asked, notes = request.settings(scans.effects_of(scans.typical.probe if guess is None else guess))
    settings, notes = with_node_share(asked, job.comm), [*scans.notes, *notes]
    plan(scans.typical, settings, probe=guess)  # What cannot fit or run is refused before any angle is read.
    device_kernels(settings.device)
    series, identity = scans.series, _identity(scans, guess, asked, request)
    listing = listing_of(series.names, series.angles)
    display.say(
        f"{len(series)} angles from {min(series.angles):g}° to {max(series.angles):g}°, "
        f"each {summary.scan_line(scans.typical)}"
    )
    for note in notes:
        display.say(note)

    saved = job.on_first_rank(earlier_checkpoint, output, identity, scans, job) if request.resume else None
    with stop_signals() as stop:
        if saved is None:
            saved = shared_probe(
                scans, settings, guess, request.probe_angles, request.probe_iterations, job, stop
            )
            job.on_first_rank(parts.remove)
        slots = slots_for(saved.scans, listing)
        assert slots is not None
        parts = replace(parts, slots=tuple(slots))
        work = Angles(
            scans,
            settings,
            saved.probe,
            request.probe_per_angle,
            parts,
            stop,
            job.comm,
            saved.instrument,
            saved.holds_scale,
        )
        whole = bool(saved.finished) and job.on_first_rank(saved.is_finished_in, output)
        if whole and saved.scans == listing and work.would_keep(saved.finished):
            job.on_first_rank(parts.remove)
            return None
        job.on_first_rank(make_folder, parts.folder)
        if whole:
            job.on_first_rank(Parts.beside(output).unpack, output, saved.finished)
        saved = replace(saved, finished=[], scans=[listing[index] for index in np.argsort(slots)])
        job.on_first_rank(saved.save, checkpoint, with_listing(identity, saved.scans))
        outcomes = work.run(display, live)
        if not max(job.comm.gather(stop.signal)):
            outcomes |= work.retry(outcomes, display)
        signal = max(job.comm.gather(stop.signal))

    done, failed = _sorted_out(outcomes)
    if len(done) + len(failed) < len(set(range(len(series))).difference(scans.excluded)):
        # Gathering a large series takes longer than a scheduler waits after its SIGTERM.
        display.say(f"{stopped_by(signal)} with {len(done)} of {len(series)} angles.")
        display.say(f"They are in {parts.folder}. Repeat the command with --resume to go on.")
        raise Stopped(signal)
    if not done:
        raise InputError(f"every angle failed. {named(series.names[min(failed)], failed[min(failed)])}")
    kept = sum(outcome.kept for outcome in outcomes.values())
    return Solved(scans, saved, identity, parts, done, failed, kept, [*notes, saved.note])


def gather(solved: Solved, request: SeriesRequest, job: Job) -> None:
    """From the parts to the series file and its picture."""
    job.on_first_rank(_write, solved, request, solved.scans.provenance("series", request, job))


def tidy_up(solved: Solved, request: SeriesRequest, job: Job) -> None:
    """Once the series file holds every angle the parts go, and the checkpoint takes the file's order."""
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
        f"{len(solved.done)} of {len(solved.scans.series)} angles{before} in {format_duration(seconds)}, "
        f"with a median misfit of {misfit:.3g} after {iterations:.0f} iterations."
    )


def _identity(scans: Scans, guess: np.ndarray | None, settings: Settings, request: SeriesRequest) -> Identity:
    """What the probe depends on, but the frames: other scans than its own may be repaired meanwhile."""
    scan = scans.typical
    lengths = [f"{length or 0:.3g}" for length in (scan.pixel_size_m, scan.wavelength_m, scan.distance_m)]
    return settings_identity(settings) | {
        "geometry": digest(lengths, scan.far_field, scan.frames.shape[1:]),
        **({_CORRECTIONS: scans.corrections} if request.corrects_geometry else {}),
        DISTANCE_SCALE: scans.distance_scale,
        "flats or distances": scans.beamline and digest(scans.beamline.flats, scans.beamline.fresnels),
        "start (--probe)": digest(guess),
        "--probe-angles": request.probe_angles,
        "--probe-iterations": request.probe_iterations,
    }


def _sorted_out(outcomes: dict[int, Outcome]) -> tuple[dict[int, Marks], dict[int, str]]:
    """The angles that are done, in order, and why each of the others failed."""
    done = {index: marks for index in sorted(outcomes) if (marks := outcomes[index].marks)}
    failed = {index: outcome.reason for index, outcome in outcomes.items() if outcome.reason}
    for index, factor in outliers({index: marks.fit for index, marks in done.items()}).items():
        misfit = done.pop(index).fit.misfit
        failed[index] = f"it did not converge: its misfit, {misfit:.3g}, is {factor:.0f} times the usual one"
    return done, failed


def _narrow_basis(solved: Solved) -> list[str]:
    """Neighbouring angles show nearly the same object, and so cannot tell it from the probe."""
    degrees, fitted = (
        solved.scans.series.angles,
        [solved.saved.scans[slot][1] for slot, _ in solved.saved.basis],
    )
    if len(fitted) < 2 or np.ptp(fitted) >= _NARROW * min(np.ptp(degrees), 180):
        return []
    return [
        f"the probe was fitted to angles within {np.ptp(fitted):.3g}° only, so it may hold some of "
        "the sample's slow phase. For the final result, run the series once more without --resume"
    ]


def _other_doubts(solved: Solved) -> list[str]:
    """The angles' warnings that are not their verdicts', each once."""
    counts = Counter(text for index in solved.done for text in solved.parts.other_warnings(index))
    return [f"at {count} of {len(solved.done)} angles, {text}" for text, count in counts.most_common(3)]


def _write(solved: Solved, request: SeriesRequest, provenance: Provenance) -> None:
    series, parts, done, failed = solved.scans.series, solved.parts, solved.done, solved.failed
    repairs, doubts = by_angle({i: v for i in done if (v := parts.verdict(i))}, series.angles)
    warnings = [*solved.scans.warnings, *_narrow_basis(solved), *doubts, *_other_doubts(solved)]
    if retried := [series.names[index] for index, marks in done.items() if marks.retried]:
        repairs.append(f"Solved at a second, longer attempt: {listed(retried)}.")
    warnings += [f"failed: {named(series.names[i], failed[i])}" for i in sorted(failed)]
    remove_leftovers(request.output)
    try:
        with write_series(
            request.output,
            names=series.names,
            angles_deg=series.angles,
            probe=solved.saved.probe,
            notes=[*solved.notes, *repairs],
            provenance=provenance,
            warnings=warnings,
        ) as file:
            for index in done:
                file.add(index, *parts.load(index))
            for index, reason in failed.items():
                file.fail(index, reason)
    except InputError as error:
        raise InputError(
            f"{error}. The angles are kept in {parts.folder}: repeat the command with --resume"
        ) from error
    if request.picture:
        from bh_solvers.report.drawing import save_picture
        from bh_solvers.report.series_picture import series_figure

        with load_series(request.output) as written:
            save_picture(series_figure(written), beside(request.output, ".png"))
