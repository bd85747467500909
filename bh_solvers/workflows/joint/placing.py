"""From a series file or a volume file to where the frames of `bh-ptycho joint` lie on its volume."""

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.hdf5 import reading
from bh_solvers.io.outputs.series_file import open_series
from bh_solvers.io.outputs.volume_file import write_volume
from bh_solvers.ptycho.layout import probe_shape
from bh_solvers.report.progress import Display
from bh_solvers.settings import Settings
from bh_solvers.tomo.alignment import align, sample_radius
from bh_solvers.tomo.angles import check_angles
from bh_solvers.tomo.fbp import disc
from bh_solvers.tomo.joint.placement import Placement
from bh_solvers.tomo.projections import from_series
from bh_solvers.tomo.volume import (
    doubts,
    on_whole_pixels,
    per_voxel_to_index,
    reconstruct_slabs,
    volume_shape,
)
from bh_solvers.tomo.workspace import Workspace
from bh_solvers.workflows.joint.request import Request
from bh_solvers.workflows.series.scans import Scans
from bh_solvers.workflows.tomo.projections import listed

_WITHOUT_AIR = 1.5
"""Fields across a slice if the sample leaves the field: room for what is seen at some angles only."""


class Found(NamedTuple):
    """A `Start` but for its slices. A volume from `tomo` has no probe."""

    placement: Placement
    probe: np.ndarray | None
    notes: tuple[str, ...]


def placed_by_series(
    path: Path, scans: Scans, request: Request, settings: Settings, display: Display
) -> Found:
    """Align it, and write its filtered back-projection with every row that was scanned."""
    assert settings.memory and settings.threads
    with ExitStack() as closing:
        series = closing.enter_context(open_series(path))
        if len(series.names) != len(scans.series) or not series.done:
            raise InputError(
                f"{path} holds {len(series.done)} solved angles, and there are {len(scans.series)} scans"
            )
        _check_geometry(path, series.pixel_size_m, series.probe, scans)
        for index in series.done if request.start else ():
            solved, own = series.scan_positions(index), scans[index].positions
            if solved.shape != own.shape or abs(solved - own).max() > 0.5:
                raise InputError(
                    f"{path} was solved from other positions than {scans.series.names[index]} has"
                )
        display.say("Aligning the projections, for a first volume.")
        space = closing.enter_context(Workspace(settings.memory, settings.threads, request.output.parent))
        try:
            projections = from_series(series, scans.series.angles, space)
            alignment = align(projections, space)
        except OSError as error:
            raise InputError(f"cannot keep scratch files beside {request.output} ({error})") from error
        (rows, size), field = volume_shape(projections, alignment), projections.channels[0].shape[1:]
        shape = request.rows or rows, request.size or size
        needed = field[0], size if sample_radius(projections, alignment) else _WITHOUT_AIR * size
        rows, size = (n + 2 * max(0, math.ceil((m - n) / 2)) for n, m in zip(shape, needed, strict=True))
        alignment, names = on_whole_pixels(alignment, rows), ("delta", "beta")
        with write_volume(
            request.first_volume, (rows, size, size), dict.fromkeys(names, "1"),
            pixel_size_m=None, wavelength_m=None, alignment={},
        ) as file:  # fmt: skip
            slabs = reconstruct_slabs(
                projections, alignment, (rows, size), space, engine="builtin", window="hann"
            )
            for channel, first, slices in slabs:
                file[names[channel]][first : first + len(slices)] = slices * index_scale(scans)
        indices = projections.indices[alignment.trusted]
        positions = [series.positions(index) + series.origin(index) for index in indices]
        centres = (alignment.centre + alignment.shifts)[alignment.trusted]
        frames = np.array([len(each) for each in positions])
        placement = Placement(
            indices, scans.series.angles[indices], frames, centres, np.concatenate(positions), shape, size
        )
        # Air that is not flat is the probe's fault, which the joint fit mends.
        notes = doubts(replace(projections, bend=0.0), alignment, shape[0])
        return Found(placement, series.probe, (*_left_out(indices, scans), *notes))


def placed_by_volume(path: Path, scans: Scans, request: Request) -> Found:
    with reading(path, "volume") as file:
        rows, size, _ = file["delta"].shape
        if (request.rows or rows, request.size or size) != (rows, size):
            raise InputError(f"--rows and --size cannot change the {rows} × {size} × {size} voxels of {path}")
        found = {name: values[()] for name, values in file["alignment"].items()}
        indices, degrees = found["indices"][found["trusted"]], found["angles_deg"][found["trusted"]]
        if indices.max() >= len(scans.series) or abs(scans.series.angles[indices] - degrees).max() > 0.01:
            raise InputError(f"{path} was made from other angles: --start needs a volume of these scans")
        probe = file["probe"][()] if "probe" in file and request.probe is None else None
        _check_geometry(path, file.attrs.get("pixel_size_m"), probe, scans)
        refined = file["positions"][()] if "positions" in file else None
        notes = [note for note in file["notes"].asstr()[()] if "no air" in note] + check_angles(degrees)
        if not notes and _reaches_the_rim(file["delta"][rows // 2]):
            notes.append(f"the sample reaches the edge of {path.name}, so values are not quantitative")
    nominal = [scans[index].positions for index in indices.tolist()]
    positions, frames = np.concatenate(nominal), np.array([len(each) for each in nominal])
    if refined is not None and refined.shape != positions.shape:
        raise InputError(f"{path} was made from {len(refined)} frames, and these scans have {len(positions)}")
    centres = (found["centre"] + found["shifts"])[found["trusted"]]
    positions = positions if refined is None else refined
    placement = Placement(
        indices, scans.series.angles[indices], frames, centres, positions, (rows, size), size
    )
    return Found(placement, probe, (*_left_out(indices, scans), *notes))


def _reaches_the_rim(plane: np.ndarray) -> bool:
    """Beyond the slice the model has air."""
    rim = disc(len(plane)) & ~np.pad(disc(max(len(plane) - 4, 0)), 2)[: len(plane), : len(plane)]
    return bool(plane[rim].mean() > 0.15 * np.percentile(plane, 99))


def _check_geometry(path: Path, pixel_m: float | None, probe: np.ndarray | None, scans: Scans) -> None:
    own = scans.typical.pixel_size_m or 0.0
    if not math.isclose(pixel_m or 0.0, own, rel_tol=2e-3):
        raise InputError(f"{path} has pixels of {pixel_m or 0:.4g} m, but these scans of {own:.4g} m")
    if probe is not None:
        probe_shape(scans.typical, probe)


def _left_out(indices: np.ndarray, scans: Scans) -> tuple[str, ...]:
    lost = [scans.series.names[index] for index in np.setdiff1d(range(len(scans.series)), indices)]
    return (f"left out, as the start could not solve or place them: {listed(lost)}",) if lost else ()


def index_scale(scans: Scans) -> float:
    assert scans.typical.wavelength_m and scans.typical.pixel_size_m
    return per_voxel_to_index(scans.typical.wavelength_m, scans.typical.pixel_size_m)
