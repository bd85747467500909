"""The δ/β that a holotomography starts from. The slow phase of an angle solved alone stays close to it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from bh_solvers.acquisition.binning import block_sums
from bh_solvers.acquisition.scan import Scan
from bh_solvers.fit.beamline import Beamline
from bh_solvers.fit.views import Views
from bh_solvers.model.layout import probe_shape
from bh_solvers.settings import Settings

_FIRST, _FACTOR, _STEPS = 30.0, 1.8, range(-5, 9)  # from 1.6 to 3300
_ITERATIONS = 20  # after which the misfit is the ratio's fault, and no longer that of the first probes
_SIDE, _LEAST_FRESNEL = 128, 30.0  # Frames are binned towards this side, as long as they keep their fringes.


def best_ratio(beamline: Beamline, scans: Sequence[Scan], settings: Settings) -> float:
    """The one with which a short fit of these angles ends best, to two digits."""
    beamline, scans = _binned(beamline, scans)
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


def _binned(beamline: Beamline, scans: Sequence[Scan]) -> tuple[Beamline, Sequence[Scan]]:
    factor = int(min(min(beamline.detector) / _SIDE, (beamline.fresnels[0] / _LEAST_FRESNEL) ** 0.5))
    if factor < 2:
        return beamline, scans
    small = [
        replace(
            scan,
            frames=block_sums(scan.frames[:], factor),
            positions=scan.positions / factor,
            pixel_size_m=(scan.pixel_size_m or 0.0) * factor,
        )
        for scan in scans
    ]
    flats, fresnels = block_sums(beamline.flats, factor), beamline.fresnels / factor**2
    return replace(beamline, flats=flats, fresnels=fresnels, window=probe_shape(small[0])), small
