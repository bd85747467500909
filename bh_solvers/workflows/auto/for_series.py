"""One model for all angles: the effects that the data show, what `--auto` chooses, and a fitted distance."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from bh_solvers.acquisition.flat_frames import survey_of_scans
from bh_solvers.errors import InputError
from bh_solvers.fit.detection import DUE, addable, left_open, shown_by_flats
from bh_solvers.fit.resources import with_node_share
from bh_solvers.fit.run import Run
from bh_solvers.model.effects import effects
from bh_solvers.model.experiment import OwnParts
from bh_solvers.quantities import format_length
from bh_solvers.settings import Settings
from bh_solvers.workflows.auto.choice import Choice, choose, earlier_choice, first_identity
from bh_solvers.workflows.checkpoints import shown
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.request import Request
from bh_solvers.workflows.series.scans import DISTANCE_SCALE, Scans

R = TypeVar("R", bound=Request)
_SURVEYED = 6  # scans whose flats are compared, from the first to the last
_DISTANCE_ITERATIONS = 60  # The distance is within 0.3% by then, long before the misfit settles.


def settled_for_all(
    scans: Scans, request: R, job: Job, checkpoints: Sequence[Path], workflow: str = "series"
) -> tuple[Scans, R]:
    """The scans at their fitted distance, and the request with what was chosen. Every rank must call it.

    checkpoints: where a resumed run finds both. workflow: "series" or "joint".
    """
    if scans.is_settled:
        return scans, request
    once = [each.switch for each in effects().values() if each.is_geometry]
    barred = [each.switch for each in effects().values() if workflow in each.excludes]
    barred += ["smoothing"] * (workflow == "joint")  # The volume has a penalty of its own.
    scan, probe, fixed = scans.typical, request.given_probe(), {*request.options, *barred}
    began = first_identity(checkpoints if request.resume else (), job)
    settings = request.settings(scans.effects_of(scan.probe if probe is None else probe))[0]
    settings, choice = with_node_share(settings, job.comm), Choice()
    if began:
        choice = earlier_choice(began, settings, fixed, auto=request.auto)
    else:
        choice = job.on_first_rank(_shown_by_data, scans, settings, left_open(fixed), probe)
    if request.auto and not began:
        more = choose(scan, replace(settings, **choice.options), fixed, job, OwnParts(), probe=probe)
        choice = Choice(choice.options | more.options, notes=(*choice.notes, *more.notes))
    options, notes, scale = request.options | choice.options, [*choice.notes], began.get(DISTANCE_SCALE, 1.0)
    fitted = [name for name in once if options.pop(name, False)]
    if fitted and not began:
        fitting = replace(
            settings, **choice.options, method="bh-cg", paper=False, iterations=_DISTANCE_ITERATIONS
        )
        run = Run(scan, fitting, probe=probe, comm=job.comm)
        for _ in shown(run, job.display, "distance"):
            pass
        result = run.result(quickly=True)
        assert result.distance_m and scan.distance_m
        scale = result.distance_m / scan.distance_m
        notes += run.setup.findings(result.datasets())
    scans = replace(scans, distance_scale=scale, is_settled=True)
    scans.typical = scans.at_fitted_distance(scan)
    if scale != 1:
        distance = format_length(scans.typical.distance_m or 0)
        notes.append(f"Every scan takes the distance of {distance}, which was fitted to one of them.")
    scans.notes = (*scans.notes, *notes)
    return scans, replace(request, options=options)


def _shown_by_data(scans: Scans, settings: Settings, allowed: list[str], probe: np.ndarray | None) -> Choice:
    """By the flats from all through the series, and by the typical angle's residual."""
    if not settings.tuned or settings.iterations == 0:
        return Choice()
    if scans.beamline:
        options, notes = shown_by_flats(scans.beamline.survey, addable(settings, ["holotomography"], allowed))
        return Choice(options, notes=tuple(notes))
    survey = survey_of_scans(scans.surveyed(_SURVEYED), remove_zingers=settings.remove_zingers)
    options, notes = shown_by_flats(
        survey, addable(settings, ["far field"] * scans.typical.far_field, allowed)
    )
    # On one thread, so that nothing depends on how many there are.
    short = replace(settings, **options, method="bh-cg", iterations=2 * DUE.least, threads=1)
    with suppress(InputError):
        run = Run(scans.typical, short, probe=probe, may_add=allowed)
        for _ in run:
            if run.has_looked:
                break
        options, notes = options | run.added, [*notes, *run.notes_on_added]
    return Choice(options, notes=tuple(notes))
