"""From a series, or from radiographs, to a volume file."""

import math
import os
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.resources import with_node_share
from bh_solvers.fit.scale_calibration import STAGE_ERROR
from bh_solvers.fit.zoom import usual_zoom
from bh_solvers.io.air_mask import read_air_mask
from bh_solvers.io.exchange_file import Export, write_exchange
from bh_solvers.io.outputs.series_file import Series, settings_of
from bh_solvers.io.outputs.shared_volume import shared_volume
from bh_solvers.io.outputs.volume_file import Volume, load_volume, write_error, write_origin
from bh_solvers.model.stages.modes import mode_count
from bh_solvers.provenance import Provenance
from bh_solvers.quantities import (
    format_duration,
    format_length,
    listed,
)
from bh_solvers.report.description import changed_settings
from bh_solvers.report.progress import Update
from bh_solvers.settings import Settings
from bh_solvers.tomo.engines import check_engine
from bh_solvers.tomo.fbp import slice_bytes
from bh_solvers.tomo.pipeline import Tomogram
from bh_solvers.tomo.rings import stripe_removal
from bh_solvers.tomo.shells import ShellCorrelation, noise_share, of_even_and_odd
from bh_solvers.tomo.undetermined import undetermined
from bh_solvers.tomo.volume import aligned_images, middle_sinogram
from bh_solvers.tomo.workspace import Workspace
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.provenance import provenance_of
from bh_solvers.workflows.request import named_files
from bh_solvers.workflows.tomo.outputs import (
    axis_arrays,
    axis_line,
    require_disk,
    volume_outputs,
    write_side_files,
)
from bh_solvers.workflows.tomo.projections import Input, opened_input
from bh_solvers.workflows.tomo.request import VolumeRequest
from bh_solvers.workflows.tomo.slices import NO_ERROR_BAR, chosen_slices

_UNITS = {
    "projections": "projection",
    "rings": "row",
    "alignment": "level",
    "slices": "slice",
    "iterations": "iteration",
}


def reconstruct_volume(path: Path, request: VolumeRequest, job: Job) -> Volume:
    """path: a series file, or radiographs. Every rank must call it."""
    began = time.monotonic()
    check_engine(request.engine)
    if request.remove_rings:
        stripe_removal()
    with ExitStack() as closing:
        source = closing.enter_context(opened_input(path, request))
        names = [quantity.name for quantity in source.quantities]
        outputs = volume_outputs(request, names)
        if request.projections in outputs:
            raise InputError(
                f"two outputs would both be written to {request.projections}: choose another name"
            )
        outputs |= {request.projections: "projections"} if request.projections else {}
        if request.tiff and path.is_dir() and request.output.absolute().parent.resolve() == path.resolve():
            raise InputError(f"--tiff would add images to the projections in {path}: write elsewhere")
        # A folder of images may hold earlier outputs too.
        inputs = [
            file for file in named_files([*source.files, request.angles, request.air]) if not file.is_dir()
        ]
        closing.enter_context(job.claiming(outputs, inputs, overwrite=request.overwrite))
        with _workspace(request, job) as space:
            if source.shape:
                shape = request.rows or source.shape[0], request.size or source.shape[1]
                job.on_first_rank(_require_disk, source, request, shape)
            space.require(2 * slice_bytes(len(source.names), 0, request.size or 0))
            with scratch_errors(request.output):
                given = {name: getattr(request, name) for name in ("axis", "roll", "pitch", "rows", "size")}
                found = Tomogram.of(source.project(space), space, **given)
            job.on_first_rank(_require_disk, source, request, found.shape)
            provenance = provenance_of("tomo", [path], request, inputs, job.comm)
            warnings = found.warnings(source.names)
            _save_volume(found, source, request, warnings, provenance)
            if request.projections:
                _save_projections(found, source, request.projections, warnings, provenance)
        volume = load_volume(request.output)
        job.on_first_rank(write_side_files, volume, request)
    for note in volume.notes:
        job.display.say(note)
    lines = [
        _summary(found, format_duration(time.monotonic() - began)),
        volume.error and volume.error.sentence,
    ]
    job.report("\n".join(filter(None, lines)), volume.warnings, outputs)
    return volume


def _require_disk(source: Input, request: VolumeRequest, shape: tuple[int, int]) -> None:
    exported = 4 * len(source.quantities) * len(source.names) * math.prod(shape) * bool(request.projections)
    require_disk(request, len(source.quantities), shape, exported)


@contextmanager
def scratch_errors(output: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        place = f"in {folder}" if (folder := os.environ.get("TMPDIR")) else f"beside {output}"
        raise InputError(
            f"cannot keep scratch files {place} ({error}): free space, raise --memory, or set TMPDIR"
        ) from error


@contextmanager
def _workspace(request: VolumeRequest, job: Job) -> Iterator[Workspace]:
    share = with_node_share(Settings(), job.comm)
    memory, threads = request.memory or share.memory, request.threads or share.threads
    assert memory and threads
    with ExitStack() as task:
        shown: dict[str, Update] = {}

        def report(stage: str, done: int, total: int) -> None:
            if stage not in shown:
                task.close()
                shown[stage] = task.enter_context(job.display.task(_UNITS[stage], total, done, stage))
            shown[stage](done, "")
            if done == total:
                task.close()
                shown.clear()

        with Workspace(memory, threads, request.output.parent, report, job.comm) as space:
            yield space


def _save_volume(
    found: Tomogram, source: Input, request: VolumeRequest, warnings: list[str], provenance: Provenance
) -> None:
    projections, alignment, shape = found.projections, found.alignment, found.shape
    shells = of_even_and_odd(found, request.filter) if request.fsc else None
    notes = [*projections.notes, *([_resolution(shells, source)] if shells else [])]
    if read_air_mask(request.air) is not None and (found.thickness or projections.edge_axis is not None):
        notes.append("the mask of --air was not used: it serves neither a flat sample nor a half acquisition")
    if request.exclude:
        notes.append(f"left out, as asked: {listed([source.names[index] for index in request.exclude])}")
    if source.series and (changed := changed_settings(settings_of(source.series))):
        notes.append(f"the series was solved with {changed}")
    made = chosen_slices(found, request)
    notes += [*made.notes, *undetermined(found)]
    aligned = axis_arrays(alignment, projections.detector_left, projections.angles_deg)
    aligned |= {name: getattr(projections, name) for name in ("angles_deg", "indices", "in_air")}
    noise = None
    if source.series and (found.wedge or alignment.tilt.is_steep or made.fitted):
        notes.append(NO_ERROR_BAR)
    elif source.series and np.count_nonzero(alignment.trusted) > 1:
        noise = noise_share(found, request.filter)
    with shared_volume(
        found.space.comm,
        request.output,
        (*shape, shape[1]),
        {quantity.name: quantity.unit for quantity in source.quantities},
        pixel_size_m=source.pixel_size_m,
        wavelength_m=source.wavelength_m,
        alignment=aligned,
        sinogram=(middle_sinogram(projections, alignment, shape), source.quantities[0].projected),
        notes=notes,
        warnings=warnings,
        provenance=provenance,
    ) as volume:
        volume.fill(
            (source.quantities[channel].name, first, np.multiply(slices, source.scale, out=slices))
            for channel, first, slices in made.slabs
        )
        if (file := volume.file) is None:
            return
        file.attrs.update(made.attributes(), flat_sample=bool(found.thickness))
        if source.series:
            write_origin(file, source.series)
        if shells:
            for name in ("frequencies", "correlation", "threshold"):
                file[f"fsc/{name}"] = getattr(shells, name)
            file["fsc"].attrs["half_period"] = 0.5 / shells.cutoff if shells.cutoff else np.nan
        if source.series and noise is not None:
            level = math.hypot(projections.bend, alignment.mismatch or 0)
            write_error(file, noise, level, _size_error(source.series))


def _size_error(series: Series) -> float:
    """The motors give a scan's scale. A holotomography's angle has only the beam's curvature to go by."""
    if len(series.probe) == mode_count(settings_of(series)):
        return STAGE_ERROR
    assert series.wavelength_m and series.distance_m and series.pixel_size_m
    return usual_zoom(series.wavelength_m * series.distance_m / series.pixel_size_m**2, series.detector_shape)


def _resolution(shells: ShellCorrelation, source: Input) -> str:
    if shells.cutoff is None:
        return "the volumes from even and odd angles do not agree at any frequency"
    voxels, pixel = 0.5 / shells.cutoff, source.pixel_size_m
    return (
        f"the volumes from even and odd angles agree down to a half period of {voxels:.2f} voxels"
        f"{f' ({format_length(voxels * pixel)})' if pixel else ''}, by the half-bit threshold. They share "
        "one alignment, and its errors go unseen"
    )


def _save_projections(
    found: Tomogram, source: Input, path: Path, warnings: list[str], provenance: Provenance
) -> None:
    projections, alignment, shape = found.projections, found.alignment, found.shape
    if alignment.tilt.is_steep:  # The volume's rows are not the projections'.
        shape = projections.channels[0].shape[1:]
    channels = [
        (quantity.projected, aligned_images(projections, alignment, shape, channel))
        for channel, quantity in enumerate(source.quantities)
    ]
    if found.space.comm.rank:  # It only sends its images.
        deque((image for _, images in channels for image in images), 0)
        return
    angles = projections.angles_deg[alignment.trusted]
    header = Export(source.pixel_size_m, source.wavelength_m, tuple(warnings))
    write_exchange(path, channels, angles, shape, header, provenance)


def _summary(found: Tomogram, took: str) -> str:
    alignment, (rows, size), left = found.alignment, found.shape, found.projections.detector_left
    lines = [
        f"{rows} × {size} × {size} voxels from {np.count_nonzero(alignment.trusted)} projections in {took}",
        axis_line(alignment, left, found.projections.detector_shape[1])
        + f" (--axis {alignment.centre[1]:.2f} in the scan's positions)" * (left != 0),
    ]
    if alignment.mismatch is not None:
        down, across = alignment.shifts[alignment.trusted].std(axis=0)
        lines.append(f"Shifts of {down:.2f} rows and {across:.2f} columns (rms)")
        lines.append(f"Reprojections differ from the projections by {alignment.mismatch:.1%}")
    return "\n".join(lines)
