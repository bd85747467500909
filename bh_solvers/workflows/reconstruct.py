"""From one scan to its result: check everything, run, and save whatever happens."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.analysis.air import check_air_mask
from bh_solvers.errors import InputError
from bh_solvers.fit.detection import left_open
from bh_solvers.fit.memory import plan
from bh_solvers.fit.own_parts import check_own_operators
from bh_solvers.fit.resources import with_node_share
from bh_solvers.fit.result import Result
from bh_solvers.fit.run import Run, Snapshot
from bh_solvers.fit.start.earlier import effects_of
from bh_solvers.fit.stopping import AFTER_SETTLED
from bh_solvers.io.air_mask import read_air_mask
from bh_solvers.io.outputs.atomic import check_outputs
from bh_solvers.io.outputs.checkpoint import checkpoint_path, digest, scan_identity, settings_identity
from bh_solvers.io.outputs.hdf5 import write_provenance, writing
from bh_solvers.io.outputs.names import beside
from bh_solvers.io.outputs.ptychodus_export import require_geometry, save_product
from bh_solvers.io.outputs.result_file import fill_result, load_result, save_result
from bh_solvers.model.experiment import OwnParts
from bh_solvers.operators import Propagator, Shifter
from bh_solvers.provenance import Provenance
from bh_solvers.report import summary
from bh_solvers.settings import Settings
from bh_solvers.workflows.air import referred_to_air
from bh_solvers.workflows.auto.choice import Choice, choose, earlier_choice, first_identity
from bh_solvers.workflows.checked_scan import geometry_warnings, with_right_axes
from bh_solvers.workflows.checkpoints import Checkpoints, drive, shown
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.live import LivePicture
from bh_solvers.workflows.provenance import provenance_of
from bh_solvers.workflows.request import Request
from bh_solvers.workflows.scan_files import ScanFiles, title_of
from bh_solvers.workflows.signals import Stopped, stop_signals, stopped_by

_DRAWING_BYTES = 150_000_000  # Matplotlib and a figure


@dataclass(frozen=True, kw_only=True)
class ScanRequest(Request):
    """start: an earlier `Result`, or its file. The caller's own parts are for Python alone.

    air: "auto", or a mask or its file.
    """

    start: Any = None
    air: Any = None
    tiff: bool = False
    ptychodus: bool = False
    propagator: Propagator | None = None
    shifter: Shifter | None = None
    stages: Sequence[Any] | None = ()

    @property
    def own(self) -> OwnParts:
        if not isinstance(self.stages, Iterable | None):
            raise InputError(f"stages must be a list of Stages, not a {type(self.stages).__name__}")
        return OwnParts(self.propagator, self.shifter, tuple(self.stages or ()))

    @property
    def side_files(self) -> list[Any]:
        """What may name further inputs."""
        return [self.start, self.air]

    @property
    def written(self) -> dict[Path, str]:
        """The files that the result becomes."""
        if self.output is None:
            return {}
        tiffs = [beside(self.output, f"_{name}.tif") for name in ("phase", "amplitude") if self.tiff]
        if self.picture and beside(self.output, ".png") == self.output:
            raise InputError(f"two outputs would both be written to {self.output}: choose another name")
        pictures = [beside(self.output, ".png")] * self.picture
        found = {self.output: "result"} | dict.fromkeys(pictures, "picture") | dict.fromkeys(tiffs, "TIFF")
        return found | dict.fromkeys(
            [beside(self.output, "_product.h5")] * self.ptychodus, "Ptychodus product"
        )

    @property
    def outputs(self) -> dict[Path, str]:
        return self.written | {checkpoint_path(self.output): "checkpoint"} if self.output else {}


@dataclass(frozen=True, eq=False)
class Begin:
    """What a run begins with: its start, and the settings that keep all that the start holds."""

    probe: np.ndarray | None
    start: Result | None
    settings: Settings
    notes: list[str]
    choice: Choice = field(default_factory=Choice)

    @classmethod
    def of(cls, scan: Scan, request: ScanRequest, job: Job) -> "Begin":
        """What cannot fit or run is refused here, before the frames are read."""
        probe, start = request.given_probe(), request.start
        start = load_result(start) if isinstance(start, str | os.PathLike) else start
        if not isinstance(start, Result | None):
            raise InputError(f"start must be a Result or its file, not a {type(start).__name__}")
        guess = start.probe if start else scan.probe if probe is None else probe
        settings, notes = request.settings(effects_of(guess, start, several=scan.table is not None))
        settings = with_node_share(settings, job.comm) if job.comm.size > 1 else settings
        check_own_operators(request.own, scan, guess, settings.device)
        plan(scan, settings, job.comm.size, guess, own=request.own)
        if not request.auto or settings.iterations == 0:
            return cls(probe, start, settings, notes)
        began = (
            first_identity([checkpoint_path(request.output)], job)
            if request.resume and request.output
            else {}
        )
        if began:
            choice = earlier_choice(began, settings, request.options)
        else:
            choice = choose(scan, settings, request.options, job, request.own, probe=probe, start=start)
        return cls(probe, start, replace(settings, **choice.options), [*notes, *choice.notes], choice)

    def run(self, scan: Scan, request: ScanRequest, job: Job, **more: Any) -> Run:
        probe, start = (None, self.choice.fit) if self.choice.fit else (self.probe, self.start)
        if self.choice.has_effects and self.settings.tuned:
            more["rule"] = AFTER_SETTLED
        if request.own == OwnParts():  # A caller who brings a part of the model has chosen it.
            more["may_add"] = left_open(request.options)
        return Run(
            scan, self.settings, probe=probe, start=start, comm=job.comm, own=request.own,
            notes=self.notes, **more,
        )  # fmt: skip


def begin_run(scan: Scan, request: ScanRequest, job: Job) -> Run:
    """A run for the caller to drive."""
    scan = with_right_axes([scan])[0] if request.corrects_geometry else scan
    begin = Begin.of(scan, request, job)
    return begin.run(scan, request, job, warnings=geometry_warnings(scan) if request.check_geometry else ())


def reconstruct_scan(scan: Scan, request: ScanRequest, job: Job, sources: Sequence[Scan] = ()) -> Result:
    """Every rank must call it, and gets the result. With an output it raises `Stopped` on a signal.

    sources: the scans that it joins, as the caller gave them.
    """
    files = request.inputs(*request.side_files)
    provenance = provenance_of("reconstruct", sources or [scan], request, files, job.comm, scan=scan)
    if request.output is None:
        if request.resume:
            raise InputError("resume needs the output whose checkpoint to go on from")
        air = read_air_mask(request.air)
        run = begin_run(scan, request, job)
        _check_air(air, run)
        for _ in shown(run, job.display):
            pass
        result = replace(run.result(), provenance=provenance)
        return result if request.air is None else referred_to_air(result, air)
    with job.claiming(request.outputs, files, overwrite=request.overwrite):
        scan = with_right_axes([scan])[0] if request.corrects_geometry else scan
        warnings = geometry_warnings(scan) if request.check_geometry else ()
        return _saved_run(scan, request.output.name, warnings, provenance, request, job)


def reconstruct_files(paths: Sequence[Path], request: ScanRequest, job: Job) -> Result:
    """`reconstruct_scan` for the scans in files or folders, which must have an output."""
    assert request.output
    job.on_first_rank(_check_among_frames, request, request.inputs(*paths, *request.side_files))
    opened = ScanFiles(paths, request)
    job.on_first_rank(_check_among_frames, request, opened.files)
    with job.claiming(request.outputs, (), overwrite=request.overwrite):
        if not (request.corrects_geometry or any(each.doubt for each in opened.examined)):
            # Before the check reads any frame.
            plan(opened.joined([each.scan for each in opened.examined]), request.settings()[0], job.comm.size)
        scans, warnings = opened.checked(job)
        scan, title = opened.joined(scans), title_of(opened.names)
        job.display.say(f"{title if scan.table else paths[0]}: {summary.scan_line(scan)}")
        files = [*opened.files, *request.inputs(*request.side_files)]
        provenance = provenance_of("reconstruct", paths, request, files, job.comm, scan=scan)
        return _saved_run(scan, title, warnings, provenance, request, job)


def write_result(result: Result, request: ScanRequest, title: str) -> None:
    """The result file comes first. What only the others need is imported here, after the run."""
    assert request.output
    save_result(result, request.output)
    if request.ptychodus:
        save_product(result, title, beside(request.output, "_product.h5"))
    if not (request.picture or request.tiff):
        return
    from bh_solvers.analysis.phase import full_phase, view_of

    view = view_of(result)
    if request.tiff:
        from bh_solvers.io.outputs.tiff_export import save_tiff

        save_tiff(full_phase(result, view), result.pixel_size_m, beside(request.output, "_phase.tif"))
        save_tiff(np.abs(result.object), result.pixel_size_m, beside(request.output, "_amplitude.tif"))
    if request.picture:
        from bh_solvers.report.drawing import save_picture
        from bh_solvers.report.result_picture import result_figure

        save_picture(result_figure(result, view, title), beside(request.output, ".png"))


def _check_among_frames(request: ScanRequest, inputs: Sequence[Path]) -> None:
    """A folder of frames may hold earlier outputs too. The reader names the files in it that are inputs."""
    assert request.output
    folders = [item for item in inputs if item.is_dir()]
    check_outputs(request.outputs, set(inputs) - set(folders))
    if request.tiff and any(map(request.output.parent.samefile, folders)):
        raise InputError(f"--tiff would add images to the frames in {request.output.parent}: write elsewhere")


def _check_air(mask: np.ndarray | None, run: Run) -> None:
    if mask is not None:
        check_air_mask(mask, run.point["object"].shape)


def _scans_identity(scan: Scan) -> dict[str, str]:
    """What several scans hold beyond what one does."""
    if scan.table is None:
        return {}
    images = (x for each in scan.table.sources for x in (each.mask, each.flat, each.dark))
    return {"scans, or their masks, flats or darks": digest(scan.table.scans, *images)}


def _saved_run(
    scan: Scan, title: str, warnings: Sequence[str], provenance: Provenance, request: ScanRequest, job: Job
) -> Result:
    assert request.output
    if request.ptychodus:
        require_geometry(scan)
    live = LivePicture(beside(request.output, ".png") if request.picture else None)
    air, begin = read_air_mask(request.air), Begin.of(scan, request, job)
    starts = (begin.start.object, begin.start.probe, begin.start.positions) if begin.start else ()
    identity = scan_identity(scan, job.comm) | _scans_identity(scan) | settings_identity(begin.settings)
    identity["start (--probe, --start)"] = digest(begin.probe, *starts)
    checkpoints = Checkpoints(checkpoint_path(request.output), identity, request.checkpoint_every, job)
    earlier = checkpoints.earlier(request.resume, begin.settings.iterations)
    run = begin.run(scan, request, job, state=earlier and earlier.state, warnings=warnings)
    del earlier, begin, starts  # each holds an object or more
    _check_air(air, run)
    said = len(run.notes)
    for line in run.notes:
        job.display.say(line)

    with stop_signals() as stop:
        rescue = partial(_rescue, request.output, provenance) if job.comm.rank == 0 else None
        signal = drive(run, checkpoints, stop, live, partial(_running_figure, title), rescue)
        result = replace(_ended(run.result(quickly=bool(signal)), signal), provenance=provenance)
        findings = [
            *run.notes[said:],
            *run.setup.findings(result.datasets()),
            *summary.standard_errors(result),
            *(result.verdict.summary if result.verdict else ()),
        ]
        del run  # the picture takes its memory
        if request.air is not None:
            said, result = len(result.notes), referred_to_air(result, air)
            findings += result.notes[said:]
        with checkpoints.as_fallback(len(result.misfit) - 1):
            job.on_first_rank(write_result, result, request, title)
    job.report("\n".join([f"{summary.outcome(result)}.", *findings]), result.warnings, request.written)
    if signal:
        raise Stopped(signal)
    return result


def _running_figure(title: str, snapshot: Snapshot) -> Any:
    """None where the budget has no room for a picture beside the run."""
    cost = snapshot.setup.plan
    if (
        snapshot.setup.comm.rank > 0
        or cost.peak + _DRAWING_BYTES + 24 * math.prod(cost.object_shape) > cost.budget
    ):
        return None
    from bh_solvers.analysis.phase import view_of
    from bh_solvers.report.result_picture import result_figure

    result = snapshot.result()
    return result_figure(result, view_of(result), f"{title}: still running")


def _rescue(output: Path, provenance: Provenance, snapshot: Snapshot, signal: int) -> None:
    """Without the phase for viewers, which takes longer than all else."""
    with writing(output, "result") as file:
        fill_result(file, _ended(snapshot.result(), signal))
        write_provenance(file, provenance)


def _ended(result: Result, signal: int) -> Result:
    if not signal:
        return result
    note = f"{stopped_by(signal)} after iteration {len(result.misfit) - 1}."
    warning = f"{note} Repeat the command with --resume to go on."
    premature = result.verdict.warnings if result.verdict else ()
    others = [text for text in result.warnings if text not in premature]
    return replace(result, notes=(*result.notes, note), warnings=(*others, warning))
