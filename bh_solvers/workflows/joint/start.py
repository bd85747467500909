"""Where `bh-ptycho joint` starts: a given volume, or one from a given series or from a short one."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial

import h5py
import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.loading import read_probe
from bh_solvers.io.outputs.checkpoint import checkpoint_path
from bh_solvers.io.outputs.hdf5 import reading, writer_of
from bh_solvers.io.outputs.series_parts import Parts
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.report.progress import Display
from bh_solvers.series.angle import for_size
from bh_solvers.settings import Settings
from bh_solvers.tomo.joint.start import Start
from bh_solvers.workflows.joint.placing import index_scale, placed_by_series, placed_by_volume
from bh_solvers.workflows.joint.request import Request
from bh_solvers.workflows.long_run import on_first_rank, stop_signals
from bh_solvers.workflows.series import run as series_job
from bh_solvers.workflows.series.probe import Stopped, shared_probe
from bh_solvers.workflows.series.scans import Scans

_PROBE_ANGLES, _ITERATIONS = 8, 15


def remove_scratch(request: Request) -> None:
    Parts.beside(request.first_series).remove()
    for path in (request.first_series, checkpoint_path(request.first_series), request.first_volume):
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
    scans: Scans, request: Request, settings: Settings, comm: Communicator, display: Display
) -> Iterator[Start]:
    """Every rank must call it. Raises `Stopped` on a signal."""
    series, volume = request.start or request.first_series, request.first_volume
    if request.start is None:
        display.say("Solving each angle briefly, for a start.")
        short = series_request(request, settings, for_size(_ITERATIONS, scans.typical))
        if stopped_by := series_job.solve_series(scans, [], short, comm)[0]:
            raise Stopped(stopped_by)
    elif not writer_of(request.start, "series"):
        volume = request.start
    elif request.probe:
        raise InputError(f"--probe cannot replace the probe that {series} was solved with: leave it out")
    if volume is request.start:
        found = on_first_rank(comm, partial(placed_by_volume, volume, scans, request))
    else:
        found = on_first_rank(comm, partial(placed_by_series, series, scans, request, settings, display))
    probe = found.probe
    if probe is None:
        guess = None if request.probe is None else read_probe(request.probe)
        with stop_signals() as stop:
            probe = shared_probe(scans, settings, guess, _PROBE_ANGLES, None, comm, display, stop).probe
    with ExitStack() as closing:
        with reading(volume, "volume"):  # which would blame the file for any error in the caller's block
            file = closing.enter_context(h5py.File(volume, "r"))
        yield Start(
            found.placement, probe, partial(_slice, file, index_scale(scans)), len(file["delta"]), found.notes
        )


def _slice(file: h5py.File, scale: float, row: int) -> np.ndarray:
    try:
        return np.stack([file["delta"][row], file["beta"][row]]) / np.float32(scale)
    except OSError as error:
        raise InputError(f"cannot read {file.filename}: {error}") from error
