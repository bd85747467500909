"""The work of `bh-ptycho joint`: check, find a start, iterate, and save whatever happens."""

import signal
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from bh_solvers.errors import InputError
from bh_solvers.io.loading import read_probe
from bh_solvers.io.outputs.checkpoint import Identity, checkpoint_path, digest, settings_identity
from bh_solvers.io.outputs.hdf5 import reading, writer_of
from bh_solvers.parallel.communicator import Communicator, share
from bh_solvers.ptycho.resources import with_node_share
from bh_solvers.report import summary
from bh_solvers.report.progress import Display, format_duration
from bh_solvers.series.angle import outliers
from bh_solvers.tomo.angles import check_angles
from bh_solvers.tomo.joint.memory import require_room
from bh_solvers.tomo.joint.run import JointRun, Prior
from bh_solvers.tomo.joint.solution import Solution
from bh_solvers.workflows.checked_scan import Geometry
from bh_solvers.workflows.joint.checkpoints import JointCheckpoints
from bh_solvers.workflows.joint.outputs import write_outputs
from bh_solvers.workflows.joint.request import Request
from bh_solvers.workflows.joint.start import opened_start, remove_scratch, series_request
from bh_solvers.workflows.long_run import drive, on_first_rank, stop_signals
from bh_solvers.workflows.series.probe import Stopped
from bh_solvers.workflows.series.run import checked_scans
from bh_solvers.workflows.series.scans import Scans, fingerprint
from bh_solvers.workflows.tomo.projections import listed


def reconstruct_volume(
    paths: Sequence[Path],
    angles: Path | None,
    geometry: Geometry,
    inputs: list[Path],
    request: Request,
    comm: Communicator,
) -> int:
    """Returns the status: 0, 1 if a scan could not be read, or 128 plus the signal that stopped it."""
    display, checkpoint = Display(silent=comm.rank > 0), checkpoint_path(request.output)
    settings = with_node_share(request.settings, comm)
    prior = Prior(request.smoothing, request.fix_delta_beta)
    short, written = series_request(request, settings), [*request.outputs, checkpoint, request.first_volume]
    scans, notes = checked_scans(paths, angles, geometry, inputs, short, comm, written)
    series = scans.series
    check_angles(series.angles)
    if not (scans.typical.pixel_size_m and scans.typical.wavelength_m):
        raise InputError(
            "δ and β need a pixel size and a wavelength: give --energy, --distance and --pixel-size"
        )
    require_room(scans.typical, series.angles, prior.channels, settings, comm)
    own = range(len(series))[share(len(series), comm.rank, comm.size)]
    hashes = sum(comm.gather([_fingerprint(scans, index) for index in own]), [])
    checkpoints = JointCheckpoints(
        checkpoint, _identity(scans, hashes, request, comm), request.checkpoint_every, display, comm
    )
    display.say(f"Joint fit of {len(series)} scans, each {summary.scan_line(scans.typical)}")
    for note in notes:
        display.say(note)
    try:
        if saved := checkpoints.saved_run(request.resume, settings.iterations):
            run = JointRun(scans.__getitem__, settings, prior, saved, comm)
        else:
            with opened_start(scans, request, settings, comm, display) as start:
                run = JointRun(scans.__getitem__, settings, prior, start, comm)
    except Stopped as stopped:
        display.say(f"Stopped by {signal.Signals(stopped.args[0]).name} during the start.")
        return 128 + stopped.args[0]
    grid, placement = run.setup.grid, run.setup.placement
    display.say(
        f"Fitting {grid.rows} × {grid.size} × {grid.size} voxels to {len(placement.positions)} frames "
        f"from {len(placement.indices)} angles."
    )

    with stop_signals() as stop:
        stopped_by = drive(run, checkpoints, stop, settings.iterations)
        checkpoints.save(run)
        if checkpoints.is_current:
            on_first_rank(comm, partial(remove_scratch, request))
        warnings = _warnings(run, scans, request, stopped_by)
        with checkpoints.as_fallback():
            write_outputs(run, request, warnings)
    display.say(_outcome(run))
    for warning in warnings:
        display.say(f"Warning: {warning}")
    display.say(f"Wrote {', '.join(map(str, request.outputs))}.")
    return 128 + stopped_by if stopped_by else int("" in hashes)


def _identity(scans: Scans, hashes: list[str], request: Request, comm: Communicator) -> Identity:
    probe = None if request.probe is None else read_probe(request.probe)
    return settings_identity(request.settings) | {
        "frames or geometry": digest(hashes),
        "angles": digest(scans.series.angles),
        "start (--probe, --start)": digest(probe, on_first_rank(comm, partial(_sample_of, request.start))),
        "--smoothing": request.smoothing,
        "--fix-delta-beta": request.fix_delta_beta,
        "--size": request.size,
        "--rows": request.rows,
    }


def _fingerprint(scans: Scans, index: int) -> str:
    try:
        return fingerprint(scans[index])
    except Exception:  # The start reports it, and leaves the angle out.
        return ""


def _sample_of(start: Path | None) -> str:
    """A hash of enough of the file to tell it from another."""
    if start is None:
        return ""
    kind = "series" if writer_of(start, "series") else "volume"
    with reading(start, kind) as file:
        if kind == "volume" and "beta" not in file:
            raise InputError(f"{start} holds no δ and β: --start needs a volume or a series of these scans")
        return digest(file["probe"][()] if kind == "series" else file["delta"][len(file["delta"]) // 2])


def _warnings(run: JointRun, scans: Scans, request: Request, stopped_by: int) -> list[str]:
    found = list(run.notes)
    if odd := [scans.series.names[index] for index in outliers(Solution(run).fits())]:
        found.append(f"these fit far worse than the others, and spoil the volume: {listed(odd)}")
    if stopped_by:
        found.append(
            f"stopped by {signal.Signals(stopped_by).name} after iteration {len(run.history) - 1}: "
            "repeat the command with --resume to go on"
        )
    elif request.settings.iterations is None and not run.converged:
        found.append("δ has not settled: repeat the command with --resume and more --iterations")
    return found


def _outcome(run: JointRun) -> str:
    (first, _, _), (last, seconds, _) = run.history[0], run.history[-1]
    alignment = Solution(run).placement.alignment()
    rows, columns = alignment.shifts.std(axis=0)
    return (
        f"Misfit from {first:.3g} to {last:.3g} in {len(run.history) - 1} iterations, "
        f"{format_duration(seconds)}{', converged' * run.converged}. "
        f"The residual is {2 * run.noise:.2f} times the noise of counted photons.\n"
        f"Axis at column {alignment.centre[1]:.2f}, shifts of {rows:.2f} rows, {columns:.2f} columns (rms)."
    )
