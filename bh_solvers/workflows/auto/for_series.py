"""One choice for all angles, made on the typical one. So is a fitted distance, which they all share."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from bh_solvers.fit.resources import with_node_share
from bh_solvers.fit.run import Run
from bh_solvers.fit.start.earlier import effects_of
from bh_solvers.model.effects import effects
from bh_solvers.model.experiment import OwnParts
from bh_solvers.quantities import format_length
from bh_solvers.workflows.auto.choice import Choice, choose, earlier_choice, first_identity
from bh_solvers.workflows.checkpoints import shown
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.request import Request
from bh_solvers.workflows.series.scans import DISTANCE_SCALE, Scans

R = TypeVar("R", bound=Request)
_DISTANCE_ITERATIONS = 60  # The distance is within 0.3% by then, long before the misfit settles.


def settled_for_all(
    scans: Scans, request: R, job: Job, checkpoints: Sequence[Path], workflow: str = "series"
) -> tuple[Scans, R]:
    """The scans at their fitted distance, and the request with what was chosen. Every rank must call it.

    checkpoints: where a resumed run finds both. workflow: "series" or "joint".
    """
    once = [each.switch for each in effects().values() if each.is_geometry]
    if not (request.auto or any(map(request.options.get, once))):
        return scans, request
    barred = [each.switch for each in effects().values() if workflow in each.excludes]
    barred += ["smoothing"] * (workflow == "joint")  # The volume has a penalty of its own.
    scan, probe, fixed = scans.typical, request.given_probe(), {*request.options, *barred}
    began = first_identity(checkpoints if request.resume else (), job)
    settings = request.settings(effects_of(scan.probe if probe is None else probe))[0]
    settings, choice = with_node_share(settings, job.comm), Choice()
    if request.auto and began:
        choice = earlier_choice(began, settings, fixed)
    elif request.auto:
        choice = choose(scan, settings, fixed, job, OwnParts(), probe=probe)
    options, notes, scale = request.options | choice.options, [*choice.notes], began.get(DISTANCE_SCALE, 1.0)
    fitted = [name for name in once if options.pop(name, False)]
    if fitted and not began:
        fitting = replace(
            settings, **choice.options, method="bh-cg", paper=False, iterations=_DISTANCE_ITERATIONS
        )
        run = Run(scan, fitting, probe=probe, comm=job.comm)
        for _ in shown(run, job.display, "distance"):
            pass
        result = run.result()
        assert result.distance_m and scan.distance_m
        scale = result.distance_m / scan.distance_m
        notes += run.setup.findings(result.datasets())
    scans = replace(scans, distance_scale=scale)
    scans.typical = scans.at_fitted_distance(scan)
    if scale != 1:
        distance = format_length(scans.typical.distance_m or 0)
        notes.append(f"Every angle takes the distance of {distance}, which was fitted to one of them.")
    scans.notes = (*scans.notes, *notes)
    return scans, replace(request, options=options)
