"""The work of `bh-ptycho series`: check, fit the probe, hand out the angles, and gather them in one file."""

import json
import signal
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import click
import numpy as np

from bh_solvers.cli import summary
from bh_solvers.cli.checked_scan import Geometry
from bh_solvers.cli.long_run import on_first_rank, stop_signals
from bh_solvers.cli.progress import Display, format_duration
from bh_solvers.cli.result_outputs import Outputs
from bh_solvers.cli.series_angles import Angles, Outcome
from bh_solvers.cli.series_probe import Stopped, shared_probe
from bh_solvers.cli.series_scans import Scans, named, typical_scan
from bh_solvers.errors import InputError
from bh_solvers.io.atomic import check_outputs, make_folder, remove_leftovers
from bh_solvers.io.checkpoint import (
    Checkpoint,
    Identity,
    checkpoint_path,
    digest,
    load_checkpoint,
    save_checkpoint,
    settings_identity,
)
from bh_solvers.io.loading import load_series, read_probe
from bh_solvers.io.series_file import write_series
from bh_solvers.io.series_parts import Parts
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.ptycho.angle import Fit, outliers
from bh_solvers.ptycho.memory import plan
from bh_solvers.ptycho.resources import with_node_share
from bh_solvers.ptycho.settings import Settings
from bh_solvers.ptycho.setup import device_kernels

_DRIFTED = 5.0  # times the misfit of the probe's own angles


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


@dataclass(frozen=True, eq=False)
class _Saved:
    """The checkpoint's content. misfit: the usual one of the probe's angles.

    finished: once the series file holds every angle, its `_seal`.
    """

    probe: np.ndarray
    misfit: float
    note: str
    finished: str = ""

    def save(self, path: Path, identity: Identity) -> None:
        text = json.dumps({name: x for name, x in vars(self).items() if name != "probe"})
        remove_leftovers(path)
        save_checkpoint(
            path,
            Checkpoint({"probe": self.probe, "text": np.frombuffer(text.encode(), np.uint8)}, 0),
            identity,
        )

    @classmethod
    def load(cls, path: Path, identity: Identity) -> "_Saved | None":
        if not path.exists():
            return None
        state = load_checkpoint(path, identity, None).state
        if "text" not in state:
            raise InputError(f"cannot resume: {path} is not the checkpoint of a series. Leave out --resume.")
        return cls(state["probe"], **json.loads(state["text"].tobytes()))


def reconstruct_series(
    paths: Sequence[Path],
    angles: Path | None,
    geometry: Geometry,
    inputs: list[Path],
    request: Request,
    comm: Communicator,
) -> int:
    """Returns the status: 0, 1 if an angle failed, or 128 plus the signal that stopped it."""
    began, display, output = time.monotonic(), Display(silent=comm.rank > 0), request.output
    checkpoint, parts = checkpoint_path(output), Parts.beside(output)
    settings = with_node_share(request.settings, comm)
    scans, notes = _checked_scans(paths, angles, geometry, inputs, request, comm)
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

    saved = on_first_rank(comm, partial(_Saved.load, checkpoint, identity)) if request.resume else None
    if request.resume:
        display.say(
            f"Resuming from {checkpoint}."
            if saved
            else f"There is no checkpoint {checkpoint}: starting from the beginning."
        )
    with stop_signals() as stop:
        if saved is None:
            try:
                found, note = shared_probe(
                    scans,
                    settings,
                    guess,
                    request.probe_angles,
                    request.probe_iterations,
                    comm,
                    display,
                    stop,
                )
            except Stopped as stopped:
                display.say(f"Stopped by {signal.Signals(stopped.args[0]).name} before the probe was fitted.")
                return 128 + stopped.args[0]
            saved = _Saved(found.probe, float(np.median(list(found.misfits.values()))), note)
            on_first_rank(comm, parts.remove)
            on_first_rank(comm, partial(saved.save, checkpoint, identity))
        work = Angles(scans, settings, saved.probe, request.probe_per_angle, parts, stop, comm)
        if saved.finished and saved.finished == _seal(output, work.sources(), comm):
            display.say(f"{output} holds every angle already.")
            return 0
        on_first_rank(comm, partial(make_folder, parts.folder))
        outcomes = work.run(display)
        stopped_by = max(comm.gather(stop.signal))
        fits = {index: outcome.fit for index, outcome in outcomes.items() if outcome.fit}
        failed = _failures(outcomes, fits)
        done = {index: fit for index, fit in fits.items() if index not in failed}
        if stopped_by and len(done) + len(failed) < len(series):
            # Gathering a large series takes longer than a scheduler waits after its SIGTERM.
            display.say(
                f"Stopped by {signal.Signals(stopped_by).name} with {len(done)} of {len(series)} angles "
                f"in {parts.folder}."
                " Repeat the command with --resume to go on."
            )
            return 128 + stopped_by
        if not done:
            raise InputError(f"every angle failed. {named(series.names[min(failed)], failed[min(failed)])}")

    misfit = float(np.median([fit.misfit for fit in done.values()]))
    notes = [*notes, saved.note]
    if misfit > _DRIFTED * saved.misfit and settings.iterations is None and not request.probe_per_angle:
        notes.append(
            f"Most angles fit {misfit / saved.misfit:.0f} times worse than those of the probe's fit. "
            "If the beam drifted, try --probe-per-angle."
        )
        display.say(f"Warning: {notes[-1]}")
    on_first_rank(comm, partial(_write, request, scans, parts, saved.probe, done, failed, notes))
    if not failed:
        sealed = replace(
            saved, finished=_seal(output, [outcomes[i].source for i in range(len(series))], comm)
        )
        on_first_rank(comm, partial(sealed.save, checkpoint, identity))
        on_first_rank(comm, parts.remove)
    kept = sum(outcome.kept for outcome in outcomes.values())
    display.say(
        f"{len(done)} of {len(series)} angles{f' ({kept} from before)' * bool(kept)} in "
        f"{format_duration(time.monotonic() - began)}, with a median misfit of {misfit:.3g} after "
        f"{np.median([fit.iterations for fit in done.values()]):.0f} iterations."
    )
    display.say(f"Wrote {', '.join(map(str, _outputs(request)))}.")
    if failed and comm.rank == 0:
        lines = [f"  {named(series.names[index], reason)}" for index, reason in sorted(failed.items())]
        click.echo(
            "\n".join(
                [
                    f"Error: {len(failed)} of {len(series)} angles failed. --resume tries only these again.",
                    *lines,
                ]
            ),
            err=True,
        )
    return int(bool(failed))


def _outputs(request: Request) -> list[Path]:
    return Outputs(request.output, picture=request.picture).paths


def _checked_scans(
    paths: Sequence[Path],
    angles: Path | None,
    geometry: Geometry,
    inputs: list[Path],
    request: Request,
    comm: Communicator,
) -> tuple[Scans, list[str]]:
    """Rank 0 alone looks at every input, which hundreds of ranks would otherwise each do."""
    parts = Parts.beside(request.output)
    written = [*_outputs(request), checkpoint_path(request.output)]

    def look() -> tuple:
        check_outputs(written, inputs)
        series = load_series(paths, angles, **geometry)
        if existing := [path for path in (*written, *parts.files()) if path.exists()]:
            check_outputs(existing, [*inputs, *series.files()])
        if parts.folder.exists():
            make_folder(parts.folder)
        typical = typical_scan(series, geometry, check=request.check_geometry, auto=request.auto_geometry)
        return series.with_options(**typical.geometry), typical

    series, typical = on_first_rank(comm, look)
    return Scans(series, series.scan(typical.angle)), list(typical.notes)


def _identity(scans: Scans, guess: np.ndarray | None, request: Request) -> Identity:
    """What the probe depends on, but the frames: a scan may be repaired before the series goes on."""
    scan = scans.typical
    lengths = [f"{length or 0:.3g}" for length in (scan.pixel_size_m, scan.wavelength_m, scan.distance_m)]
    return settings_identity(request.settings) | {
        "inputs or angles": digest([Path(name).name for name in scans.series.names], scans.series.angles),
        "geometry": digest(lengths, scan.far_field, scan.frames.shape[1:]),
        "start (--probe)": digest(guess),
        "--probe-angles": request.probe_angles,
        "--probe-iterations": request.probe_iterations,
    }


def _seal(output: Path, sources: list[str], comm: Communicator) -> str:
    """Changes with the series file and with anything that an angle was computed from."""

    def stamp() -> str:
        status = output.stat() if output.exists() else None
        return digest(sources, status and [status.st_size, status.st_mtime_ns])

    return on_first_rank(comm, stamp)


def _failures(outcomes: dict[int, Outcome], fits: dict[int, Fit]) -> dict[int, str]:
    failed = {index: outcome.reason for index, outcome in outcomes.items() if outcome.reason}
    for index, factor in outliers(fits).items():
        failed[index] = (
            f"it did not converge: its misfit, {fits[index].misfit:.3g}, is {factor:.0f} times the usual one"
        )
    return failed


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
        from bh_solvers.cli.series_picture import draw_series

        draw_series(
            series.angles, done, list(failed), lambda index: parts.load(index)[0], _outputs(request)[1]
        )
