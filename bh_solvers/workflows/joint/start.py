"""Where a joint fit starts: a given volume, or the tomogram of a given series or of a short one."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.stopping import for_size
from bh_solvers.fit.volume.start import Start
from bh_solvers.io.outputs.hdf5 import writer_of
from bh_solvers.io.outputs.series_file import Series, load_series
from bh_solvers.io.outputs.series_parts import Parts
from bh_solvers.io.outputs.volume_file import Volume, load_volume
from bh_solvers.model.effects import any_effect, effects
from bh_solvers.settings import Settings
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.joint.binned_checkpoint import binned_request, remove_binned_checkpoint
from bh_solvers.workflows.joint.placing import index_scale, placed_by_volume, start_from_series
from bh_solvers.workflows.joint.request import JointRequest
from bh_solvers.workflows.series.probe import shared_probe
from bh_solvers.workflows.series.run import SeriesRequest, solve_series
from bh_solvers.workflows.series.scans import Scans
from bh_solvers.workflows.signals import stop_signals

_ITERATIONS = 15  # for each angle of the short series


def load_start(path: Path | None) -> Series | Volume | None:
    if path is None:
        return None
    if writer_of(path, "series"):
        return load_series(path)
    volume = load_volume(path)
    if volume.beta is None:
        raise InputError(f"{path} holds no δ and β: --start needs a volume or a series of these scans")
    return volume


def remove_scratch(request: JointRequest) -> None:
    """The start's files, with those that earlier releases kept for it."""
    remove_binned_checkpoint(request)
    for short in (each.short_series(None) for each in (request, binned_request(request))):
        Parts.beside(short.output).remove()
        for path in (*short.outputs, short.output.with_suffix(".start-volume")):
            with suppress(OSError):
                path.unlink()


@contextmanager
def opened_start(
    given: Series | Volume | None, scans: Scans, request: JointRequest, settings: Settings, job: Job
) -> Iterator[Start]:
    """Every rank must call it. Raises `Stopped` on a signal."""
    if isinstance(given, Volume):
        yield _from_volume(given, scans, request, settings, job)
        return
    if given is not None and request.probe is not None:
        raise InputError(f"--probe cannot replace the probe that {given.path} was solved with: leave it out")
    with ExitStack() as closing:
        if given is None:
            job.display.say("Solving each angle briefly, for a start.")
            short = _short_series(scans, request)
            if not request.resume and (count := job.on_first_rank(Parts.beside(short.output).count)):
                job.display.say(
                    f"Starting afresh: {count} angles of an earlier start go. --resume keeps them."
                )
            given = closing.enter_context(solve_series(scans, short, job)[0])
        job.display.say("Aligning the projections, for a first volume.")
        yield start_from_series(given, scans, request, settings, job.comm)


def _short_series(scans: Scans, request: JointRequest) -> SeriesRequest:
    """An effect's unknowns settle late, and more slowly still once a volume ties the angles. But the few
    frames of a holotomography's angle cannot tell the instrument's, so those are left to the joint fit."""
    left = [each.switch for each in effects().values() if each.is_automatic and scans.beamline]
    request = replace(request, options={n: x for n, x in request.options.items() if n not in left})
    is_plain = not any_effect(request.settings()[0])
    return request.short_series(for_size(_ITERATIONS, scans.typical) if is_plain else None)


def _from_volume(volume: Volume, scans: Scans, request: JointRequest, settings: Settings, job: Job) -> Start:
    found = job.on_first_rank(placed_by_volume, volume, scans, request)
    probe = volume.probe
    if probe is None or request.probe is not None:
        probe = fitted_probe(scans, request, settings, job)
    slices = partial(_read, volume, index_scale(request.on_grid(scans.typical)))
    return Start(found.placement, probe, slices, found.rows, warnings=found.warnings)


def fitted_probe(scans: Scans, request: JointRequest, settings: Settings, job: Job) -> np.ndarray:
    """As `series` fits it. Every rank must call it."""
    with stop_signals() as stop:
        angles = SeriesRequest.probe_angles
        return shared_probe(scans, settings, request.given_probe(), angles, None, job, stop).probe


def _read(volume: Volume, scale: float, rows: Sequence[int]) -> Iterator[np.ndarray]:
    try:
        for row in rows:
            yield np.stack([volume.delta[row], volume.beta[row]]) / np.float32(scale)
    except OSError as error:
        raise InputError(f"cannot read {volume.path}: {error}") from error
