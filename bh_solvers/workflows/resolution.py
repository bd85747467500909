"""The resolution of a scan: reconstruct each half of it, and compare the two."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from bh_solvers.acquisition.scan import Scan
from bh_solvers.analysis import resolution
from bh_solvers.analysis.resolution import RingCorrelation
from bh_solvers.errors import InputError
from bh_solvers.io.loading import examine
from bh_solvers.io.outputs.atomic import check_output, check_outputs
from bh_solvers.io.outputs.names import beside
from bh_solvers.io.outputs.resolution_file import save_ring_correlation
from bh_solvers.model.stages.pixels import wave_grid
from bh_solvers.provenance import Provenance
from bh_solvers.report import summary
from bh_solvers.workflows.checked_scan import checked_scan, with_right_axes
from bh_solvers.workflows.checkpoints import shown
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.provenance import provenance_of
from bh_solvers.workflows.reconstruct import Begin, ScanRequest, begin_run


def measure_resolution(scan: Scan, request: ScanRequest, job: Job) -> RingCorrelation:
    """Every rank must call it."""
    if request.start is not None:
        raise InputError(
            "both halves would inherit a start's object, and agree for that reason: give probe= only"
        )
    if request.auto:  # once, so that both halves have the same model
        scan = with_right_axes([scan])[0] if request.corrects_geometry else scan
        begin = Begin.of(scan, request, job)
        job.display.say(" ".join(begin.choice.notes))
        request = replace(request, auto=False, options=request.options | begin.choice.options)
        del begin
    first, second = (resolution.part_of(scan, frames) for frames in resolution.split(scan.positions))
    results = []
    for note in scan.notes:
        job.display.say(note)
    for number, half in enumerate((first, second), 1):
        job.display.say(f"Half {number} of 2: {len(half.positions)} frames")
        run = begin_run(half, replace(request, check_geometry=False, auto_geometry=False), job)
        for note in run.notes[len(half.notes) :]:
            job.display.say(note)
        for _ in shown(run, job.display, f"half {number}"):
            pass
        results.append(run.result())
        del run
        job.display.say(summary.outcome(results[-1]))
    settings = results[0].settings
    found = resolution.compare(
        results[0], results[1], (wave_grid(first, settings), wave_grid(second, settings))
    )
    return replace(found, warnings=tuple(dict.fromkeys(text for half in results for text in half.warnings)))


def measure_file(path: Path, request: ScanRequest, job: Job) -> RingCorrelation:
    """An output named as a picture gets the picture alone."""
    output = request.output
    assert output
    job.on_first_rank(check_output, output)
    picture = output if output.suffix.lower() == ".png" else beside(output, ".png")
    outputs = {output: "ring correlation"} | {picture: "picture"}
    with job.claiming(outputs, request.inputs(path), overwrite=request.overwrite):
        checked = checked_scan(partial(examine, path), request, job)
        job.on_first_rank(check_outputs, outputs, checked.examined.files)
        found = measure_resolution(checked.scan, request, job)
        files = [*checked.examined.files, *request.inputs()]
        provenance = provenance_of("frc", [path], request, files, job.comm, scan=checked.scan)
        job.on_first_rank(_write, found, output, picture, path.name, provenance)
    mean = f"Mean correlation over all rings: {found.correlation.mean():.3f}"
    job.report(f"{summary.resolution_line(found)}\n{mean}", found.warnings, outputs)
    return found


def _write(found: RingCorrelation, output: Path, picture: Path, title: str, provenance: Provenance) -> None:
    from bh_solvers.report.drawing import save_picture
    from bh_solvers.report.resolution_picture import resolution_figure

    if output != picture:
        save_ring_correlation(found, output, provenance)
    save_picture(resolution_figure(found, title), picture)
