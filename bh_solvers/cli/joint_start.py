"""Where `bh-ptycho joint` starts: a volume file, made if need be from a series, made if need be from the scans."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from bh_solvers.cli import series_job
from bh_solvers.cli.joint_request import Request
from bh_solvers.cli.long_run import on_first_rank, stop_signals
from bh_solvers.cli.progress import Display
from bh_solvers.cli.series_probe import Stopped, shared_probe
from bh_solvers.cli.series_scans import Scans
from bh_solvers.cli.tomo_input import listed
from bh_solvers.errors import InputError
from bh_solvers.io.checkpoint import checkpoint_path
from bh_solvers.io.loading import read_probe
from bh_solvers.io.own_hdf5 import reading, writer_of
from bh_solvers.io.series_file import open_series
from bh_solvers.io.series_parts import Parts
from bh_solvers.io.volume_file import write_volume
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.ptycho.angle import for_size
from bh_solvers.ptycho.layout import probe_shape
from bh_solvers.ptycho.settings import Settings
from bh_solvers.tomo.alignment import align, sample_radius
from bh_solvers.tomo.joint.placement import Placement
from bh_solvers.tomo.joint.start import Start
from bh_solvers.tomo.projections import from_series
from bh_solvers.tomo.volume import (
    doubts,
    on_whole_pixels,
    per_voxel_to_index,
    reconstruct_slabs,
    volume_shape,
)
from bh_solvers.tomo.workspace import Workspace

_PROBE_ANGLES, _ITERATIONS = 8, 15
_WITHOUT_AIR = (
    1.5  # A slice of so many fields has room for what lies outside the field and is seen through it.
)


class _Found(NamedTuple):
    """A `Start` but for its slices. A volume from `tomo` has no probe."""

    placement: Placement
    probe: np.ndarray | None
    notes: tuple[str, ...]


def scratch_files(request: Request) -> list[Path]:
    return [request.first_series, checkpoint_path(request.first_series), request.first_volume]


def remove_scratch(request: Request) -> None:
    Parts.beside(request.first_series).remove()
    for path in scratch_files(request):
        with suppress(OSError):
            path.unlink()


def series_request(request: Request, settings: Settings, iterations: int | None = None) -> series_job.Request:
    delta_beta = settings.delta_beta or request.fix_delta_beta
    return series_job.Request(
        output=request.first_series,
        check_geometry=request.check_geometry,
        auto_geometry=request.auto_geometry,
        settings=replace(settings, method="bh-cg", iterations=iterations, delta_beta=delta_beta),
        probe=request.probe,
        resume=request.resume,
        probe_angles=_PROBE_ANGLES,
        probe_iterations=None,
        probe_per_angle=False,
        picture=False,
    )


@contextmanager
def opened_start(
    scans: Scans, request: Request, settings: Settings, comm: Communicator, display: Display, solve
) -> Iterator[Start]:
    """Every rank must call it. Raises `Stopped` on a signal."""
    series, volume = request.start or request.first_series, request.first_volume
    if request.start is None:
        display.say("Solving each angle briefly, for a start.")
        short = series_request(request, settings, for_size(_ITERATIONS, scans.typical))
        if (status := solve(short)) > 128:
            raise Stopped(status - 128)
    elif not writer_of(request.start, "series"):
        volume = request.start
    elif request.probe:
        raise InputError(f"--probe cannot replace the probe that {series} was solved with: leave it out")
    if volume is request.start:
        found = on_first_rank(comm, partial(_from_volume, volume, scans, request))
    else:
        found = on_first_rank(comm, partial(_from_series, series, scans, request, settings, display))
    probe = found.probe
    if probe is None:
        guess = None if request.probe is None else read_probe(request.probe)
        with stop_signals() as stop:
            probe = shared_probe(scans, settings, guess, _PROBE_ANGLES, None, comm, display, stop).probe
    with ExitStack() as closing:
        with reading(volume, "volume"):  # which would blame the file for any error in the caller's block
            file = closing.enter_context(h5py.File(volume, "r"))
        yield Start(
            found.placement, probe, partial(_slice, file, _scale(scans)), len(file["delta"]), found.notes
        )


def _scale(scans: Scans) -> float:
    assert scans.typical.wavelength_m and scans.typical.pixel_size_m
    return per_voxel_to_index(scans.typical.wavelength_m, scans.typical.pixel_size_m)


def _slice(file: h5py.File, scale: float, row: int) -> np.ndarray:
    try:
        return np.stack([file["delta"][row], file["beta"][row]]) / np.float32(scale)
    except OSError as error:
        raise InputError(f"cannot read {file.filename}: {error}") from error


def _from_series(path: Path, scans: Scans, request: Request, settings: Settings, display: Display) -> _Found:
    """Align it, and write its filtered back-projection with every row that was scanned."""
    assert settings.memory and settings.threads
    with ExitStack() as closing:
        series = closing.enter_context(open_series(path))
        if len(series.names) != len(scans.series) or not series.done:
            raise InputError(
                f"{path} holds {len(series.done)} solved angles, and there are {len(scans.series)} scans"
            )
        _check_geometry(path, series.pixel_size_m, series.probe, scans)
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
                file[names[channel]][first : first + len(slices)] = slices * _scale(scans)
        indices = projections.indices[alignment.trusted]
        positions = [series.positions(index) + series.origin(index) for index in indices]
        centres = (alignment.centre + alignment.shifts)[alignment.trusted]
        frames = np.array([len(each) for each in positions])
        placement = Placement(
            indices, scans.series.angles[indices], frames, centres, np.concatenate(positions), shape, size
        )
        # Air that is not flat is the probe's fault, which the joint fit mends.
        notes = doubts(replace(projections, bend=0.0), alignment, shape[0])
        return _Found(placement, series.probe, (*_left_out(indices, scans), *notes))


def _from_volume(path: Path, scans: Scans, request: Request) -> _Found:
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
    nominal = [scans[index].positions for index in indices.tolist()]
    positions, frames = np.concatenate(nominal), np.array([len(each) for each in nominal])
    if refined is not None and refined.shape != positions.shape:
        raise InputError(f"{path} was made from {len(refined)} frames, and these scans have {len(positions)}")
    centres = (found["centre"] + found["shifts"])[found["trusted"]]
    positions = positions if refined is None else refined
    placement = Placement(
        indices, scans.series.angles[indices], frames, centres, positions, (rows, size), size
    )
    return _Found(placement, probe, _left_out(indices, scans))


def _check_geometry(path: Path, pixel_m: float | None, probe: np.ndarray | None, scans: Scans) -> None:
    own = scans.typical.pixel_size_m or 0.0
    if not math.isclose(pixel_m or 0.0, own, rel_tol=2e-3):
        raise InputError(f"{path} has pixels of {pixel_m or 0:.4g} m, but these scans of {own:.4g} m")
    if probe is not None:
        probe_shape(scans.typical, probe)


def _left_out(indices: np.ndarray, scans: Scans) -> tuple[str, ...]:
    lost = [scans.series.names[index] for index in np.setdiff1d(range(len(scans.series)), indices)]
    return (f"left out, as the start could not solve or place them: {listed(lost)}",) if lost else ()
