"""How an estimation ended, in words."""

import numpy as np

from jaxvol.filter.problem import Problem
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution


def active_constraints(problem: Problem, settings: Settings, solution: Solution) -> list[str]:
    """List the bounds and constraints that hold with equality, apart from fixed parameters.

    ``solution`` is that of one problem, with no axis for the series. The caller provides float64.
    """
    active = []
    for i in np.flatnonzero((solution.bounds != 0) & (settings.lower < settings.upper)).tolist():
        sign, ends = (">=", settings.lower) if solution.bounds[i] < 0 else ("<=", settings.upper)
        # The bound of ``Status.RESTRICTED`` is not among the user's settings.
        end = 0.0 if solution.params[i] == 0 else ends[i]
        active.append(f"{problem.names[i]} {sign} {end:g}")
    kinds = zip(problem.constraint_kinds(), solution.binding, strict=True)
    return active + [label for (label, _), binds in kinds if binds]
