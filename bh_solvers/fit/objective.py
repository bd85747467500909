"""What a run minimises: the model's loss, plus any further terms."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.illumination import illumination
from bh_solvers.acquisition.store import Store
from bh_solvers.acquisition.subpixels import shared_out
from bh_solvers.fit.baselines import BASELINES
from bh_solvers.fit.setup import Setup
from bh_solvers.model.layout import EDGE
from bh_solvers.model.problem import Model
from bh_solvers.model.terms.position_prior import PositionPrior, noise_variance
from bh_solvers.model.terms.smoothing import Smoothing
from bh_solvers.optimize import Problem, Sum


def _position_prior(setup: Setup, model: Model, nominal: np.ndarray) -> Problem | None:
    """In the far field, where a stretch of the scan can pass for a defocus of the probe."""
    if not setup.scan.far_field or "positions" in model.fixed:
        return None
    store = setup.store
    frames = int((store.counts > 0).sum())
    return PositionPrior(nominal[store.own], frames, _variance(store), model.algebra, setup.within_scans)


def _smoothing(setup: Setup, model: Model, nominal: np.ndarray) -> Problem | None:
    """Its weights must not change during a run, so they take the light from the frames and not the probe."""
    if not setup.settings.smoothing:
        return None
    store, window = setup.store, setup.plan.probe_shape
    if setup.scan.far_field:
        # A probe that its frames sample well fills about half of its window.
        beam = np.outer(*(np.hanning(n) ** 2 for n in window))
        beam *= store.filled_mean.sum() / beam.sum()
    else:
        beam = shared_out(store.filled_mean, setup.experiment.subpixels, far_field=False)
        beam = np.pad(beam, (np.subtract(window, beam.shape) // 2)[:, None]).astype(float)
    used, exposures = store.counts > 0, None
    if setup.scan.table:
        levels = np.array([np.nanmean(part.mean) for part in store.parts]) / np.nanmean(store.mean)
        exposures = levels[setup.scan.table.scans[used]]
    # The start may have changed the object's shape from the planned one.
    shape = tuple(np.add(model.bounds["positions"][1], window) + EDGE)
    light = illumination(beam, nominal[used], shape, exposures=exposures)
    term = Smoothing.suited_to(_variance(store) ** 0.5, light, setup.settings.smoothing, model.algebra)
    return Sum(term, [replace(term, block=name) for name in setup.layers[1:]])


def _variance(store: Store) -> float:
    used = np.flatnonzero(store.counts)
    return float(np.median([noise_variance(store[k : k + 1]) for k in used[:: 1 + len(used) // 8]]))


TERMS: list[Callable[[Setup, Model, np.ndarray], Problem | None]] = [_position_prior, _smoothing]
"""Each gives its term, or None where it is off, from the setup, its model and the nominal positions."""


def objective(setup: Setup, model: Model, nominal: np.ndarray) -> Problem:
    """The method as published and the baselines know the loss alone."""
    if setup.settings.paper or setup.settings.method in BASELINES:
        return model
    terms = [term for make in TERMS if (term := make(setup, model, nominal))]
    return Sum(model, terms) if terms else model
