"""The steps of `bh-ptycho tomo`, in order."""

import time
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.exchange_file import write_exchange
from bh_solvers.io.outputs.atomic import check_outputs
from bh_solvers.io.outputs.volume_file import export_tiff, write_volume
from bh_solvers.report.progress import Display, format_duration
from bh_solvers.tomo.alignment import Alignment, about_axis, align
from bh_solvers.tomo.engines import check_engine
from bh_solvers.tomo.fbp import slice_bytes
from bh_solvers.tomo.projections import Projections
from bh_solvers.tomo.volume import (
    aligned_images,
    doubts,
    middle_sinogram,
    on_whole_pixels,
    reconstruct_slabs,
    volume_shape,
)
from bh_solvers.tomo.workspace import Workspace
from bh_solvers.workflows.tomo.projections import Input, listed, opened_input

_STAGES = {"projections": (0, 25), "alignment": (25, 50), "slices": (50, 100)}  # percent of the whole


@dataclass(frozen=True, kw_only=True)
class Job:
    """The command's options; `inputs` are the files that no output may replace."""

    path: Path
    output: Path
    inputs: list[Path]
    angles: Path | None
    pixel_size_m: float | None
    axis: float | None
    size: int | None
    rows: int | None
    engine: str
    window: str
    tiff: bool
    projections: Path | None
    threads: int
    memory: int


def run(job: Job) -> None:
    began, display = time.monotonic(), Display()
    check_engine(job.engine)
    with ExitStack() as closing:
        source = closing.enter_context(opened_input(job.path, job.angles, job.pixel_size_m))
        picture = beside(job.output, ".png")
        tiffs = {q.name: beside(job.output, f"_{q.name}.tif") for q in source.quantities}
        outputs = [
            job.output,
            picture,
            *(tiffs.values() if job.tiff else ()),
            *filter(None, [job.projections]),
        ]
        check_outputs(outputs, job.inputs)
        update = closing.enter_context(display.task("percent", 100))

        def report(stage: str, done: int, total: int) -> None:
            first, last = _STAGES[stage]
            update(first + (last - first) * done // total, f"{stage} {done}/{total}")

        space = closing.enter_context(Workspace(job.memory, job.threads, job.output.parent, report))
        space.require(2 * slice_bytes(len(source.names), 0, job.size or 0))
        try:
            projections = source.project(space)
            alignment = align(projections, space) if job.axis is None else _given(projections, job.axis)
        except OSError as error:
            message = f"cannot keep scratch files beside {job.output} ({error}): free space or raise --memory"
            raise InputError(message) from error
        rows, size = volume_shape(projections, alignment)
        shape = job.rows or rows, job.size or size
        alignment = on_whole_pixels(alignment, shape[0])
        notes = _notes(source, projections, alignment, shape[0])
        _save_volume(job, source, projections, alignment, shape, notes, space)
        if job.projections:
            _save_projections(job.projections, source, projections, alignment, shape)
        sinogram = middle_sinogram(projections, alignment, shape)
    for name, path in tiffs.items() if job.tiff else ():
        export_tiff(job.output, name, path)

    from bh_solvers.report.volume_picture import draw_volume

    draw_volume(job.output, picture, source.quantities[0].name, sinogram, source.quantities[0].projected)
    display.say(_summary(projections, alignment, shape, format_duration(time.monotonic() - began)))
    for note in notes:
        display.say(f"Warning: {note}")
    display.say("Wrote " + ", ".join(map(str, outputs)))


def beside(output: Path, ending: str) -> Path:
    return output.parent / (
        (output.stem if output.suffix.lower() in (".h5", ".hdf5") else output.name) + ending
    )


def _given(projections: Projections, axis: float) -> Alignment:
    first = projections.origins[:, 1].mean()
    last = first + projections.channels[0].shape[2] - 1
    if not first <= axis <= last:
        raise InputError(f"--axis {axis:g} is outside the field, whose columns are {first:.0f} to {last:.0f}")
    return about_axis(projections, axis)


def _notes(source: Input, projections: Projections, alignment: Alignment, rows: int) -> list[str]:
    notes = [*source.notes, *projections.notes, *doubts(projections, alignment, rows)]
    if odd := [source.names[index] for index in projections.indices[~alignment.trusted]]:
        notes.append(f"left out, for contradicting the other projections: {listed(odd)}")
    return notes


def _save_volume(
    job: Job,
    source: Input,
    projections: Projections,
    alignment: Alignment,
    shape: tuple[int, int],
    notes: list[str],
    space: Workspace,
) -> None:
    found = {name: getattr(alignment, name) for name in ("centre", "shifts", "trusted")}
    with write_volume(
        job.output,
        (*shape, shape[1]),
        {quantity.name: quantity.unit for quantity in source.quantities},
        pixel_size_m=source.pixel_size_m,
        wavelength_m=source.wavelength_m,
        alignment=found | {"angles_deg": projections.angles_deg, "indices": projections.indices},
        notes=notes,
    ) as file:
        slabs = reconstruct_slabs(projections, alignment, shape, space, engine=job.engine, window=job.window)
        for channel, first, slices in slabs:
            slices *= source.scale
            file[source.quantities[channel].name][first : first + len(slices)] = slices


def _save_projections(
    path: Path, source: Input, projections: Projections, alignment: Alignment, shape: tuple[int, int]
) -> None:
    channels = [
        (
            quantity.projected,
            compress(aligned_images(projections, alignment, shape, channel), alignment.trusted),
        )
        for channel, quantity in enumerate(source.quantities)
    ]
    angles = projections.angles_deg[alignment.trusted]
    write_exchange(
        path, channels, angles, shape, pixel_size_m=source.pixel_size_m, wavelength_m=source.wavelength_m
    )


def _summary(projections: Projections, alignment: Alignment, shape: tuple[int, int], took: str) -> str:
    count = np.count_nonzero(alignment.trusted)
    lines = [f"{shape[0]} × {shape[1]} × {shape[1]} voxels from {count} projections in {took}"]
    middle = projections.middle[1]
    lines.append(
        f"Axis at column {alignment.centre[1]:.2f}, {alignment.centre[1] - middle:+.2f} from the middle"
    )
    if alignment.mismatch is not None:
        rows, columns = alignment.shifts[alignment.trusted].std(axis=0)
        lines.append(f"Shifts of {rows:.2f} rows and {columns:.2f} columns (rms)")
        lines.append(f"Reprojections differ from the projections by {alignment.mismatch:.1%}")
    return "\n".join(lines)
