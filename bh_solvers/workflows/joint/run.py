"""From scans straight to a volume file: check, find a start, iterate, and save whatever happens."""

from functools import partial
from typing import Any, NamedTuple

from bh_solvers.acquisition.holograms import Holograms
from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.fit.angle import outliers
from bh_solvers.fit.resources import with_node_share
from bh_solvers.fit.volume.judging import errors_of, verdict_line, verdict_on
from bh_solvers.fit.volume.memory import require_room, smallest_volume
from bh_solvers.fit.volume.planes import PlanesSetup, poor_fit
from bh_solvers.fit.volume.pose.findings import pose_lines, with_change_named
from bh_solvers.fit.volume.run import JointRun, Prior
from bh_solvers.fit.volume.scans import ScansSetup
from bh_solvers.fit.volume.solution import Solution
from bh_solvers.io.outputs.checkpoint import Identity, checkpoint_path, digest, fingerprint, settings_identity
from bh_solvers.io.outputs.names import beside
from bh_solvers.io.outputs.series_file import Series
from bh_solvers.io.outputs.series_parts import Parts
from bh_solvers.io.outputs.volume_file import Volume, load_volume
from bh_solvers.parallel.communicator import share
from bh_solvers.quantities import format_duration, listed, typed_indices
from bh_solvers.report import summary
from bh_solvers.settings import Settings
from bh_solvers.tomo.angles import check_angles
from bh_solvers.workflows.auto.for_series import settled_for_all
from bh_solvers.workflows.checkpoints import drive
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.joint.checkpoints import JointCheckpoints
from bh_solvers.workflows.joint.outputs import running_figure, write_outputs
from bh_solvers.workflows.joint.request import JointRequest
from bh_solvers.workflows.joint.start import earlier_checkpoints, load_start, opened_start, remove_scratch
from bh_solvers.workflows.live import LivePicture
from bh_solvers.workflows.series.scans import DISTANCE_SCALE, Scans, claimed_scans
from bh_solvers.workflows.signals import Stopped, stop_signals, stopped_by
from bh_solvers.workflows.tomo.outputs import axis_line, require_disk

_CHECKPOINT_VOLUMES = 4  # a point and a direction, in the last checkpoint and in the one that replaces it
_UNDERRATED = 3  # On simulated pillars the level was off by about so many times `level_doubt`.
_LOOSE_LEVEL = 0.03


class Outcome(NamedTuple):
    """unread: how many of the scans could not be read."""

    volume: Volume
    unread: int


def reconstruct_joint(inputs: Any, angles: Any, request: JointRequest, job: Job) -> Outcome:
    """Every rank must call it. Raises `Stopped` on a signal."""
    parts = Parts.beside(request.short_series(None).output)
    budget = with_node_share(request.settings()[0], job.comm)
    channels = Prior(request.smoothing, request.fix_delta_beta).channels

    def check_planes(planes: Holograms) -> None:
        require_room(planes.planes[0], planes.angles, channels, budget, job.comm)

    with claimed_scans(
        inputs, angles, request, request.outputs, parts, job, [request.start_file, request.air], check_planes
    ) as scans:
        check_angles(scans.series.angles)
        if not (scans.typical.pixel_size_m and scans.typical.wavelength_m):
            raise InputError(
                "δ and β need a pixel size and a wavelength: give --energy, --distance and --pixel-size"
            )
        live = LivePicture(beside(request.output, ".png") if request.picture else None)
        provenance = scans.provenance("joint", request, job, request.start_file)
        scans, request = settled_for_all(scans, request, job, earlier_checkpoints(request), "joint")
        run, checkpoints, notes, unread = _begin(scans, request, job)
        grid, placement = run.setup.grid, run.setup.placement
        job.display.say(
            f"Fitting {grid.rows} × {grid.size} × {grid.size} voxels to {len(placement.positions)} frames "
            f"from {len(placement.indices)} angles."
        )
        with stop_signals() as stop:
            signal, iteration = (
                drive(run, checkpoints, stop, live, lambda snapshot: running_figure(run, request)),
                len(run.history) - 1,
            )
            run.release_last_step()
            if checkpoints.saved == iteration:
                job.on_first_rank(remove_scratch, request)
            # The planes of a holotomography have their flats as data, which pin the probe.
            level = (
                0.0
                if signal or scans.beamline or scans.typical.far_field or grid.is_flat
                else _UNDERRATED * run.level_doubt()
            )
            found = [*run.notes, *run.setup.flat.findings(Solution(run).fitted())]
            verdict, errors = None if signal else verdict_on(run), None
            warnings = with_change_named(
                _warnings(run, scans, signal, level), run, verdict, request.deformation
            )
            found += pose_lines(run, request.deformation)
            if verdict and iteration and run.settings.error_estimate:
                verdict, errors = errors_of(run, verdict, level)
            found += [verdict_line(verdict, placement.degrees)] if verdict else []
            with checkpoints.as_fallback(iteration):
                write_outputs(run, request, [*notes, *found], warnings, verdict, errors, provenance, job)
        with load_volume(request.output) as volume:
            found += [volume.error.sentence] if volume.error else []
        job.report("\n".join([*found, _outcome(run)]), warnings, request.written)
        if signal:
            raise Stopped(signal)
        return Outcome(load_volume(request.output), unread)


def _begin(
    scans: Scans, request: JointRequest, job: Job
) -> tuple[JointRun, JointCheckpoints, list[str], int]:
    """The run from its checkpoint or from its start, notes on it, and how many scans cannot be read."""
    comm, given, probe = job.comm, load_start(request.start_file), request.given_probe()
    guess = probe if probe is not None else scans.typical.probe if given is None else given.probe
    asked, notes = request.settings(scans.effects_of(guess))
    settings, notes = with_node_share(asked, comm), [*scans.notes, *notes]
    prior, count = Prior(request.smoothing, request.fix_delta_beta, request.deformation), len(scans.series)
    require_room(scans.typical, scans.series.angles, prior.channels, settings, comm)
    job.on_first_rank(_require_disk, request.on_grid(scans.typical), request, prior)
    own = range(count)[share(count, comm.rank, comm.size)]
    hashes = sum(comm.gather([_fingerprint(scans, index) for index in own]), [])
    identity = _identity(scans, hashes, asked, digest(probe, _sample_of(given)), request)
    checkpoints = JointCheckpoints(checkpoint_path(request.output), identity, request.checkpoint_every, job)
    job.display.say(f"Joint fit of {count} scans, each {summary.scan_line(scans.typical)}")
    for note in notes:
        job.display.say(note)
    set_up = partial(PlanesSetup, scans.beamline) if scans.beamline else ScansSetup
    if begin := checkpoints.saved_run(request.resume, settings.iterations):
        run = JointRun(scans.__getitem__, settings, prior, begin, comm, set_up)
    else:
        with opened_start(given, identity, job, scans, request, settings) as start:
            run = JointRun(scans.__getitem__, settings, prior, start, comm, set_up)
    return run, checkpoints, notes, hashes.count("") - len(scans.excluded)


def _require_disk(scan: Scan, request: JointRequest, prior: Prior) -> None:
    rows, size = smallest_volume(scan)
    shape = request.rows or rows, request.size or size
    require_disk(request, 2, shape, 4 * _CHECKPOINT_VOLUMES * prior.channels * shape[0] * shape[1] ** 2)


def _identity(
    scans: Scans, hashes: list[str], settings: Settings, start: str, request: JointRequest
) -> Identity:
    return settings_identity(settings) | {
        "frames or geometry": digest(hashes),
        DISTANCE_SCALE: scans.distance_scale,
        "flats or distances": scans.beamline and digest(scans.beamline.flats, scans.beamline.fresnels),
        "angles": digest(scans.series.angles),
        "start (--probe, --start)": start,
        "--smoothing": request.smoothing,
        "--fix-delta-beta": request.fix_delta_beta,
        "--deformation": request.deformation,
        "--roll": request.roll,
        "--pitch": request.pitch,
        "--size": request.size,
        "--rows": request.rows,
    }


def _fingerprint(scans: Scans, index: int) -> str:
    try:
        return fingerprint(scans[index])
    except Exception:  # The start reports it, and leaves the angle out.
        return ""


def _sample_of(start: Series | Volume | None) -> str:
    """A hash of enough of the file to tell it from another."""
    if start is None:
        return ""
    return digest(start.probe if isinstance(start, Series) else start.delta[len(start.delta) // 2])


def _warnings(run: JointRun, scans: Scans, signal: int, level: float) -> list[str]:
    found = [*scans.warnings, *run.warnings]
    if odd := list(outliers(Solution(run).fits())):
        names, cure = listed([scans.series.names[i] for i in odd]), typed_indices([*scans.excluded, *odd])
        found.append(
            f"these fit far worse than the others, and spoil the volume: {names} (try --exclude {cure})"
        )
    if not signal:
        found += poor_fit(run.history[-1][0], run.noise)
    if signal:
        after = f"after iteration {len(run.history) - 1}"
        found.append(f"{stopped_by(signal)} {after}. Repeat the command with --resume to go on.")
    elif run.settings.iterations is None and not run.converged:
        found.append("δ has not settled: repeat the command with --resume and more --iterations")
    if level > _LOOSE_LEVEL:
        found.append(
            f"the level of δ is poorly determined, and may be low by {min(level, 1):.0%} or "
            "more: these frames hardly tell the sample's slow phase from the probe's. More positions help"
        )
    return found


def _outcome(run: JointRun) -> str:
    (first, _, _), (last, seconds, _) = run.history[0], run.history[-1]
    placement = Solution(run).placement
    alignment = placement.alignment()
    rows, columns = alignment.shifts.std(axis=0)
    return (
        f"Misfit from {first:.3g} to {last:.3g} in {len(run.history) - 1} iterations, "
        f"{format_duration(seconds)}{', converged' * run.converged}.\n"
        f"{axis_line(alignment, placement.detector_left, run.setup.scan.frames.shape[2])}. "
        f"Shifts of {rows:.2f} rows, {columns:.2f} columns (rms)."
    )
