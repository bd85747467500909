"""The linear stages of the model, and checks for whoever brings their own. See docs/own-problem.md."""

from bh_solvers.operators.checks import check_propagator, check_shifter
from bh_solvers.operators.propagation import FraunhoferPropagator, FresnelPropagator, fast_length
from bh_solvers.operators.protocols import Propagator, Shifter
from bh_solvers.operators.shifts import FourierShifter, SincShifter

__all__ = [
    "FourierShifter",
    "FraunhoferPropagator",
    "FresnelPropagator",
    "Propagator",
    "Shifter",
    "SincShifter",
    "check_propagator",
    "check_shifter",
    "fast_length",
]
