"""A holotomography's start: the same fit to frames binned by two, which may itself start so.

The slow phase and the positions take most of a fit's iterations, and binned frames show them at a quarter
of the cost. Each level has a checkpoint of its own.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import numpy as np

from bh_solvers.fit.beamline import binned_planes
from bh_solvers.fit.volume.enlarging import enlarged
from bh_solvers.fit.volume.planes import PlanesSetup
from bh_solvers.fit.volume.run import JointRun, Prior
from bh_solvers.fit.volume.start import Start
from bh_solvers.io.air_mask import read_air_mask
from bh_solvers.io.outputs.checkpoint import Identity, checkpoint_path
from bh_solvers.parallel.devices import on_host
from bh_solvers.settings import EFFECTS, Settings
from bh_solvers.tomo.geometry import Tilt
from bh_solvers.workflows.checkpoints import drive
from bh_solvers.workflows.holo.planes import HalvedPlanes, PlaneSeries
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.joint.checkpoints import JointCheckpoints
from bh_solvers.workflows.joint.request import JointRequest
from bh_solvers.workflows.live import LivePicture
from bh_solvers.workflows.series.scans import Scans
from bh_solvers.workflows.signals import Stopped, stop_signals, stopped_by

OpenStart = Callable[[Scans, JointRequest, Settings], AbstractContextManager[Start]]


def binned_request(request: JointRequest) -> JointRequest:
    """For the next level down, which fits no effects. It names that level's files."""
    rows, size = (n and (n + 1) // 2 for n in (request.rows, request.size))
    options = {name: x for name, x in request.options.items() if name not in (*EFFECTS, "iterations")}
    output = request.output.parent / f"{request.output.name}.binned"
    return replace(request, output=output, rows=rows, size=size, options=options)


def starts_binned(scans: Scans, request: JointRequest, ranks: int) -> bool:
    """What the user gives is of the frames' own size. A flat sample and a warp have not been tried so."""
    beamline, has_mask = scans.beamline, read_air_mask(request.air) is not None
    if (
        request.start_file
        or request.probe is not None
        or has_mask
        or not Settings(**request.options).refine_probe
    ):
        return False
    if not beamline or Tilt(0, request.pitch or 0).is_steep or request.deformation:
        return False
    # A single plane leaves too much open: its binned fit ended with a third more error.
    return len(beamline.pitches) > 1 and beamline.can_be_halved and 2 * ranks <= min(beamline.detector)


def start_from_binned(
    scans: Scans,
    request: JointRequest,
    settings: Settings,
    identity: Identity,
    open_start: OpenStart,
    job: Job,
) -> Start:
    """Every rank must call it. Raises `Stopped` on a signal."""
    assert isinstance(scans.series, PlaneSeries) and scans.beamline
    series, lower = HalvedPlanes(scans.series), binned_request(request)
    small = replace(scans, series=series, typical=binned_planes(scans.typical, 2), notes=())
    small.beamline = beamline = scans.beamline.binned(2)
    run = _solved(
        small, lower, replace(settings.without_effects(), iterations=None), identity, open_start, job
    )

    setup, point = run.setup, {n: on_host(x) for n, x in run.setup.gathered(run.point).items()}
    found = setup.placement.moved_to(point["positions"] - setup.origin)
    rows, size = (
        asked or (whole if n == whole // 2 else 2 * n)
        for asked, n, whole in zip(
            (request.rows, request.size), found.shape, scans.beamline.detector, strict=True
        )
    )
    placement, slices = enlarged(
        found, (rows, size), on_host(run.point["volume"]), run.mix, job.comm, recentre=not any(found.tilt)
    )
    probes = scans.beamline.probes_from(beamline, point["probe"])
    weights = point["weights"] * np.repeat(np.exp(point["exposures"]), found.frames)[:, None]
    return Start(
        placement, probes, slices, slices.rows, run.notes, run.warnings, weights=weights, is_fitted=True
    )


def _solved(
    scans: Scans,
    request: JointRequest,
    settings: Settings,
    identity: Identity,
    open_start: OpenStart,
    job: Job,
) -> JointRun:
    assert scans.beamline
    checkpoints = JointCheckpoints(checkpoint_path(request.output), identity, request.checkpoint_every, job)
    checkpoints.stage = "joint fit at {} × {}".format(*scans.typical.frames.shape[1:])
    set_up = partial(PlanesSetup, scans.beamline)
    begin = partial(
        JointRun, scans.__getitem__, settings, Prior(request.smoothing or 1, request.fix_delta_beta)
    )
    resume = request.resume and job.on_first_rank(checkpoints.path.exists)
    if saved := checkpoints.saved_run(resume, None):
        run = begin(saved, job.comm, set_up)
    else:
        with open_start(scans, request, settings) as start:
            run = begin(start, job.comm, set_up)
    with stop_signals() as stop:
        if signal := drive(run, checkpoints, stop, LivePicture(None), lambda snapshot: None):
            job.display.say(f"{stopped_by(signal)} in the start. Repeat the command with --resume to go on.")
            raise Stopped(signal)
    return run
