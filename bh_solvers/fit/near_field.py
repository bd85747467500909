"""Which runs step in the detector's plane, and with what flat."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bh_solvers.acquisition.flat import REFRACTED, UsableFlat, is_speckled, noise_of
from bh_solvers.acquisition.flat_frames import FlatFrames, FlatSurvey
from bh_solvers.fit.setup import Setup
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.detector_plane.flat import Flat, without_edge
from bh_solvers.model.detector_plane.planes import Planes
from bh_solvers.model.detector_plane.problem import InDetectorPlane
from bh_solvers.model.noise import PHOTON_NOISE
from bh_solvers.model.problem import Model
from bh_solvers.model.stage import Stage
from bh_solvers.model.stages.scans import CHANGES
from bh_solvers.model.terms.flats import Flats
from bh_solvers.optimize import Problem, Sum

_MOST_NOISE_WEIGHT = 4.0  # frames; beyond that a flat is limited by the beam's changes, not by its photons
_MOST_LASTING = 12  # frames; more only makes the steps stiff
_FURTHEST = 4.0  # pixels between a flat's beam and the frames' that the model is left to explain
_LET_GO = 30  # times a frame's noise; flats that leave more than that count ever less
_BEFORE_PLANE = 8  # iterations


def steps_in_detector_plane(setup: Setup) -> bool:
    suits = setup.experiment.steps_in_detector_plane(setup.stages)
    return suits and setup.plan.plane_fits


def first_in_plane(setup: Setup, fresh: bool) -> int:
    """The iterations that a run takes in the sample's plane first.

    A probe that is made from the mean frame holds the object's slow phase, which comes out faster there.
    """
    from_mean = fresh and setup.probe is None and not setup.scan.table and setup.flat.counts is None
    return _BEFORE_PLANE if from_mean and setup.settings.refine_probe else 0


def in_detector_plane(
    setup: Setup, model: Model, objective: Problem, point: Blocks, *, flat: bool, light: float | None = None
) -> InDetectorPlane:
    """objective: the model, or a sum with it. flat: whether to count the scan's, if it has a good one.

    light: the `light_of` a probe that comes from an earlier fit, and so has an exposure of its own.
    """
    store, algebra = setup.store, model.algebra
    noise, model.radial = _frame_noise(setup), True
    found = _flats(setup, noise, light) if flat and setup.settings.refine_probe else None
    if is_speckled(setup.flat.counts):  # Its grain passes for noise, and would shorten the steps in phase.
        noise = min(noise, PHOTON_NOISE)
    noise /= float(np.nanmean(store.mean))
    if "object" in algebra.local:  # Angles that share a probe must take the same steps in it.
        noise, found = algebra.comm.gather((noise, None if algebra.comm.rank else found))[0]
    data = None
    if found:
        term = Flats.beside(model, found.flats, 1 / len(found.flats.counts))
        data = Flat(term, found.noise, found.noise_weight, found.lasting, found.groups)
    planes = Planes(point, setup.experiment.detector, setup.grid.fresnel, algebra.kernels)
    return InDetectorPlane(objective, model, planes, noise, data)


def with_flats(setup: Setup, model: Model, objective: Problem, light: float | None) -> Problem:
    """For steps in the sample's plane. Behind a sample of several slices, a flat has come another way.

    light: as for `in_detector_plane`.
    """
    is_thin = sum(stage.place in ("sample", "exit") for stage in setup.stages) == 1
    settings, own = setup.settings, setup.experiment.own
    if setup.scan.far_field or own.stages or not (is_thin and settings.tuned and settings.refine_probe):
        return objective
    noise = _frame_noise(setup)
    if not noise or (found := _flats(setup, noise, light)) is None:
        return objective
    counts = found.flats.counts
    term = Flats.beside(
        model, found.flats, found.noise_weight / len(counts), _LET_GO * noise * counts[0].size
    )
    return Sum(objective, [term])


def _frame_noise(setup: Setup) -> float:
    used = np.flatnonzero(setup.store.counts)
    middle = int(used[len(used) // 2])
    return noise_of(setup.store[middle : middle + 1][0])


def lets_beam_move(stages: Sequence[Stage]) -> bool:
    return any(stage.beam_shifts for stage in stages)


def as_frames(
    setup: Setup, flat: UsableFlat, survey: FlatSurvey | None, beam: np.ndarray
) -> tuple[FlatFrames, float]:
    """The flats as the model takes them, and the factor that gave them the counts of `beam`.

    Each stays where it was taken if a stage lets the beam move. Else it is their mean, moved onto the frames.
    """
    assert flat.counts is not None
    flats, parts = FlatFrames.of_one(flat.counts), setup.experiment.subpixels
    if survey and np.hypot(*flat.move) < _FURTHEST and lets_beam_move(setup.stages):
        flats = survey.frames._replace(shifts=survey.frames.shifts - flat.move)
    good = ~np.isnan(flat.counts + beam)
    exposure = beam[good].sum(dtype=float) / (flat.counts[good].sum(dtype=float) + 1e-30)
    counts = flats.counts * np.where(good, np.float32(exposure), np.float32("nan"))
    window = tuple(n // parts for n in setup.plan.probe_shape)
    return FlatFrames(without_edge(counts, window), parts * flats.shifts), exposure


class _Weighed(NamedTuple):
    """Flats, with the numbers of a `Flat`."""

    flats: FlatFrames
    noise: float
    noise_weight: float
    lasting: float
    groups: int


def _flats(setup: Setup, frame_noise: float, light: float | None) -> _Weighed | None:
    """At the probe's exposure, or else at the frames' as the first probe is."""
    mean, lasting = setup.store.mean, min(int(np.count_nonzero(setup.store.counts)), _MOST_LASTING)
    beam = mean if light is None else mean * np.float32(light / np.nansum(mean, dtype=float))
    if CHANGES not in setup.unknowns:
        return _weighed(setup, setup.flat, setup.flat_survey, beam, frame_noise, lasting)
    found = {}
    for i, part in enumerate(setup.store.parts):
        level = np.float32(np.nanmean(beam, dtype=float) / np.nanmean(part.mean, dtype=float))
        # A flat that followed the sample's refraction would give this scan a phase ramp of its own.
        own = setup.flat_of([i], part.mean, REFRACTED), setup.surveys_by_probe[i]
        if weighed := _weighed(setup, *own, level * part.mean, frame_noise, lasting):
            found[i] = weighed
    if not found:
        return None
    flats, noises, weights, lastings, groups = zip(*found.values(), strict=True)
    counts, shifts = (np.concatenate([each[n] for each in flats]) for n in (0, 1))
    together = FlatFrames(counts, shifts, np.repeat(list(found), groups))
    return _Weighed(together, sum(noises) / len(found) ** 2, sum(weights), sum(lastings), sum(groups))


def _weighed(
    setup: Setup,
    flat: UsableFlat,
    survey: FlatSurvey | None,
    beam: np.ndarray,
    frame_noise: float,
    lasting: int,
) -> _Weighed | None:
    if flat.counts is None:
        return None
    flats, exposure = as_frames(setup, flat, survey, beam)
    photons = flat.shots / exposure
    if survey and survey.noise:
        noise, noise_weight = survey.noise / photons, min(photons, _MOST_LASTING)
    else:  # Fine detail can pass for noise, so the flat gets no more than its exposure says.
        scaled = np.where(np.isnan(beam), np.float32("nan"), flat.counts * np.float32(exposure))
        noise = noise_of(np.nan_to_num(np.sqrt(scaled), nan=-1))
        noise_weight = min(photons, frame_noise / noise if noise else 1.0, _MOST_NOISE_WEIGHT)
    pixels = int(np.isfinite(flats.counts[0]).sum())
    return _Weighed(flats, noise * pixels, float(noise_weight), lasting, len(flats.counts))
