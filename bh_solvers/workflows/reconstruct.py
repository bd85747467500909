"""The work of `bh-ptycho reconstruct`: check everything, run, and save whatever happens."""

import signal
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from bh_solvers.errors import InputError
from bh_solvers.io.loading import examine, read_probe
from bh_solvers.io.outputs.atomic import check_outputs
from bh_solvers.io.outputs.checkpoint import checkpoint_path, digest, scan_identity, settings_identity
from bh_solvers.io.outputs.result_file import load_result
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.ptycho.memory import plan
from bh_solvers.ptycho.resources import with_node_share
from bh_solvers.ptycho.run import Run
from bh_solvers.report import summary
from bh_solvers.report.progress import Display
from bh_solvers.settings import Settings
from bh_solvers.workflows.checked_scan import Geometry, checked_scan
from bh_solvers.workflows.long_run import Checkpoints, drive, on_first_rank, stop_signals
from bh_solvers.workflows.outputs import Outputs


def reconstruct_file(
    *,
    path: Path,
    geometry: Geometry,
    check_geometry: bool,
    auto_geometry: bool,
    settings: Settings,
    probe: Path | None,
    start: Path | None,
    resume: bool,
    checkpoint_every: float,
    inputs: list[Path],
    outputs: Outputs,
    comm: Communicator,
) -> int:
    """Returns the signal that stopped the run, or 0."""
    settings = with_node_share(settings, comm) if comm.size > 1 else settings
    display, checkpoint = Display(silent=comm.rank > 0), checkpoint_path(outputs.result)
    on_first_rank(comm, partial(_check_writable, outputs, inputs))
    first_probe = None if probe is None else read_probe(probe)
    first_result = None if start is None else load_result(start)

    examined = examine(path, **geometry)
    on_first_rank(comm, partial(_check_writable, outputs, examined.files))
    if not (auto_geometry or examined.doubt):
        plan(examined.scan, settings, comm.size, first_probe)  # what cannot fit is refused before it is read
    examined, _ = checked_scan(
        lambda **asked: examined if asked == geometry else examine(path, **asked),
        geometry,
        check=check_geometry,
        auto=auto_geometry,
    )
    scan = examined.scan
    plan(scan, settings, comm.size, first_probe)
    display.say(f"{path}: {summary.scan_line(scan)}")
    starts = (first_result.object, first_result.probe, first_result.positions) if first_result else ()
    identity = scan_identity(scan, comm) | settings_identity(settings)
    identity["start (--probe, --start)"] = digest(first_probe, *starts)
    checkpoints = Checkpoints(checkpoint, identity, checkpoint_every, display, comm)
    earlier = checkpoints.earlier(resume, settings.iterations)
    state = None if earlier is None else dict(earlier.state)
    run = Run(scan, settings, probe=first_probe, start=first_result, state=state, comm=comm)
    del earlier, state, first_result, starts  # each holds an object or more
    for line in run.notes:
        display.say(line)

    with stop_signals() as stop:
        stopped_by = drive(run, checkpoints, stop, settings.iterations)
        checkpoints.save(run)
        result = run.result()
        del run  # the picture takes its memory
        if stopped_by:
            note = f"Stopped by {signal.Signals(stopped_by).name} after iteration {checkpoints.iteration}."
            result = replace(result, notes=(*result.notes, note))
        with checkpoints.as_fallback():
            on_first_rank(comm, partial(outputs.write, result, path.name))
    display.say(f"{summary.outcome(result)}.")
    display.say(f"Wrote {', '.join(map(str, outputs.paths))}.")
    if stopped_by:
        display.say(f"{note} Repeat the command with --resume to go on.")
    return stopped_by


def _check_writable(outputs: Outputs, inputs: Sequence[Path]) -> None:
    """A folder of frames may hold earlier outputs too. The reader names the files in it that are inputs."""
    folders = [item for item in inputs if item.is_dir()]
    check_outputs([*outputs.paths, checkpoint_path(outputs.result)], set(inputs) - set(folders))
    if outputs.tiff and any(map(outputs.result.parent.samefile, folders)):
        raise InputError(f"--tiff would add images to the frames in {outputs.result.parent}: write elsewhere")
