"""The start of a joint fit of large frames: a whole joint fit of binned ones, with checkpoints of its own.

Binned frames have lost the beam's grain, which is what shows the slow phase best. So before the fit at full
size begins, the probe is fitted to the full frames of a few angles.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bh_solvers.io.outputs.checkpoint import Identity, checkpoint_path
from bh_solvers.io.outputs.series_parts import Parts
from bh_solvers.scan.repairs import Repairs
from bh_solvers.scan.scan import Scan
from bh_solvers.scan.store import repairs_of
from bh_solvers.series.shared_probe import spread_angles
from bh_solvers.settings import Settings
from bh_solvers.tomo.angles import check_angles
from bh_solvers.tomo.joint.pyramid import Enlarged, binned_scan, can_be_binned
from bh_solvers.tomo.joint.run import JointRun, Prior
from bh_solvers.tomo.joint.start import Start
from bh_solvers.workflows.checkpoints import drive
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.joint.checkpoints import JointCheckpoints
from bh_solvers.workflows.joint.placing import left_out
from bh_solvers.workflows.joint.request import CLEANED, JointRequest
from bh_solvers.workflows.joint.start import opened_start, remove_binned
from bh_solvers.workflows.live import LivePicture
from bh_solvers.workflows.series.probe import shared_probe
from bh_solvers.workflows.series.run import SeriesRequest
from bh_solvers.workflows.series.scans import ScanList, Scans
from bh_solvers.workflows.signals import Stopped, stop_signals, stopped_by

_MOST_ITERATIONS = 60  # They cost as much as eight at full size. Later ones only settle the binning's bias.
_PROBE_ITERATIONS = 60  # With many more, the few angles' objects and the probe drift away from the volume.
_MOST_LOST = 0.1  # of the angles. More are not the fault of single scans.
NOT_TRUSTED = "The start from binned frames raised doubts, so it was made again at full size."


@dataclass(eq=False, kw_only=True)
class _BinnedScans(Scans):
    full: Scans
    settings: Settings
    _repairs: dict[int, Repairs] = field(default_factory=dict)

    def __getitem__(self, index: int) -> Scan:
        scan = self.full[index]
        if index not in self._repairs:
            self._repairs[index] = repairs_of(scan, self.settings)
        return binned_scan(scan, self._repairs[index], self.settings)


def starts_binned(scans: Scans, request: JointRequest, settings: Settings, job: Job) -> bool:
    """A start that has begun at full size is resumed so. Every rank must call it."""
    given = request.start_file or request.probe is not None or scans.typical.probe is not None
    if given or scans.beamline or not can_be_binned(scans.typical, settings, job.comm.size):
        return False
    begun = checkpoint_path(request.short_series(None).output)
    return not (request.resume and job.on_first_rank(begun.exists))


def binned_start(
    scans: Scans, request: JointRequest, settings: Settings, prior: Prior, identity: Identity, job: Job
) -> Start | None:
    """None if the binned frames cannot be trusted. Every rank must call it. Raises `Stopped` on a signal."""
    if not request.resume:
        job.on_first_rank(_forget_earlier_starts, request)
    run = _binned_run(scans, request, settings, prior, identity, job)
    if run is None:
        job.display.say(NOT_TRUSTED)
        job.on_first_rank(remove_binned, request)
        return None
    small, warnings = run.setup.placement, run.warnings
    note = "Started from {} iterations on frames binned to {} × {} pixels.".format(
        len(run.history) - 1, *run.setup.scan.frames.shape[1:]
    )
    angles = [each[0] for each in spread_angles(small.degrees, SeriesRequest.probe_angles)]
    found = Enlarged(run, scans.typical, request.rows, request.size, angles)
    del run
    probe = _probe_at_full_size(found, angles, scans, settings, job)
    return Start(found.placement, probe, found.slices, found.rows, (note,), warnings)


def _forget_earlier_starts(request: JointRequest) -> None:
    """Or `resume` would take an earlier run's for this one's."""
    short = request.short_series(None).output
    Parts.beside(short).remove()
    for output in (short, request.binned().output):
        with suppress(OSError):
            checkpoint_path(output).unlink()


def _binned_run(
    scans: Scans, request: JointRequest, settings: Settings, prior: Prior, identity: Identity, job: Job
) -> JointRun | None:
    """At its end, from its checkpoint or from its own start."""
    typical = binned_scan(scans.typical, Repairs(), settings)
    small = _BinnedScans(
        scans.series, typical, given_angles=scans.given_angles, distance_scale=scans.distance_scale,
        excluded=scans.excluded, full=scans, settings=settings,
    )  # fmt: skip
    request, settings = request.binned(), replace(settings, **CLEANED, method="bh-cg", iterations=None)
    checkpoints = JointCheckpoints(checkpoint_path(request.output), identity, request.checkpoint_every, job)
    checkpoints.stage = "binned joint fit"
    begun = partial(JointRun, small.__getitem__, settings, prior, comm=job.comm, most=_MOST_ITERATIONS)
    job.display.say("Beginning with frames binned to {} × {} pixels.".format(*typical.frames.shape[1:]))
    if saved := checkpoints.saved_run(request.resume and job.on_first_rank(checkpoints.path.exists), None):
        run = begun(saved)
    else:
        with opened_start(None, small, request, settings, job) as start:
            if not _is_sound(start, scans):
                return None
            run = begun(start)
    with stop_signals() as stop:
        signal = drive(run, checkpoints, stop, LivePicture(None), lambda snapshot: None)
    if signal:
        job.display.say(
            f"{stopped_by(signal)} after iteration {len(run.history) - 1} on binned frames. "
            "Repeat the command with --resume to go on."
        )
        raise Stopped(signal)
    return run


def _is_sound(start: Start, scans: Scans) -> bool:
    """Whether it has no warning that binning could have caused. Any other is for the full frames to raise."""
    placement = start.placement
    anyway = {*left_out(placement.indices, scans), *check_angles(placement.degrees)}
    return anyway.issuperset(start.warnings) and len(placement.indices) >= (1 - _MOST_LOST) * len(
        scans.series
    )


def _probe_at_full_size(
    found: Enlarged, angles: list[int], scans: Scans, settings: Settings, job: Job
) -> np.ndarray:
    indices = found.placement.indices[angles].tolist()
    few = ScanList([scans[index] for index in indices], found.placement.degrees[angles])
    few.names = tuple(scans.series.names[index] for index in indices)
    with stop_signals() as stop:
        return shared_probe(
            Scans(few, scans.typical), replace(settings, refine_positions=False), found.probe, len(angles),
            _PROBE_ITERATIONS, job, stop, lambda index, *rest: found.point_at(angles[index], *rest),
        ).probe  # fmt: skip
