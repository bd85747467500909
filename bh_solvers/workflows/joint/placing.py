"""From a series or a volume to where the frames of a joint fit lie on its volume."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.fit.penalised_volume import Constraints, PenalisedVolume
from bh_solvers.fit.volume.placement import Placement
from bh_solvers.fit.volume.start import Start
from bh_solvers.io.air_mask import read_air_mask
from bh_solvers.io.outputs.series_file import Series
from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.model.layout import probe_shape
from bh_solvers.model.objects.volume.grid import flat_size
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.slabs import swap
from bh_solvers.quantities import listed
from bh_solvers.settings import Settings
from bh_solvers.tomo.angles import check_angles
from bh_solvers.tomo.blocks import WITHOUT_AIR
from bh_solvers.tomo.fbp import disc
from bh_solvers.tomo.geometry import Tilt, sample_radius
from bh_solvers.tomo.pipeline import Tomogram
from bh_solvers.tomo.projections import from_series
from bh_solvers.tomo.slab import Binned
from bh_solvers.tomo.steadying import steadied
from bh_solvers.tomo.volume import doubts, per_voxel_to_index
from bh_solvers.tomo.workspace import Workspace
from bh_solvers.workflows.joint.request import JointRequest
from bh_solvers.workflows.series.scans import Scans
from bh_solvers.workflows.tomo.run import scratch_errors

_ITERATIONS = 25  # of a first volume by least squares
_NO_AIR = "the start finds no air on both sides of the sample, so the level of δ is not quantitative"


class Found(NamedTuple):
    """rows: how many slices the start has."""

    placement: Placement
    rows: int
    warnings: tuple[str, ...]


def start_from_series(
    series: Series, scans: Scans, request: JointRequest, settings: Settings, comm: Communicator
) -> Start:
    """Every rank must call it, and has its share of the projections and of the slices."""
    assert settings.memory and settings.threads
    held: dict[int, list[np.ndarray]] = {}
    with Workspace(settings.memory, settings.threads, request.output.parent, comm=comm) as space:
        found, tomogram = placed_by_series(series, scans, request, space)
        for _, first, slices in _first_slabs(tomogram):
            for row, image in enumerate(slices, first):
                held.setdefault(row, []).append(image)
    fetch = partial(_handed_over, held, comm)
    return Start(found.placement, series.probe, fetch, found.rows, (), found.warnings, series.result)


def _first_slabs(tomogram: Tomogram) -> Iterator[tuple[int, int, np.ndarray]]:
    if tomogram.wedge or tomogram.alignment.tilt.is_steep:  # A back-projection would not fit the frames.
        return PenalisedVolume(tomogram, Constraints(iterations=_ITERATIONS)).slabs()
    return tomogram.slabs("builtin", "hann")  # The smoothest filter suits a start that noise would spoil.


def _handed_over(
    held: dict[int, list[np.ndarray]], comm: Communicator, rows: Sequence[int]
) -> list[np.ndarray]:
    """These rows' channels, from whichever rank holds them. It serves once, and leaves `held` empty."""
    own = {row: np.stack(held.pop(row)) for row in list(held)}
    wanted = enumerate(comm.gather(rows))
    parcels = swap(comm, {rank: {row: own[row] for row in its if row in own} for rank, its in wanted})
    found = {row: both for parcel in parcels.values() for row, both in parcel.items()}
    return [found[row] for row in rows]


def placed_by_series(
    series: Series, scans: Scans, request: JointRequest, space: Workspace
) -> tuple[Found, Tomogram]:
    """Also its tomogram, with every row that was scanned. Every rank of `space` must call it."""
    path = request.start_file or series.path
    if len(series) != len(scans.series) or not series.done:
        raise InputError(
            f"{path} holds {len(series.done)} solved angles, and there are {len(scans.series)} scans"
        )
    _check_geometry(path, series.pixel_size_m, series.probe, request.on_grid(scans.typical))
    for index in set(series.done).difference(scans.excluded) if request.start_file else ():
        solved, own = series.scan_positions(index), request.on_grid(scans[index]).positions
        if solved.shape != own.shape or abs(solved - own).max() > 0.5:
            raise InputError(f"{path} was solved from other positions than {scans.series.names[index]} has")
    is_rough = scans.beamline and len(scans.beamline.pitches) == 1  # Its projections are only Paganin's.
    with scratch_errors(request.output):
        given = {name: getattr(request, name) for name in ("rows", "size", "roll", "pitch")}
        steep = Tilt(pitch=request.pitch or 0.0).is_steep
        if is_rough:  # Their slow errors pass for a pitch of several degrees.
            given["pitch"] = request.pitch or 0.0
        air = read_air_mask(request.air)
        projections = from_series(
            series, scans.series.angles, space, None, scans.excluded, steep=steep, air=air
        )
        asked = Tomogram.of(projections, space, **given)
    if is_rough and not steep:
        asked = replace(asked, alignment=steadied(asked.alignment, asked.projections.angles_deg))
    projections, alignment, size = asked.projections, asked.alignment, asked.usual_shape[1]
    needed = (
        projections.channels[0].shape[1],
        size if sample_radius(projections, alignment) else WITHOUT_AIR * size,
    )
    if asked.thickness:
        field = Binned(projections, projections.channels[0], 1, space).field(alignment)
        needed = asked.thickness, flat_size(field, asked.thickness, alignment.tilt)
    rows, size = (n + 2 * max(0, math.ceil((m - n) / 2)) for n, m in zip(asked.shape, needed, strict=True))
    indices = projections.indices[alignment.trusted]
    positions = [series.positions(index) + series.origin(index) for index in indices]
    centres, frames = (
        (alignment.centre + alignment.shifts)[alignment.trusted],
        np.array([*map(len, positions)]),
    )
    degrees = scans.series.angles[indices]
    placement = Placement(
        indices,
        degrees,
        frames,
        centres,
        np.concatenate(positions),
        asked.shape,
        size,
        alignment.tilt,
        alignment.tilt_errors,
        asked.thickness,
    )
    # Air that is not flat is the probe's fault, which the joint fit mends.
    warnings = doubts(replace(projections, bend=0.0), alignment, asked.shape[0], rough=True)
    if scans.beamline:  # Its start is rough at best, so the fit is judged by its own residual.
        warnings = check_angles(degrees, steep=steep) + [_NO_AIR] * (not (asked.in_air or asked.thickness))
    warnings = [asked.fault] if asked.fault else warnings
    return Found(placement, rows, (*left_out(indices, scans), *warnings)), replace(asked, shape=(rows, size))


def placed_by_volume(volume: Volume, scans: Scans, request: JointRequest) -> Found:
    path, (rows, size, _), found = request.start_file or volume.path, volume.shape, volume.alignment
    if (request.rows or rows, request.size or size) != (rows, size):
        raise InputError(f"--rows and --size cannot change the {rows} × {size} × {size} voxels of {path}")
    indices, degrees = found["indices"][found["trusted"]], found["angles_deg"][found["trusted"]]
    if indices.max() >= len(scans.series) or abs(scans.series.angles[indices] - degrees).max() > 0.01:
        raise InputError(f"{path} was made from other angles: --start needs a volume of these scans")
    _check_geometry(
        path,
        volume.pixel_size_m,
        volume.probe if request.probe is None else None,
        request.on_grid(scans.typical),
    )
    stated = zip((request.roll, request.pitch), found.get("tilt_deg", (0, 0)), strict=True)
    tilt = Tilt(*(float(own if given is None else given) for given, own in stated))
    warnings, solved, thickness = check_angles(degrees, steep=tilt.is_steep), size, 0
    if tilt.is_steep and (not found["in_air"].any() if "in_air" in found else 2 * rows < size):
        scan = request.on_grid(scans.typical)
        height, width = scan.frames.shape[1:] + np.ptp(scan.positions, axis=0)
        solved += 2 * max(0, math.ceil((flat_size((height, width), rows, tilt) - size) / 2))
        thickness = rows
    elif "in_air" in found and not found["in_air"][found["trusted"]].all():
        warnings.append(
            f"{path.name} had no air beside the sample to refer to, so values are not quantitative"
        )
    elif _reaches_the_rim(volume.delta[rows // 2]):
        warnings.append(f"the sample reaches the edge of {path.name}, so values are not quantitative")
    everything = replace(scans, excluded=()) if volume.positions is not None else scans
    wanted = ~np.isin(indices, scans.excluded)
    chosen = indices if volume.positions is not None else indices[wanted]
    nominal, refined = (
        [request.on_grid(everything[index]).positions for index in chosen.tolist()],
        volume.positions,
    )
    positions, frames = np.concatenate(nominal), np.array([len(each) for each in nominal])
    if refined is not None and refined.shape != positions.shape:
        raise InputError(f"{path} was made from {len(refined)} frames, and these scans have {len(positions)}")
    if refined is not None:
        positions, frames = refined[np.repeat(wanted, frames)], frames[wanted]
    indices, centres = indices[wanted], (found["centre"] + found["shifts"])[found["trusted"]][wanted]
    placement = Placement(
        indices, scans.series.angles[indices], frames, centres, positions, (rows, size), solved, tilt,
        thickness=thickness,
    )  # fmt: skip
    return Found(placement, rows, (*left_out(indices, scans), *warnings))


def _reaches_the_rim(plane: np.ndarray) -> bool:
    """Beyond the slice the model has air."""
    rim = disc(len(plane)) & ~np.pad(disc(max(len(plane) - 4, 0)), 2)[: len(plane), : len(plane)]
    return bool(plane[rim].mean() > 0.15 * np.percentile(plane, 99))


def _check_geometry(path: Path, pixel_m: float | None, probe: np.ndarray | None, scan: Scan) -> None:
    own = scan.pixel_size_m or 0.0
    if not math.isclose(pixel_m or 0.0, own, rel_tol=2e-3):
        raise InputError(f"{path} has pixels of {pixel_m or 0:.4g} m, but these scans of {own:.4g} m")
    if probe is not None:
        probe_shape(scan, probe)


def left_out(indices: np.ndarray, scans: Scans) -> tuple[str, ...]:
    lost = [
        scans.series.names[i] for i in np.setdiff1d(range(len(scans.series)), [*indices, *scans.excluded])
    ]
    return (f"left out, as the start could not solve or place them: {listed(lost)}",) if lost else ()


def index_scale(scan: Scan) -> float:
    assert scan.wavelength_m and scan.pixel_size_m
    return per_voxel_to_index(scan.wavelength_m, scan.pixel_size_m)
