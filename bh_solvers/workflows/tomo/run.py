"""From a series, or from radiographs, to a volume file."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from itertools import compress
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.exchange_file import write_exchange
from bh_solvers.io.outputs.volume_file import Volume, load_volume, write_volume
from bh_solvers.parallel.threads import usable_cores
from bh_solvers.provenance import Provenance
from bh_solvers.ptycho.memory import SHARE_OF_FREE, available_memory
from bh_solvers.quantities import check_count, format_duration, format_length, parse_bytes, parse_length
from bh_solvers.report.progress import Update
from bh_solvers.tomo.engines import ENGINES, WINDOWS, check_engine
from bh_solvers.tomo.fbp import slice_bytes
from bh_solvers.tomo.pipeline import Tomogram
from bh_solvers.tomo.rings import stripe_removal
from bh_solvers.tomo.shells import ShellCorrelation, of_even_and_odd
from bh_solvers.tomo.volume import aligned_images, middle_sinogram
from bh_solvers.tomo.workspace import Workspace
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.provenance import provenance_of
from bh_solvers.workflows.request import as_path, named_files
from bh_solvers.workflows.tomo.outputs import (
    LARGEST_SIDE,
    axis_arrays,
    axis_line,
    check_tilts,
    volume_outputs,
    write_side_files,
)
from bh_solvers.workflows.tomo.projections import Input, opened_input

_UNITS = {"projections": "projection", "rings": "row", "alignment": "level", "slices": "slice"}


@dataclass(frozen=True, kw_only=True)
class VolumeRequest:
    """Each keyword is a flag of `bh-ptycho tomo` too. angles: a table's file, or degrees."""

    output: Path
    overwrite: bool = False
    angles: Any = None
    pixel_size: float | None = None
    axis: float | None = None
    roll: float | None = None
    pitch: float | None = None
    remove_rings: bool = False
    fsc: bool = False
    size: int | None = None
    rows: int | None = None
    engine: str = "builtin"
    filter: str = "ramp"
    picture: bool = True
    tiff: bool = False
    zarr: bool = False
    projections: Path | None = None
    threads: int | None = None
    memory: int | None = None

    @classmethod
    def of(cls, **given: Any) -> "VolumeRequest":
        known = [each.name for each in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"there is no setting {unknown[0]!r}; there are {', '.join(known)}")
        parsers: dict[str, Any] = {
            "output": as_path,
            "projections": as_path,
            "pixel_size": parse_length,
            "memory": parse_bytes,
        }
        for name in (name for name in parsers if given.get(name) is not None):
            given[name] = parsers[name](given[name], "--" + name.replace("_", "-"))
        return cls(**given)

    def __post_init__(self) -> None:
        for name in (name for name in ("size", "rows", "threads") if getattr(self, name) is not None):
            check_count(getattr(self, name), f"--{name}", 1, LARGEST_SIDE)
        for name, choices in {"engine": list(ENGINES), "filter": list(WINDOWS)}.items():
            if getattr(self, name) not in choices:
                raise InputError(f"--{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        if self.pixel_size is not None and self.pixel_size <= 0:
            raise InputError("--pixel-size must be positive")
        check_tilts(self)
        if self.axis is not None and not (isinstance(self.axis, Real) and math.isfinite(self.axis)):
            raise InputError(f"--axis must be a finite number, not {self.axis!r}")


def reconstruct_volume(path: Path, request: VolumeRequest, job: Job) -> Volume:
    """path: a series file, or one of radiographs. It runs on threads, in one process."""
    began = time.monotonic()
    check_engine(request.engine)
    if request.remove_rings:
        stripe_removal()
    with ExitStack() as closing:
        options: dict[str, Any] = {"axis": request.axis, "remove_rings": request.remove_rings}
        source = closing.enter_context(opened_input(path, request.angles, request.pixel_size, **options))
        names = [quantity.name for quantity in source.quantities]
        outputs = volume_outputs(request, names)
        if request.projections in outputs:
            raise InputError(
                f"two outputs would both be written to {request.projections}: choose another name"
            )
        outputs |= {request.projections: "projections"} if request.projections else {}
        inputs = named_files([path, request.angles])
        closing.enter_context(job.claiming(outputs, inputs, overwrite=request.overwrite))
        with _workspace(request, job) as space:
            space.require(2 * slice_bytes(len(source.names), 0, request.size or 0))
            with scratch_errors(request.output):
                given = {name: getattr(request, name) for name in ("axis", "roll", "pitch", "rows", "size")}
                found = Tomogram.of(source.project(space), space, **given)
            _save_volume(found, source, request, provenance_of("tomo", [path], request, inputs, job.comm))
            if request.projections:
                _save_projections(found, source, request.projections)
        volume = load_volume(request.output)
        write_side_files(volume, request)
    for note in volume.notes:
        job.display.say(note)
    job.report(_summary(found, format_duration(time.monotonic() - began)), volume.warnings, outputs)
    return volume


@contextmanager
def scratch_errors(output: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot keep scratch files beside {output} ({error}): free space or raise --memory"
        ) from error


@contextmanager
def _workspace(request: VolumeRequest, job: Job) -> Iterator[Workspace]:
    memory = request.memory or int(SHARE_OF_FREE * available_memory())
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

        with Workspace(memory, request.threads or usable_cores(), request.output.parent, report) as space:
            yield space


def _save_volume(found: Tomogram, source: Input, request: VolumeRequest, provenance: Provenance) -> None:
    projections, alignment, shape = found.projections, found.alignment, found.shape
    shells = of_even_and_odd(found, request.filter) if request.fsc else None
    notes = [*source.notes, *projections.notes, *([_resolution(shells, source)] if shells else [])]
    if alignment.tilt.pitch and request.engine != "builtin":
        notes.append(f"the built-in engine made the slices, since {request.engine} takes no pitched axis")
    aligned = axis_arrays(alignment, projections.detector_left)
    aligned |= {name: getattr(projections, name) for name in ("angles_deg", "indices", "in_air")}
    with write_volume(
        request.output,
        (*shape, shape[1]),
        {quantity.name: quantity.unit for quantity in source.quantities},
        pixel_size_m=source.pixel_size_m,
        wavelength_m=source.wavelength_m,
        alignment=aligned,
        sinogram=(middle_sinogram(projections, alignment, shape), source.quantities[0].projected),
        notes=notes,
        warnings=found.warnings(source.names),
        provenance=provenance,
    ) as file:
        if shells:
            for name in ("frequencies", "correlation", "threshold"):
                file[f"fsc/{name}"] = getattr(shells, name)
            file["fsc"].attrs["half_period"] = 0.5 / shells.cutoff if shells.cutoff else np.nan
        for channel, first, slices in found.slabs(request.engine, request.filter):
            slices *= source.scale
            file[source.quantities[channel].name][first : first + len(slices)] = slices


def _resolution(shells: ShellCorrelation, source: Input) -> str:
    if shells.cutoff is None:
        return "the volumes from even and odd angles do not agree at any frequency"
    voxels, pixel = 0.5 / shells.cutoff, source.pixel_size_m
    return (
        f"the volumes from even and odd angles agree down to a half period of {voxels:.2f} voxels"
        f"{f' ({format_length(voxels * pixel)})' if pixel else ''}, by the half-bit threshold. They share "
        "one alignment, and its errors go unseen"
    )


def _save_projections(found: Tomogram, source: Input, path: Path) -> None:
    projections, alignment, shape = found.projections, found.alignment, found.shape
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
