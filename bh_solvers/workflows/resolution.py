"""The work of `bh-ptycho frc`: reconstruct each half of a scan, and compare the two."""

from functools import partial
from pathlib import Path

import numpy as np

from bh_solvers.analysis import resolution as frc
from bh_solvers.analysis.phase import view_of
from bh_solvers.io.loading import examine, read_probe
from bh_solvers.io.outputs.atomic import check_output, check_outputs
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.ptycho.resources import with_node_share
from bh_solvers.ptycho.result import Result
from bh_solvers.ptycho.run import Run
from bh_solvers.report import resolution_picture as frc_report
from bh_solvers.report.progress import Display
from bh_solvers.report.summary import outcome
from bh_solvers.scan.scan import Scan
from bh_solvers.settings import Settings
from bh_solvers.workflows.checked_scan import Geometry, checked_scan
from bh_solvers.workflows.long_run import on_first_rank


def measure_resolution(
    path: Path,
    output: Path,
    *,
    geometry: Geometry,
    check_geometry: bool,
    auto_geometry: bool,
    settings: Settings,
    probe: Path | None,
    inputs: list[Path],
    comm: Communicator,
) -> None:
    """Every rank must call it. The first compares the halves, and writes."""
    settings = with_node_share(settings, comm) if comm.size > 1 else settings
    on_first_rank(comm, partial(check_output, output))
    picture = output if output.suffix.lower() == ".png" else output.with_suffix(".png")
    outputs = list(dict.fromkeys([output, picture]))
    on_first_rank(comm, partial(check_outputs, outputs, inputs))
    examined, _ = checked_scan(partial(examine, path), geometry, check=check_geometry, auto=auto_geometry)
    on_first_rank(comm, partial(check_outputs, outputs, examined.files))
    first_probe = None if probe is None else read_probe(probe)
    first, second = (frc.part_of(examined.scan, frames) for frames in frc.split(examined.scan.positions))

    display, results = Display(silent=comm.rank > 0), []
    for note in examined.scan.notes:
        display.say(note)
    for number, half in enumerate((first, second), 1):
        display.say(f"Half {number} of 2: {len(half.positions)} frames")
        results.append(_reconstruct(half, settings, first_probe, comm, display))
        display.say(outcome(results[-1]))
    if comm.rank > 0:
        return

    view = view_of(results[0])
    found = frc_report.compare(view, results[0], results[1], (first, second))
    pixel_size_m = examined.scan.pixel_size_m
    display.say(frc_report.verdict(found, pixel_size_m))
    display.say(f"Mean correlation over all rings: {found.correlation.mean():.3f}")
    if output != picture:
        frc_report.save(found, pixel_size_m, output)
    frc_report.draw(view, found, pixel_size_m, path.name, picture)
    display.say(f"Wrote {' and '.join(map(str, outputs))}.")


def _reconstruct(
    half: Scan, settings: Settings, probe: np.ndarray | None, comm: Communicator, display: Display
) -> Result:
    run = Run(half, settings, probe=probe, comm=comm)
    for note in run.notes[len(half.notes) :]:
        display.say(note)
    with display.task("iteration", settings.iterations) as update:
        for progress in run:
            update(progress.iteration, f"misfit {progress.misfit:.4g}")
    return run.result()
