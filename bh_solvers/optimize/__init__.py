"""BH-GD, BH-CG and BH-QN for any smooth function whose Hessian can be applied. See docs/own-problem.md."""

from bh_solvers.optimize.combinations import Composition, Sum
from bh_solvers.optimize.problem import Expansion, Problem
from bh_solvers.optimize.solver import State, minimize, steps

__all__ = ["Composition", "Expansion", "Problem", "State", "Sum", "minimize", "steps"]
