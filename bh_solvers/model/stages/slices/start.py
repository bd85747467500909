"""The start of a thick sample: the thin solution becomes one slice, at the depth that its residual shows.

The thin solution settles in the plane that scatters most. A blank slice at another depth gets a large
gradient where there is something that it has left out, since the frames' residuals add up in focus there.
"""

from collections.abc import Callable, Set
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from bh_solvers.acquisition.deflection import mean_frequency
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.stage import unknowns_of
from bh_solvers.model.stages.slices.gap import SPACING, Gap
from bh_solvers.model.stages.slices.stages import Slice, beam_direction, given_fresnel, slice_name

_THIN_ITERATIONS = 30  # By then what is left in the residual is the sample's depth.
_NEAREST = 4.0  # λ z / pixel². Over less, the finest detail spreads by under two pixels.
_BOTH_SIDES = 0.6  # of the stronger side's evidence. One layer alone leaves a twin of up to 0.4 on the other.

Evidence = Callable[[float], float]
"""For a layer at this λ z / pixel² from the thin solution, negative upstream."""


def with_slices(setup: Any, point: Blocks, earlier: Any, trials: Any) -> tuple[Blocks, list[str]]:
    """The point with every slice and their spacing, and a note."""
    settings, count = setup.settings, setup.settings.slices
    spacing = given_fresnel(setup.scan, settings.slice_spacing)
    if count == 1 or slice_name(1) in point:
        return point, []
    thin, spent = setup.plain().add_missing_unknowns(point), ""
    if earlier is None or earlier.slices is not None:
        thin, spent = (
            trials.solved(setup.plain(), thin, _THIN_ITERATIONS)[0],
            f" of {_THIN_ITERATIONS} iterations",
        )
    # The probe is at the first slice, and the near field's distance counts from the last.
    places = [0] if not settings.refine_probe else range(count) if setup.scan.far_field else [count - 1]
    point, direction = point | thin, beam_direction(setup.experiment)
    before = [stage for stage in setup.stages if stage.place in ("probe", "beam")]
    beams = {name for name, unknown in unknowns_of(before).items() if not unknown.is_table}
    if setup.scan.far_field and settings.refine_probe:
        point = _with_probe_along(point, beams, direction)
    gap = Gap(None, setup.experiment.window, direction)
    evidence = _evidence(setup, {name: point[name] for name in thin}, gap)
    if spacing is None:
        sides = [sign for sign, free in ((-1, max(places) > 0), (1, min(places) < count - 1)) if free]
        spacing = _depth(evidence, sides, max(thin["probe"].shape[1:]), count) / (count - 1)
    place = places[0]
    if len(places) > 1:
        place = max(places, key=lambda j: sum(evidence((n - j) * spacing) for n in range(count) if n != j))
    note = f"The thin solution{spent} became slice {place + 1} of {count}."
    return _split(point, beams, count, place, spacing, gap), [note]


def _with_probe_along(thin: Blocks, beams: Set[str], direction: tuple[int, int]) -> Blocks:
    """In the far field a thin object and its probe trade any tilt."""
    spectrum = (np.abs(np.fft.fft2(thin["probe"])) ** 2).sum(0)
    down, across = np.divide(direction, spectrum.shape) - mean_frequency(spectrum)

    def tilted(images: np.ndarray, sign: int) -> np.ndarray:
        rows, columns = np.ogrid[: images.shape[-2], : images.shape[-1]]
        return images * np.exp(2j * np.pi * sign * (down * rows + across * columns)).astype(np.complex64)

    return (
        thin
        | {name: tilted(thin[name], 1) for name in thin.keys() & beams}
        | {"object": tilted(thin["object"], -1)}
    )


def _split(thin: Blocks, beams: Set[str], count: int, place: int, spacing: float, gap: Gap) -> Blocks:
    """The same frames from blank slices and the thin object at `place`. The first takes its scale."""
    obj, back = thin["object"], np.exp(-place * spacing * gap.exponent)
    centres = np.rint(thin["positions"] + np.array(back.shape) / 2).astype(int)
    scale = float(np.sqrt(np.mean(np.abs(obj[tuple(centres.T)]) ** 2)))
    found = {slice_name(n): obj / scale if n == place else np.ones_like(obj) for n in range(count)}
    found["object"] *= scale
    for name in thin.keys() & beams if place else ():
        found[name] = np.fft.ifft2(np.fft.fft2(thin[name]) * back).astype(np.complex64)
    return thin | found | {SPACING: np.array([spacing])}


def _evidence(setup: Any, thin: Blocks, gap: Gap) -> Evidence:
    """The squared gradient of a blank slice, in the preconditioner's norm. It costs half an iteration."""
    probe, sample, *detection = setup.plain().stages
    stages = [probe, sample, gap, Slice(setup.experiment.shifter, 1, None), *detection]
    pair = replace(setup, stages=stages)
    model = pair.model_for(thin)
    model.fixed = model.unknowns.keys() - {slice_name(0), slice_name(1)}
    beams = {unknown.name for unknown in probe.unknowns if not unknown.is_table}

    @cache
    def evidence(depth: float) -> float:
        here = model.expand(pair.to_model(_split(thin, beams, 2, int(depth < 0), abs(depth), gap)))
        blank = slice_name(int(depth > 0))
        gradient = {blank: here.gradient()[blank]}
        return model.dot(gradient, here.precondition(gradient))

    return evidence


def _depth(evidence: Evidence, sides: list[int], window: int, count: int) -> float:
    """From the first slice to the last. Light that spreads over more than the probe's grid has left it."""
    grid = _NEAREST * 2.0 ** np.arange(int(np.log2(2 * window / _NEAREST)) + 1)
    peaks = sorted((max(sign * grid, key=evidence) for sign in sides), key=evidence, reverse=True)
    both = count > 2 and evidence(peaks[-1]) > _BOTH_SIDES * evidence(peaks[0])
    return sum(abs(max(peak * 2 ** np.array([-0.5, 0, 0.5]), key=evidence)) for peak in peaks[: 1 + both])
