"""The resolution of a scan: reconstruct each half of it, or each of two repeats, and compare the two."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bh_solvers.acquisition.joining import check_alike
from bh_solvers.acquisition.scan import Scan, part_of
from bh_solvers.acquisition.table import notes_by_scan
from bh_solvers.analysis import resolution
from bh_solvers.analysis.resolution import RingCorrelation
from bh_solvers.errors import InputError
from bh_solvers.io.outputs.atomic import check_output, check_outputs
from bh_solvers.io.outputs.names import beside
from bh_solvers.io.outputs.resolution_file import save_ring_correlation
from bh_solvers.model.stages.pixels import wave_grid
from bh_solvers.provenance import Provenance
from bh_solvers.report import summary
from bh_solvers.workflows.checked_scan import with_right_axes
from bh_solvers.workflows.checkpoints import shown
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.provenance import provenance_of
from bh_solvers.workflows.reconstruct import Begin, ScanRequest, begin_run
from bh_solvers.workflows.scan_files import ScanFiles, title_of


def measure_resolution(
    scans: Sequence[Scan], names: Sequence[str], request: ScanRequest, job: Job
) -> RingCorrelation:
    """Of one scan, or of two repeats. Every rank must call it."""
    if len(scans) > 2:
        raise InputError(f"ring correlation takes one scan, or two repeats of it, not {len(scans)} scans")
    if request.start is not None:
        raise InputError(
            "both halves would inherit a start's object, and agree for that reason: give probe= only"
        )
    check_alike(scans, names)
    if request.auto:  # once, so that both have the same model
        scans = with_right_axes([*scans]) if request.corrects_geometry else scans
        begin = Begin.of(scans[0], request, job)
        job.display.say(" ".join(begin.choice.notes))
        request = replace(request, auto=False, options=request.options | begin.choice.options)
        del begin
    kind, parts, results = "repeat", scans, []
    if len(scans) == 1:
        kind, parts = "half", [part_of(scans[0], frames) for frames in resolution.split(scans[0].positions)]
    for note in notes_by_scan(names, [scan.notes for scan in scans]):
        job.display.say(note)
    for number, part in enumerate(parts, 1):
        job.display.say(f"{kind.capitalize()} {number} of 2: {len(part.positions)} frames")
        run = begin_run(part, replace(request, check_geometry=False, auto_geometry=False), job)
        for note in run.notes[len(part.notes) :]:
            job.display.say(note)
        for _ in shown(run, job.display, f"{kind} {number}"):
            pass
        results.append(run.result())
        del run
        job.display.say(summary.outcome(results[-1]))
    first, second = (wave_grid(part, results[0].settings) for part in parts)
    if len(scans) == 1:
        found = resolution.compare(results[0], results[1], (first, second))
        return replace(found, warnings=tuple(dict.fromkeys(x for half in results for x in half.warnings)))
    if (repeats := resolution.compare_repeats(results[0], results[1], (first, second))) is None:
        raise InputError(f"{names[1]} does not overlap {names[0]}, so the two cannot be compared")
    return replace(repeats, warnings=notes_by_scan(names, [each.warnings for each in results]))


def measure_files(paths: Sequence[Path], request: ScanRequest, job: Job) -> RingCorrelation:
    """An output named as a picture gets the picture alone."""
    output = request.output
    assert output
    job.on_first_rank(check_output, output)
    picture = output if output.suffix.lower() == ".png" else beside(output, ".png")
    outputs = {output: "ring correlation"} | {picture: "picture"}
    with job.claiming(outputs, request.inputs(*paths), overwrite=request.overwrite):
        opened = ScanFiles(paths, request, together=False)
        scans, _ = opened.checked(job)
        job.on_first_rank(check_outputs, outputs, opened.files)
        found = measure_resolution(scans, opened.names, request, job)
        files = [*opened.files, *request.inputs()]
        provenance = provenance_of("frc", paths, request, files, job.comm, scan=scans[0])
        job.on_first_rank(_write, found, output, picture, title_of(opened.names), provenance)
    mean = f"Mean correlation over all rings: {found.correlation.mean():.3f}"
    job.report(f"{summary.resolution_line(found)}\n{mean}", found.warnings, outputs)
    return found


def _write(found: RingCorrelation, output: Path, picture: Path, title: str, provenance: Provenance) -> None:
    from bh_solvers.report.drawing import save_picture
    from bh_solvers.report.resolution_picture import resolution_figure

    if output != picture:
        save_ring_correlation(found, output, provenance)
    save_picture(resolution_figure(found, title), picture)
