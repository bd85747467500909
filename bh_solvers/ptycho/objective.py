"""What a run minimises: the model's loss, plus any further terms."""

from collections.abc import Callable

import numpy as np

from bh_solvers.model.problem import Model
from bh_solvers.model.terms.position_prior import PositionPrior, noise_variance
from bh_solvers.optimize import Problem, Sum
from bh_solvers.ptycho.baselines import BASELINES
from bh_solvers.ptycho.setup import Setup


def _position_prior(setup: Setup, model: Model, nominal: np.ndarray) -> Problem | None:
    """In the far field, where a stretch of the scan can pass for a defocus of the probe."""
    if not setup.scan.far_field or "positions" in model.fixed:
        return None
    store, used = setup.store, np.flatnonzero(setup.store.counts)
    variance = np.median([noise_variance(store[k : k + 1]) for k in used[:: 1 + len(used) // 8]])
    return PositionPrior(nominal[store.own], len(used), float(variance), model.algebra)


TERMS: list[Callable[[Setup, Model, np.ndarray], Problem | None]] = [_position_prior]
"""Each gives its term, or None where it is off, from the setup, its model and the nominal positions."""


def objective(setup: Setup, model: Model, nominal: np.ndarray) -> Problem:
    """The method as published and the baselines know the loss alone."""
    if setup.settings.paper or setup.settings.method in BASELINES:
        return model
    terms = [term for make in TERMS if (term := make(setup, model, nominal))]
    return Sum(model, terms) if terms else model
