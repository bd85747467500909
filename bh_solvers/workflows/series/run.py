"""The work of `bh-ptycho series`: check, fit the probe, hand out the angles, and gather them in one file."""

import signal
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import click
import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.loading import find_scans, read_probe
from bh_solvers.io.outputs.atomic import check_outputs, make_folder, remove_leftovers
from bh_solvers.io.outputs.checkpoint import Identity, checkpoint_path, digest, settings_identity
from bh_solvers.io.outputs.series_file import write_series
from bh_solvers.io.outputs.series_parts import Marks, Parts, SeriesCheckpoint
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.ptycho.memory import plan
from bh_solvers.ptycho.resources import with_node_share
from bh_solvers.ptycho.setup import device_kernels
from bh_solvers.report import summary
from bh_solvers.report.progress import Display, format_duration
from bh_solvers.series.angle import Fit, outliers
from bh_solvers.settings import Settings
from bh_solvers.workflows.checked_scan import Geometry
from bh_solvers.workflows.long_run import on_first_rank, stop_signals
from bh_solvers.workflows.outputs import Outputs
from bh_solvers.workflows.series.angles import Angles, Outcome
from bh_solvers.workflows.series.probe import Stopped, shared_probe
from bh_solvers.workflows.series.scans import Scans, named, typical_scan


@dataclass(frozen=True, kw_only=True)
class Request:
    """The command's options, but those that say how to read the scans."""

    output: Path
    check_geometry: bool
    auto_geometry: bool
    settings: Settings
    probe: Path | None
    resume: bool
    probe_angles: int
    probe_iterations: int | None
    probe_per_angle: bool
    picture: bool

    def __post_init__(self) -> None:
        if self.probe_per_angle and not self.settings.refine_probe:
            raise InputError("--probe-per-angle refines the probe, which --no-refine-probe forbids")


def reconstruct_series(
    paths: Sequence[Path],
    angles: Path | None,
    geometry: Geometry,
    inputs: list[Path],
    request: Request,
    comm: Communicator,
) -> int:
    """Returns the status: 0, 1 if an angle failed, or 128 plus the signal that stopped it."""
    scans, notes = checked_scans(paths, angles, geometry, inputs, request, comm)
    stopped_by, failures = solve_series(scans, notes, request, comm)
    if failures and comm.rank == 0:
        lines = "".join(f"\n  {failure}" for failure in failures)
        count = f"{len(failures)} of {len(scans.series)}"
        click.echo(f"Error: {count} angles failed. Repair and --resume.{lines}", err=True)
    return 128 + stopped_by if stopped_by else int(bool(failures))


def solve_series(
    scans: Scans, notes: list[str], request: Request, comm: Communicator
) -> tuple[int, list[str]]:
    """Returns the signal that stopped it, or 0; and which angles failed, and why."""
    began, display, output = time.monotonic(), Display(silent=comm.rank > 0), request.output
    checkpoint, parts = checkpoint_path(output), Parts.beside(output)
    settings = with_node_share(request.settings, comm)
    guess = None if request.probe is None else read_probe(request.probe)
    plan(scans.typical, settings, probe=guess)  # What cannot fit or run is refused before any angle is read.
    device_kernels(settings.device)
    series, identity = scans.series, _identity(scans, guess, request)
    display.say(
        f"{len(series)} angles from {min(series.angles):g}° to {max(series.angles):g}°, "
        f"each {summary.scan_line(scans.typical)}"
    )
    for note in notes:
        display.say(note)

    saved = (
        on_first_rank(comm, partial(_earlier, checkpoint, identity, scans, display))
        if request.resume
        else None
    )
    with stop_signals() as stop:
        if saved is None:
            extent = request.probe_angles, request.probe_iterations
            try:
                saved = shared_probe(scans, settings, guess, *extent, comm, display, stop)
            except Stopped as stopped:
                display.say(f"Stopped by {signal.Signals(stopped.args[0]).name} before the probe was fitted.")
                return stopped.args[0], []
            on_first_rank(comm, parts.remove)
            on_first_rank(comm, partial(saved.save, checkpoint, identity))
        work = Angles(scans, settings, saved.probe, request.probe_per_angle, parts, stop, comm)
        whole = bool(saved.finished) and on_first_rank(comm, partial(saved.is_finished_in, output))
        if whole and work.would_keep(saved.finished):
            on_first_rank(comm, parts.remove)
            display.say(f"{output} holds every angle already.")
            return 0, []
        on_first_rank(comm, partial(make_folder, parts.folder))
        if whole:
            on_first_rank(comm, partial(parts.unpack, output, saved.finished, settings))
            on_first_rank(comm, partial(replace(saved, finished=[]).save, checkpoint, identity))
        outcomes = work.run(display)
        stopped_by = max(comm.gather(stop.signal))

    done, failed = _sorted_out(outcomes)
    if len(done) + len(failed) < len(series):
        # Gathering a large series takes longer than a scheduler waits after its SIGTERM.
        display.say(f"Stopped by {signal.Signals(stopped_by).name} with {len(done)} of {len(series)} angles.")
        display.say(f"They are in {parts.folder}. Repeat the command with --resume to go on.")
        return stopped_by, []
    if not done:
        raise InputError(f"every angle failed. {named(series.names[0], failed[0])}")
    fits = {index: marks.fit for index, marks in done.items()}
    on_first_rank(
        comm, partial(_write, request, scans, parts, saved.probe, fits, failed, [*notes, saved.note])
    )
    if not failed:
        on_first_rank(comm, partial(replace(saved, finished=list(done.values())).save, checkpoint, identity))
        on_first_rank(comm, parts.remove)
    kept = sum(outcome.kept for outcome in outcomes.values())
    misfit, _, iterations = np.median(list(fits.values()), axis=0)
    display.say(
        f"{len(done)} of {len(series)} angles{f' ({kept} from before)' * bool(kept)} in "
        f"{format_duration(time.monotonic() - began)}, with a median misfit of {misfit:.3g} after "
        f"{iterations:.0f} iterations."
    )
    display.say(f"Wrote {', '.join(map(str, _outputs(request)))}.")
    return 0, [named(series.names[index], failed[index]) for index in sorted(failed)]


def _outputs(request: Request) -> list[Path]:
    return Outputs(request.output, picture=request.picture).paths


def checked_scans(
    paths: Sequence[Path],
    angles: Path | None,
    geometry: Geometry,
    inputs: list[Path],
    request: Request,
    comm: Communicator,
    also_written: Sequence[Path] = (),
) -> tuple[Scans, list[str]]:
    """Rank 0 alone looks at every input, which hundreds of ranks would otherwise each do."""
    parts = Parts.beside(request.output)
    written = [*also_written, *_outputs(request), checkpoint_path(request.output)]

    def look() -> tuple:
        check_outputs(written, inputs)
        series = find_scans(paths, angles, **geometry)
        if existing := [path for path in (*written, *parts.files()) if path.exists()]:
            check_outputs(existing, [*inputs, *series.files()])
        if parts.folder.exists():
            make_folder(parts.folder)
        typical = typical_scan(series, geometry, check=request.check_geometry, auto=request.auto_geometry)
        return series.with_options(**typical.geometry), typical

    series, typical = on_first_rank(comm, look)
    return Scans(series, series.scan(typical.angle)), list(typical.notes)


def _identity(scans: Scans, guess: np.ndarray | None, request: Request) -> Identity:
    """What the probe depends on, but the frames: other scans than its own may be repaired meanwhile."""
    scan = scans.typical
    lengths = [f"{length or 0:.3g}" for length in (scan.pixel_size_m, scan.wavelength_m, scan.distance_m)]
    return settings_identity(request.settings) | {
        "inputs or angles": digest([Path(name).name for name in scans.series.names], scans.series.angles),
        "geometry": digest(lengths, scan.far_field, scan.frames.shape[1:]),
        "start (--probe)": digest(guess),
        "--probe-angles": request.probe_angles,
        "--probe-iterations": request.probe_iterations,
    }


def _earlier(path: Path, identity: Identity, scans: Scans, display: Display) -> SeriesCheckpoint | None:
    if not path.exists():
        display.say(f"There is no checkpoint {path}: starting from the beginning.")
        return None
    saved = SeriesCheckpoint.load(path, identity)
    for index, earlier in saved.basis:
        if not scans.is_unchanged(index, earlier):
            raise InputError(
                f"cannot resume: the probe in {path} was fitted to {scans.series.names[index]}, which now "
                "holds other data or is read with other options. Leave out --resume to start afresh."
            )
    display.say(f"Resuming from {path}.")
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
    request: Request,
    scans: Scans,
    parts: Parts,
    probe: np.ndarray,
    done: dict[int, Fit],
    failed: dict[int, str],
    notes: list[str],
) -> None:
    series = scans.series
    remove_leftovers(request.output)
    try:
        with write_series(
            request.output, names=series.names, angles_deg=series.angles, probe=probe, notes=notes
        ) as file:
            for index in sorted(done):
                file.add(index, *parts.load(index))
            for index, reason in failed.items():
                file.fail(index, reason)
    except InputError as error:
        raise InputError(
            f"{error}. The angles are kept in {parts.folder}: repeat the command with --resume"
        ) from error
    if request.picture:
        from bh_solvers.report.series_picture import draw_series

        draw_series(
            series.angles, done, list(failed), lambda index: parts.load(index)[0], _outputs(request)[1]
        )
