"""Where a joint fit starts: a given volume, a fit to binned frames, or the tomogram of a series."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.stopping import for_size
from bh_solvers.fit.volume.start import Start
from bh_solvers.io.outputs.checkpoint import Identity, checkpoint_path
from bh_solvers.io.outputs.hdf5 import writer_of
from bh_solvers.io.outputs.series_file import Series, load_series
from bh_solvers.io.outputs.series_parts import Parts
from bh_solvers.io.outputs.slab_files import SlabFiles
from bh_solvers.io.outputs.volume_file import Volume, load_volume
from bh_solvers.model.effects import any_effect, effects
from bh_solvers.settings import Settings
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.joint.binned_checkpoint import start_from_released
from bh_solvers.workflows.joint.levels import binned_request, start_from_binned, starts_binned
from bh_solvers.workflows.joint.placing import index_scale, placed_by_volume, start_from_series
from bh_solvers.workflows.joint.request import JointRequest
from bh_solvers.workflows.series.probe import shared_probe
from bh_solvers.workflows.series.run import SeriesRequest, solve_series
from bh_solvers.workflows.series.scans import Scans
from bh_solvers.workflows.signals import stop_signals

_ITERATIONS = 8  # of each angle. Fewer may leave no flat air, and the joint fit gains more from further ones.
_MOST_LEVELS = 8  # below the frames' own; more than the largest frames have


def load_start(path: Path | None) -> Series | Volume | None:
    if path is None:
        return None
    if writer_of(path, "series"):
        return load_series(path)
    volume = load_volume(path)
    if volume.beta is None:
        raise InputError(f"{path} holds no δ and β: --start needs a volume or a series of these scans")
    return volume


def _levels(request: JointRequest) -> list[JointRequest]:
    return list(accumulate(range(_MOST_LEVELS), lambda above, _: binned_request(above), initial=request))


def earlier_checkpoints(request: JointRequest) -> list[Path]:
    """Wherever a run may have stopped, the latest stage first."""
    stages = (stage for level in _levels(request) for stage in (level, level.short_series(None)))
    return [checkpoint_path(stage.output) for stage in stages]


def remove_scratch(request: JointRequest) -> None:
    """The start's files, with those that earlier releases kept for it."""
    for level in _levels(request):
        short, slabs = level.short_series(None), SlabFiles.beside(checkpoint_path(level.output))
        own = [*short.outputs, short.output.with_suffix(".start-volume")]
        with suppress(OSError):  # The names of the levels that no run reaches may be too long.
            Parts.beside(short.output).remove()
            for path in own if level is request else [*own, checkpoint_path(level.output), *slabs.files()]:
                path.unlink(missing_ok=True)
            if level is not request:
                slabs.folder.rmdir()


@contextmanager
def opened_start(
    given: Series | Volume | None,
    identity: Identity,
    job: Job,
    scans: Scans,
    request: JointRequest,
    settings: Settings,
) -> Iterator[Start]:
    """Every rank must call it. Raises `Stopped` on a signal. identity: of the run's checkpoints."""
    # A start goes on in the way in which it has begun.
    paths = earlier_checkpoints(request)[1:3]
    has_series, has_binned = (request.resume and job.on_first_rank(path.exists) for path in paths)
    if has_binned and not scans.beamline:
        yield start_from_released(request, identity, fitted_probe(scans, request, settings, job), job.comm)
        return
    if not has_series and starts_binned(scans, request, job.comm.size):
        yield start_from_binned(
            scans, request, settings, identity, partial(opened_start, None, identity, job), job
        )
        return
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
