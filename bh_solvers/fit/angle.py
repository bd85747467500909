"""One angle of a series, solved with the shared probe, and the test of which angles went wrong."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bh_solvers.acquisition.scan import Scan, counts_of
from bh_solvers.errors import InputError
from bh_solvers.fit.result import Result
from bh_solvers.fit.run import Run
from bh_solvers.fit.stopping import ONE_ANGLE
from bh_solvers.model.blocks import Blocks
from bh_solvers.settings import Settings

_OUTLIER, _FITS_ANYWAY = 10.0, 1e-3


class Diverged(InputError):
    pass


class Fit(NamedTuple):
    """counts: the mean of a pixel."""

    misfit: float
    counts: float
    iterations: int


def solve_angle(
    scan: Scan,
    settings: Settings,
    probe: np.ndarray,
    instrument: Blocks | None = None,
    *,
    own_probe: bool = False,
    holds_scale: bool = False,
    halted: Callable[[], bool] = lambda: False,
    patient: bool = False,
) -> Result | None:
    """The object and positions, with the probe and the instrument held. None if it was `halted` on the way.

    own_probe: then refine the probe too. Free from the start, it would take up the object's slow phase.
    patient: for an angle that got stuck. The positions wait for the object, which they can lead into a local
        minimum, and each run goes on until it settles as a single scan must, whatever the `iterations`.
    """
    total = None if patient else settings.iterations
    first = total if total is None or not own_probe else (total + 1) // 2
    runs = [replace(settings, refine_probe=False, iterations=first)]
    if patient and settings.refine_positions:
        runs.insert(0, replace(runs[0], refine_positions=False))
    if own_probe:
        runs.append(replace(settings, iterations=None if total is None or first is None else total - first))

    result = None
    for each in runs:
        rule = ONE_ANGLE.for_size(scan) if settings.tuned and not patient else None
        run = Run(
            scan,
            each,
            probe=None if result else probe,
            start=result,
            rule=rule,
            held=instrument,
            holds_scale=holds_scale,
        )
        if any(halted() for _ in run):
            return None
        found = run.result(quickly=each is not runs[-1])
        result = _continued(result, found) if result else found
    assert result
    check_converging(result)
    return replace(result, settings=settings)


def check_converging(result: Result) -> None:
    if not (np.isfinite(result.object).all() and result.misfit[-1] <= 2 * result.misfit[0]):
        raise Diverged(f"it diverged: the misfit went from {result.misfit[0]:.3g} to {result.misfit[-1]:.3g}")


def _continued(first: Result, more: Result) -> Result:
    return replace(
        more,
        misfit=np.r_[first.misfit, more.misfit[1:]],
        seconds=np.r_[first.seconds, first.seconds[-1] + more.seconds[1:]],
        notes=first.notes,
    )


def mean_counts(scan: Scan) -> float:
    """Of a pixel, from a few frames."""
    chosen = np.unique(np.linspace(0, scan.frames.shape[0] - 1, 4).astype(int))
    return float(
        np.mean([np.nan_to_num(counts_of(scan.frames[k : k + 1])).mean(dtype=float) for k in chosen])
    )


def outliers(fits: Mapping[int, Fit]) -> dict[int, float]:
    """The angles that fit far worse than most, and by what factor.

    Photon noise leaves a misfit that falls with the counts, and a fault of the model one that does not.
    An angle must be worse on both scales, so that a dim or a bright one passes.
    """
    if len(fits) < 3:
        return {}
    scales = np.array([(fit.misfit, fit.misfit * fit.counts) for fit in fits.values()])
    factors = (scales / np.maximum(np.median(scales, axis=0), 1e-30)).min(axis=1)
    return {
        index: float(factor)
        for (index, fit), factor in zip(fits.items(), factors, strict=True)
        if factor > _OUTLIER and fit.misfit > _FITS_ANYWAY
    }
