"""From scans to a series file: check, fit the probe, hand out the angles, and gather them."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.atomic import make_folder, remove_leftovers
from bh_solvers.io.outputs.checkpoint import Identity, checkpoint_path, digest, settings_identity
from bh_solvers.io.outputs.hdf5 import writer_of
from bh_solvers.io.outputs.names import beside
from bh_solvers.io.outputs.series_file import Series, load_series, write_series
from bh_solvers.io.outputs.series_parts import Marks, Parts, SeriesCheckpoint
from bh_solvers.kernels.device import device_kernels
from bh_solvers.ptycho.memory import plan
from bh_solvers.ptycho.resources import with_node_share
from bh_solvers.ptycho.start.earlier import effects_of
from bh_solvers.quantities import check_count, format_duration
from bh_solvers.report import summary
from bh_solvers.series.angle import outliers
from bh_solvers.settings import Settings
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.request import Request
from bh_solvers.workflows.series.angles import Angles, Outcome
from bh_solvers.workflows.series.probe import shared_probe
from bh_solvers.workflows.series.scans import Scans, claimed_scans, named
from bh_solvers.workflows.signals import Stopped, stop_signals, stopped_by


@dataclass(frozen=True, kw_only=True)
class SeriesRequest(Request):
    output: Path
    probe_angles: int = 8
    probe_iterations: int | None = None
    probe_per_angle: bool = False

    def __post_init__(self) -> None:
        check_count(self.probe_angles, "--probe-angles", 1)
        check_count(self.probe_iterations or 0, "--probe-iterations", 0)
        if self.probe_per_angle and not self.options.get("refine_probe", True):
            raise InputError("--probe-per-angle refines the probe, which --no-refine-probe forbids")

    @property
    def written(self) -> dict[Path, str]:
        return {self.output: "series"} | dict.fromkeys(
            [beside(self.output, ".png")] * self.picture, "picture"
        )

    @property
    def outputs(self) -> dict[Path, str]:
        return self.written | {checkpoint_path(self.output): "series checkpoint"}


def reconstruct_series(inputs: Any, angles: Any, request: SeriesRequest, job: Job) -> Series:
    """Every rank must call it. Raises `Stopped` on a signal. An angle that fails does not stop the others."""
    with claimed_scans(inputs, angles, request, request.outputs, Parts.beside(request.output), job) as scans:
        job.on_first_rank(_keep_finished_angles, request, job)
        series, outcome = solve_series(scans, request, job)
    job.report(outcome, series.warnings if not series.failed else scans.warnings, request.written)
    return series


def solve_series(scans: Scans, request: SeriesRequest, job: Job) -> tuple[Series, str]:
    """Into outputs that the caller has claimed. Returns the series, and a line on how it went."""
    began, display, output = time.monotonic(), job.display, request.output
    checkpoint, parts, guess = checkpoint_path(output), Parts.beside(output), request.given_probe()
    asked, notes = request.settings(effects_of(scans.typical.probe if guess is None else guess))
    settings, notes = with_node_share(asked, job.comm), [*scans.notes, *notes]
    plan(scans.typical, settings, probe=guess)  # What cannot fit or run is refused before any angle is read.
    device_kernels(settings.device)
    series, identity = scans.series, _identity(scans, guess, asked, request)
    display.say(
        f"{len(series)} angles from {min(series.angles):g}° to {max(series.angles):g}°, "
        f"each {summary.scan_line(scans.typical)}"
    )
    for note in notes:
        display.say(note)

    saved = job.on_first_rank(_earlier, checkpoint, identity, scans, job) if request.resume else None
    with stop_signals() as stop:
        if saved is None:
            saved = shared_probe(
                scans, settings, guess, request.probe_angles, request.probe_iterations, job, stop
            )
            job.on_first_rank(parts.remove)
            job.on_first_rank(saved.save, checkpoint, identity)
        work = Angles(scans, settings, saved.probe, request.probe_per_angle, parts, stop, job.comm)
        whole = bool(saved.finished) and job.on_first_rank(saved.is_finished_in, output)
        if whole and work.would_keep(saved.finished):
            job.on_first_rank(parts.remove)
            return load_series(output), f"{output} holds every angle already."
        job.on_first_rank(make_folder, parts.folder)
        if whole:
            job.on_first_rank(parts.unpack, output, saved.finished)
            job.on_first_rank(replace(saved, finished=[]).save, checkpoint, identity)
        outcomes = work.run(display)
        signal = max(job.comm.gather(stop.signal))

    done, failed = _sorted_out(outcomes)
    if len(done) + len(failed) < len(series):
        # Gathering a large series takes longer than a scheduler waits after its SIGTERM.
        display.say(f"{stopped_by(signal)} with {len(done)} of {len(series)} angles.")
        display.say(f"They are in {parts.folder}. Repeat the command with --resume to go on.")
        raise Stopped(signal)
    if not done:
        raise InputError(f"every angle failed. {named(series.names[0], failed[0])}")
    job.on_first_rank(_write, request, scans, saved.probe, list(done), failed, [*notes, saved.note])
    if not failed:
        job.on_first_rank(replace(saved, finished=list(done.values())).save, checkpoint, identity)
        job.on_first_rank(parts.remove)
    kept = sum(outcome.kept for outcome in outcomes.values())
    misfit, _, iterations = np.median([marks.fit for marks in done.values()], axis=0)
    return load_series(output), (
        f"{len(done)} of {len(series)} angles{f' ({kept} from before)' * bool(kept)} in "
        f"{format_duration(time.monotonic() - began)}, with a median misfit of {misfit:.3g} after "
        f"{iterations:.0f} iterations."
    )


def _keep_finished_angles(request: SeriesRequest, job: Job) -> None:
    """Starting afresh deletes the parts at once, and replaces a whole series in the end."""
    output, parts = request.output, Parts.beside(request.output)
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
            f"{parts.folder} holds {count} finished angles of an earlier run. "
            f"{cure} --overwrite to start afresh."
        )
    if count:
        job.display.say(f"Starting afresh: the {count} finished angles in {parts.folder} will be deleted.")
    elif writer_of(output, "series"):
        job.display.say(
            f"Starting afresh: the finished angles in {output} will be replaced. --resume keeps them."
        )


def _identity(scans: Scans, guess: np.ndarray | None, settings: Settings, request: SeriesRequest) -> Identity:
    """What the probe depends on, but the frames: other scans than its own may be repaired meanwhile."""
    scan = scans.typical
    lengths = [f"{length or 0:.3g}" for length in (scan.pixel_size_m, scan.wavelength_m, scan.distance_m)]
    return settings_identity(settings) | {
        "inputs or angles": digest([Path(name).name for name in scans.series.names], scans.series.angles),
        "geometry": digest(lengths, scan.far_field, scan.frames.shape[1:]),
        "start (--probe)": digest(guess),
        "--probe-angles": request.probe_angles,
        "--probe-iterations": request.probe_iterations,
    }


def _earlier(path: Path, identity: Identity, scans: Scans, job: Job) -> SeriesCheckpoint | None:
    if not path.exists():
        job.display.say(f"There is no checkpoint {path}: starting from the beginning.")
        return None
    saved = SeriesCheckpoint.load(path, identity)
    for index, earlier in saved.basis:
        if not scans.is_unchanged(index, earlier):
            raise InputError(
                f"cannot resume: the probe in {path} was fitted to {scans.series.names[index]}, which now "
                "holds other data or is read with other options. Leave out --resume to start afresh."
            )
    job.display.say(f"Resuming from {path}.")
    return saved


def _sorted_out(outcomes: dict[int, Outcome]) -> tuple[dict[int, Marks], dict[int, str]]:
    """The angles that are done, in order, and why each of the others failed."""
    done = {index: marks for index in sorted(outcomes) if (marks := outcomes[index].marks)}
    failed = {index: outcome.reason for index, outcome in outcomes.items() if outcome.reason}
    for index, factor in outliers({index: marks.fit for index, marks in done.items()}).items():
        misfit = done.pop(index).fit.misfit
        failed[index] = f"it did not converge: its misfit, {misfit:.3g}, is {factor:.0f} times the usual one"
    return done, failed


def _write(
    request: SeriesRequest,
    scans: Scans,
    probe: np.ndarray,
    done: list[int],
    failed: dict[int, str],
    notes: list[str],
) -> None:
    series, parts = scans.series, Parts.beside(request.output)
    warnings = [*scans.warnings, *(f"failed: {named(series.names[i], failed[i])}" for i in sorted(failed))]
    remove_leftovers(request.output)
    try:
        with write_series(
            request.output,
            names=series.names,
            angles_deg=series.angles,
            probe=probe,
            notes=notes,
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
