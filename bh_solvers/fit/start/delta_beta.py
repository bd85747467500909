"""The δ/β that a holotomography starts from. The slow phase of an angle solved alone stays close to it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from bh_solvers.acquisition.scan import Scan
from bh_solvers.fit.beamline import Beamline, binned_planes
from bh_solvers.fit.views import Views
from bh_solvers.settings import Settings

_FIRST, _FACTOR, _STEPS = 30.0, 1.8, range(-5, 9)  # from 1.6 to 3300
_ITERATIONS = 20  # after which the misfit is the ratio's fault, and no longer that of the first probes


def best_ratio(beamline: Beamline, scans: Sequence[Scan], settings: Settings) -> float:
    """The one with which a short fit of these angles ends best, to two digits."""
    while beamline.can_be_halved:
        beamline, scans = beamline.binned(2), [binned_planes(scan, 2) for scan in scans]
    probes, settings = beamline.first_probes(), settings.without_effects()

    @cache
    def misfit(step: int, iterations: int) -> float:
        trial = replace(beamline, delta_beta=_FIRST * _FACTOR**step)
        run = Views(
            trial, scans, replace(settings, method="bh-cg", iterations=iterations, refine_probe=True), probes
        )
        return math.log(max([run.misfits[0], *(progress.misfit for progress in run)][-1], 1e-30))

    # A fit explains a single plane with any ratio.
    step, last = 0, _ITERATIONS * (len(probes) > 1)
    for iterations in (0, last):
        for way in (1, -1):
            while step + way in _STEPS and misfit(step + way, iterations) < misfit(step, iterations):
                step += way
    below, here, above = (misfit(step + way, last) for way in (-1, 0, 1))
    vertex = (below - above) / (2 * (below - 2 * here + above)) if min(below, above) > here else 0.0
    return float(f"{_FIRST * _FACTOR ** (step + vertex):.2g}")
