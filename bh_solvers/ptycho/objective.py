"""What a run minimises: the model's loss, plus any further terms."""

from collections.abc import Callable

import numpy as np

from bh_solvers.model.problem import Model
from bh_solvers.optimize import Problem, Sum
from bh_solvers.ptycho.baselines import BASELINES
from bh_solvers.ptycho.setup import Setup

TERMS: list[Callable[[Setup, Model, np.ndarray], Problem | None]] = []
"""Each gives its term, or None where it is off, from the setup, its model and the nominal positions."""


def objective(setup: Setup, model: Model, nominal: np.ndarray) -> Problem:
    """The method as published and the baselines know the loss alone."""
    if setup.settings.paper or setup.settings.method in BASELINES:
        return model
    terms = [term for make in TERMS if (term := make(setup, model, nominal))]
    return Sum(model, terms) if terms else model
